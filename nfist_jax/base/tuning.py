"""The tuned numbers that several parts of the library share. One that a single module needs stands in that module."""

from typing import Final

# Draws that stand for a law. The few serve wherever they are taken at every time or step, the usual give moments to a
# few percent, and the many find a feature that holds a thousandth of the mass.
FEW_DRAWS, DRAWS, MANY_DRAWS = 256, 1024, 2048
# Draws for a quantity that is smooth, or that is averaged again over many steps.
QUICK_DRAWS = 64
# The draws that one call of a kernel takes together. More take more memory, and fewer vectorise poorly.
BATCH_DRAWS = 512
# Draws for a mean that must be precise and is seldom needed, such as that of a cost which proved noisy.
MOST_DRAWS = 2**15
# The points that a mixture or a regression is fitted to. With more, its error is that of the model.
FITTED_POINTS = 8192
# The agents that one more joins, to find what it adds to a mean-field cost. The work is quadratic in them. An agent
# that only looks at the others, or joins them only at the end, can afford the large crowd.
CROWD, LARGE_CROWD = 12, 128

# The pieces that a law is cut into: streams in a first guess, components of a fitted mixture, or cells. So many let a
# population take a shape that is not Gaussian, and more gain little.
COMPONENTS = 24
# Intervals of time in a stream's spline along a route. A bridge with nothing in its way needs half as many.
INTERVALS = 48
# Nodes in time for a curve or an integral that is smooth but for its boundary layers.
TIME_NODES = 32
# The boundary layers in time that knots resolve, as fractions of the horizon: for a law that changes at the pace of
# the trip, for one that a narrow end or a stiff drift hurries, and the thinnest in which float32 still gives a rate.
LAYER, THIN_LAYER, THINNEST_LAYER = 0.1, 0.01, 1e-3

# Up to this dimension, lattices and importance weights beat random draws, and no axis is worth setting aside.
FEW_AXES = 3
# The dimensions up to which streams with full covariances are cheap, can be descended on, and can be if there is one.
# The work of a step grows as the cube of the dimension.
CHEAP_AXES, DENSE_AXES, LONE_AXES = 8, 16, 64

# Steps of EM after a mixture has gained a component, and the sizes in a row that may be no better before a search ends.
EM_STEPS, PATIENCE = 10, 2
# Steps of an iteration that converges quadratically from a fair start, which then reaches float32's precision.
NEWTON_STEPS = 12
# Rounds of an iteration that starts near its fixed point, or only gives another its start. They leave under 1% of the
# first error.
FEW_ROUNDS = 6
# Steps of descent after which streams have their shape, though not their last percent of cost.
SHAPING_STEPS = 144

# A gap, as a fraction of the cost scale, below which an answer is not worth more work. It is far below the default
# tolerance, so that answers do not merely pass. With a lower one, nearly all would pay for more streams or steps.
SMALL_GAP = 0.007
# Two laws differ by nothing that matters below the first number of nats, and plainly above the second. Those are what
# shifts by 0.3 and 0.8 stds give. Sampling noise in a small cloud lies between them.
NEGLIGIBLE_NATS, LARGE_NATS = 0.05, 0.3

# Fractions of the population: one that can be ignored, one too rare to estimate or to plan for, one whose loss deserves
# a warning, and one that changes what an answer means.
NEGLIGIBLE_FRACTION, RARE_FRACTION, SMALL_FRACTION, LARGE_FRACTION = 1e-3, 0.01, 0.02, 0.1
# A warning lists at most this many things by name, so that it can still be read.
MOST_NAMED: Final = 12
# Importance weights are trusted while this fraction of the paths is effective.
EFFECTIVE_FRACTION = 0.1
# Gaussians that lie more stds apart than this overlap by under a tenth, and count as separate.
SEPARATION = 3.5
# The relative error that float32 leaves in a covariance after a few products.
ROUNDING: Final = 2e-5
# A variance is at least this fraction of the whole law's, so that flat or repeated points keep a density. It exceeds
# that rounding, and blurs a law by only a hundredth of its std.
VARIANCE_FLOOR = 1e-4
# Positions and times may be rounded by this fraction of the smallest length or interval that matters. Much coarser
# rounding would show in the answer, and a much finer limit would warn of tasks that solve well.
MOST_ROUNDING = 0.005
