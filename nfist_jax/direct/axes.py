"""A task with a free end that is a sum over its axes, solved one axis at a time by streams."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_array, floats
from nfist_jax.base.compiling import compiled
from nfist_jax.direct import bending, routes
from nfist_jax.direct.bending import Guess
from nfist_jax.direct.guesses import guess_for, with_bends
from nfist_jax.direct.layout import Layout, Leg, streams_of
from nfist_jax.flow.bridges import Normals
from nfist_jax.flow.curves import knots_for
from nfist_jax.flow.product import Product
from nfist_jax.flow.streams import Streams
from nfist_jax.measures import Gaussian
from nfist_jax.measures.clusters import law_of
from nfist_jax.objective.idle import idle
from nfist_jax.problems.task import Costs, Population, Task

STREAMS, INTERVALS = 24, 32
# The thickest layer that the splines resolve at each end.
LAYER = 0.05
# Each axis has a descent of its own, so more than this would take too long.
MOST_AXES = 32


class Axis(Task):
    """One axis of the `whole` task, with every other coordinate at rest at its initial mean."""

    gamma: Scalar
    whole: Task
    index: Int[Array, ""]

    def _lifted(self, x: Array, others: Array | float) -> Array:
        return jnp.where(jnp.arange(self.whole.initial.dim) == self.index, x, others)

    def _everyone(self, population: Population) -> Population:
        rest = self.whole.initial._centre()
        return population._replace(
            points=self._lifted(population.points, rest), mean=self._lifted(population.mean, rest)
        )

    def _own_drift(self, x: Points, population: Population, t: Scalar) -> Points:
        drift = self.whole._own_drift(self._lifted(x, self.whole.initial._centre()), self._everyone(population), t)
        return jnp.sum(self._lifted(drift, 0.0), axis=1, keepdims=True)

    def _running_costs(self, population: Population, control: Points, t: Scalar) -> Costs:
        return self.whole._running_costs(self._everyone(population), self._lifted(control, 0.0), t)

    def _terminal_costs(self, population: Population) -> Costs:
        return self.whole._terminal_costs(self._everyone(population))

    def _is_coupled(self, part: str | None = None) -> bool:
        return self.whole._is_coupled(part)


def _axes(task: Task) -> Iterator[Axis]:
    law = law_of(task.initial)
    for index, (mean, variance) in enumerate(zip(law.means[0], law.variances[0], strict=True)):
        yield Axis(Gaussian(mean, std=variance**0.5), task.horizon, task.gamma, task, jax.device_put(np.int32(index)))  # type: ignore[call-arg]


_idle = compiled(idle)


def _guess(axis: Axis, key: PRNGKeyArray, knots: np.ndarray) -> Guess:
    """Each stream follows one slice of the population as it moves unsteered, so each basin of a drift has some."""
    (_, (first,), (early,)), noise = law_of(axis.initial), float(axis.gamma) * float(axis.horizon)
    phases, paths = (floats(each) for each in _idle(axis, key)[:2])
    paths = (
        paths[..., 0]
        if np.isfinite(paths).all()
        else first + np.sqrt(early) * np.random.default_rng(0).normal(size=paths.shape[:2])
    )
    slices = np.array_split(np.sort(paths, axis=1), STREAMS, axis=1)
    centre, spread = paths.mean(axis=1), paths.var(axis=1)
    # The streams start as one, and part as the law spreads.
    parted = np.clip(np.maximum(1 - early / spread, phases / 2), 0, 0.99)
    means = np.array([centre + np.sqrt(parted) * (each.mean(axis=1) - centre) for each in slices])
    variances = np.array([(1 - parted) * spread + parted * each.var(axis=1) for each in slices])

    t = np.linspace(0, 1, routes.SAMPLES)
    means, variances = (
        np.array([np.interp(t, np.r_[0, phases], np.r_[start, row]) for row in rows])
        for rows, start in ((means, first), (variances, early))
    )
    ends = (Normals(means[:, end, None, None], variances[:, end, None, None, None]) for end in (0, -1))
    streams = streams_of(
        [Leg(np.ones(STREAMS), *((end,) for end in ends))], Layout(None, 1), np.array([0.0, 1.0]), noise, STREAMS
    )
    late = variances[:, -1:]
    plain = (1 - t) ** 2 * early + t**2 * late + 2 * t * (1 - t) * np.sqrt(early * late + noise**2)
    shifts = routes.coefficients(knots, means - (1 - t) * first - t * means[:, -1:])
    shapes = routes.coefficients(knots, np.log(variances / plain) / 2)
    guess = with_bends(guess_for(axis, streams, np.zeros(STREAMS), None, knots), shifts[:, None], shapes[:, None, None])
    return guess._replace(scales=(as_array(np.full((1, 1, 1, 1), np.sqrt(variances.mean())), "scales"),))


def first_guesses(task: Task, key: PRNGKeyArray) -> list[Guess]:
    doubling = law_of(task.initial).variances.min() / (2 * float(task.gamma) * float(task.horizon) + 1e-30)
    knots = knots_for(INTERVALS, min(doubling, LAYER), LAYER)
    return [_guess(axis, key, knots) for axis in _axes(task)]


def descend(
    task: Task, guesses: list[Guess], key: PRNGKeyArray, steps: int, progress: bool | None
) -> tuple[Product, list[Guess]]:
    found = [
        bending.descend(axis, guess, key, steps, progress) for axis, guess in zip(_axes(task), guesses, strict=True)
    ]
    lines: Streams = jax.tree.map(
        lambda *leaves: as_array(np.stack(leaves), "the streams"), *(each.streams for each in found)
    )
    return Product(lines), found
