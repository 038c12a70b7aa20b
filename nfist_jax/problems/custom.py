"""A problem made of the user's own functions."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Points, Scalar, is_concrete, is_key
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.frozen import freeze, inputs_read
from nfist_jax.base.inputs import as_array, as_scalar
from nfist_jax.base.record import Rule, finite, non_negative, static
from nfist_jax.base.tuning import QUICK_DRAWS
from nfist_jax.measures import Measure
from nfist_jax.obstacles.keep_out import KeepOut, Solid
from nfist_jax.problems.task import Costs, Outlook, Population, Task, as_measure, as_order, optional_scalar, scalars
from nfist_jax.problems.walled import Walled, require_plane

Function = Callable[..., Array] | None

SIGNATURES = {
    "drift": "drift(x, t, population, params)",
    "running_cost": "running_cost(x, control, t, population, params)",
    "interaction": "interaction(population, t, params)",
    "terminal_cost": "terminal_cost(population, params)",
}
PARTS = {"drift": ["drift"], "running": ["running_cost", "interaction"], "terminal": ["terminal_cost"]}


class Problem(Walled, Task):
    r"""A planner's problem, made of your own JAX functions.

    $$\min_u E\Big[\int_0^T \ell(X, u, t, p_t)\,dt\Big] + \int_0^T F(p_t, t)\,dt + G(p_T), \qquad
    dX = (f(X, t, p_t) + u)\,dt + \sqrt{2\gamma}\,dW$$

    In the functions, `population` is the law at that time, with `.points` `(n, d)`, `.log_density` `(n,)` and `.mean`
    `(d,)`. Those of one agent also get `.log_density_here`, at its own `x`.

    Args:
        initial: The law at time 0.
        gamma: The noise, at least 0.
        drift: $f$, as `drift(x, t, population, params)`, of shape `(d,)`. `None` is zero.
        running_cost: $\ell$, as `running_cost(x, control, t, population, params)`. `None` is $|u|^2 / 2$.
        interaction: $F$, as `interaction(population, t, params)`, one number.
        terminal_cost: $G$, as `terminal_cost(population, params)`, one number.
        target: A law that the population must end with.
        kl_weight: If given, the target is soft, as in `Bridge`.
        params: A pytree of arrays for the functions. Put in it what you sweep over or differentiate in.
        horizon: The length of time, $T$.
        obstacles: A list of solids, each a `Polygon` or an `Occupancy`, which no SDE path enters. They stand on the
            first two axes, and extend along any others.
        clearance: SDE paths stay this far from each solid.
        order: With 2, the control is an acceleration, and a state is its places and then their velocities.
            `drift` then returns an acceleration.

    Example:
        >>> def drift(x, t, population, params):
        ...     return -params * x
        >>> task = nf.Problem(nf.Gaussian(0.0, std=1.0), 0.5, drift=drift, params=2.0)
    """

    gamma: Scalar
    target: Measure | None
    kl_weight: Scalar | None
    params: Any
    obstacles: tuple[Solid, ...]
    # It is `None` without obstacles.
    clearance: Scalar | None
    # Where the coordinates' zero lies for the user's functions, once the task has been moved.
    _origin: Point | None
    drift: Function = static()
    running_cost: Function = static()
    interaction: Function = static()
    terminal_cost: Function = static()
    order: int = static()
    # What the user's functions call its time 0, if it is a leg of `Snapshots`.
    _began: Scalar | None = None

    name = "problem"
    _signatures = SIGNATURES

    def __init__(
        self,
        initial: Measure,
        gamma: Any,
        *,
        drift: Function = None,
        running_cost: Function = None,
        interaction: Function = None,
        terminal_cost: Function = None,
        target: Measure | None = None,
        kl_weight: Any = None,
        params: Any = None,
        horizon: Any = 1.0,
        obstacles: Sequence[Solid] = (),
        clearance: Any = 0.0,
        order: int = 1,
    ) -> None:
        functions = dict(zip(SIGNATURES, (drift, running_cost, interaction, terminal_cost), strict=True))
        for name, function in functions.items():
            if function is not None and not callable(function):
                raise ValueError(f"{name} must be a function, {self._signatures[name]}, but is {function!r:.60}")
        if kl_weight is not None and target is None:
            raise ValueError("kl_weight weighs the distance from a target, but there is none; give target, or omit it")
        if not isinstance(obstacles, Sequence) or not all(isinstance(each, Solid) for each in obstacles):
            raise ValueError(
                f"obstacles must be a list of Polygon or Occupancy, but is {obstacles!r:.60}; put a soft obstacle's "
                "cost in running_cost"
            )
        as_measure(initial, "initial")
        target = None if target is None else as_measure(target, "target", initial)
        require_plane(obstacles, initial, order := as_order(order, initial))
        self._set(
            initial=initial,
            obstacles=tuple(obstacles),
            clearance=as_scalar(clearance, "clearance") if obstacles else None,
            target=target,
            order=order,
            kl_weight=optional_scalar(kl_weight, "kl_weight"),
            params=jax.tree.map(_as_parameter, params),
            _origin=None,
            _began=None,
            **functions,
            **scalars(gamma=gamma, horizon=horizon),
        )

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.clearance is not None:
            yield non_negative("clearance", self.clearance)
        for path, leaf in jax.tree.leaves_with_path(self.params):
            if jnp.issubdtype(leaf.dtype, jnp.floating):
                yield finite(f"params{jax.tree_util.keystr(path)}", leaf)

    def _call(self, name: str, population: Outlook, **given: Any) -> Array:
        """A user's function, in the user's own coordinates and held to its shape at trace time."""
        controls = self.initial.dim // self.order
        shape, (points, log_density, mean) = (controls,) if name == "drift" else (), population
        x, here = population.agents, population.log_density_here
        if self._origin is not None:
            points, mean, x = (each + self._origin for each in (points, mean, x))
        if self._began is not None:
            given["t"] += self._began
        arguments = self._arguments(name, Outlook(points, log_density, mean, None, here), x=x, **given)
        try:
            value = jnp.asarray(getattr(self, name)(*arguments, self.params), float)
        except Exception as error:
            raise ValueError(f"{name} failed when JAX called it as {self._signatures[name]}: {error!r:.300}") from error
        if value.shape != shape and not value.size == controls == 1:
            rate = ("velocity", "acceleration")[self.order - 1]
            wanted = f"one agent's {rate}, of shape {shape}" if shape else "one number; sum or average it"
            raise ValueError(f"{name} returned shape {value.shape}, but must return {wanted}")
        return value.reshape(shape)

    def _arguments(self, name: str, population: Outlook, **given: Any) -> list[Any]:
        """Those before `params`, in the signature's order. Only one agent's function has a `log_density_here`."""
        names = re.findall(r"(\w+),", self._signatures[name])
        given["population"] = population if "x" in names else Population(*population)
        return [given[each] for each in names]

    def _for_each(self, name: str, population: Outlook, control: Points | None = None, t: Any = None) -> Array:
        """A function of one agent, at each of the outlook's agents."""

        def one(x: Point, here: Scalar, control: Point | None) -> Array:
            return self._call(name, Outlook(*population, x, here), control=control, t=t)

        agents = population.agents, population.log_density_here, control
        if len(population.agents) == 1:  # XLA's CPU code is slow along an axis of one entry.
            return one(*jax.tree.map(lambda leaf: leaf[0], agents))[None]
        return jax.vmap(one)(*agents)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        return super().own_drift(x, population, t) if self.drift is None else self._for_each("drift", population, t=t)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        costs = super().running_costs(population, control, t)
        if self.running_cost is not None:
            costs = {"running": jnp.mean(self._for_each("running_cost", population, control, t))}
        return (
            costs if self.interaction is None else costs | {"interaction": self._call("interaction", population, t=t)}
        )

    def terminal_costs(self, population: Outlook) -> Costs:
        return {} if self.terminal_cost is None else {"terminal": self._call("terminal_cost", population)}

    def _example(self, name: str) -> tuple[Any, ...]:
        """The shapes of a function's arguments."""
        dim, dtype = self.initial.dim, jnp.result_type(float)
        shapes = (), (dim,), (dim // self.order,), (QUICK_DRAWS,), (QUICK_DRAWS, dim)
        t, x, control, logs, points = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        params = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), self.params)
        return *self._arguments(name, Outlook(points, logs, x, None, t), x=x, control=control, t=t), params

    def _functions(self) -> dict[str, Callable[..., Array]]:
        return {name: function for name in SIGNATURES if (function := getattr(self, name)) is not None}

    def frozen(self) -> Self:
        examples = {name: functools.partial(self._example, name) for name in SIGNATURES}
        return self._replace(**{name: freeze(each, examples[name]) for name, each in self._functions().items()})

    def _is_subclassed(self) -> bool:
        """A user's subclass may have overridden the hooks, so its functions do not tell all that it reads."""
        return not type(self).__module__.startswith("nfist_jax.")

    def _only(self, *names: Any) -> Self:
        if self._is_subclassed():
            return self.in_the_open()
        kept = {function for name in names for function in PARTS[name]} & self._functions().keys()
        dropped = dict.fromkeys(SIGNATURES.keys() - kept)
        return self.in_the_open()._replace(**dropped, **{} if kept else dict.fromkeys(["params", "_origin", "_began"]))

    def barriers(self) -> KeepOut | None:
        return None if self.clearance is None else KeepOut(None, self.obstacles, self.clearance)

    def in_the_open(self) -> Self:
        return self._replace(obstacles=(), clearance=None)

    def _has_drift(self) -> bool:
        return self.drift is not None or self._is_subclassed()

    def _reads_population(self) -> bool:
        return self.is_coupled() or self._is_subclassed()

    def _inputs_read(self, name: str) -> list[bool]:
        return inputs_read(getattr(self, name), functools.partial(self._example, name))

    def _population_read(self, name: str) -> Outlook:
        """Whether a function of one agent reads each part of the population."""
        first = self._signatures[name].partition("population")[0].count(",")
        points, log_density, mean, here = self._inputs_read(name)[first : first + 4]
        return Outlook(points, log_density, mean, None, here)

    def _drift_reads_time(self) -> bool:
        return self.drift is not None and self._inputs_read("drift")[1]

    def _drift_reads_density(self) -> bool:
        reads = self._population_read("drift")
        return bool(reads.log_density or reads.log_density_here)

    def is_coupled(self, part: str | None = None) -> bool:
        if part == "terminal":
            return self.terminal_cost is not None
        own = [self._population_read(name) for name in ("drift", "running_cost") if name in self._functions()]
        return part in (None, "interaction") and self.interaction is not None or any(map(any, own))

    def moved(self, offset: Point) -> Self:
        measures = {name: measure.moved(offset) for name, measure in self.named_laws().items()}
        obstacles, origin = tuple(each.moved(offset) for each in self.obstacles), self._origin
        return self._replace(**measures, obstacles=obstacles, _origin=-offset if origin is None else origin - offset)

    def probe(self, points: Points, log_density: Array, t: Scalar) -> Costs:
        """The value of each function on one population."""
        population, steered = Outlook(points, log_density, points.mean(0)), self._dynamics().controlled_part
        costs = self.running_costs(population, steered(points[::-1] - population.mean), t)
        costs |= self.terminal_costs(population)
        drift = jnp.mean(self.own_drift(points, population, t) * jnp.cos(steered(points)))
        names = {"running": "running_cost", "interaction": "interaction", "terminal": "terminal_cost"}
        return {"drift": drift} | {name: costs.get(part, jnp.zeros(())) for part, name in names.items()}

    def check_functions(self) -> None:
        if not is_concrete(self):
            return
        values, gradients = jax.device_get(_trials(self.frozen().in_the_open()))
        for results, fault in ((values, "returned NaN or infinity"), (gradients, "has a gradient that is not finite")):
            for name in SIGNATURES:
                if not np.isfinite(results[name]).all():
                    raise ValueError(f"{name} {fault} at points that the population visits; make it smooth and finite")


@quickly_compiled
def _trials(task: Problem) -> tuple[Costs, Costs]:
    """Each function, and its gradient, on the straight way from the initial law to the target."""
    start, end = task.initial.moments(), (task.target or task.initial).moments()
    normals = jnp.asarray(np.random.default_rng(0).normal(size=(QUICK_DRAWS, start.dim)), float)
    x = start.from_normals(normals, normals[:, 0])

    def trial(phase: Scalar) -> tuple[Costs, Costs]:
        points, rest = x + phase * (end.mean - start.mean), (start.log_density_at(x), phase * task.horizon)
        return jax.jvp(lambda points: task.probe(points, *rest), (points,), (jnp.cos(x),))

    return jax.vmap(trial)(jnp.linspace(0.01, 0.99, 9))


def _as_parameter(leaf: Any) -> Array:
    """Integers, booleans and keys keep their types, so that they can index, mask and seed."""
    if is_key(leaf):
        return leaf
    kind = np.dtype(getattr(leaf, "dtype", type(leaf))).kind
    is_whole = kind == "b" or kind in "iu" and (isinstance(leaf, jax.Array) or np.all(np.abs(leaf) < 2**31))
    with jax.ensure_compile_time_eval():
        return jnp.array(leaf, jnp.result_type(leaf)) if is_whole else as_array(leaf, "params")
