"""A mean-field control problem that is made of the user's own functions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Point, Points, Scalar, is_concrete
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.frozen import freeze, inputs_read
from nfist_jax.base.inputs import as_scalar
from nfist_jax.base.record import Rule, finite, non_negative, static
from nfist_jax.measures import Measure
from nfist_jax.obstacles.keep_out import KeepOut, Solid
from nfist_jax.problems.task import Costs, Outlook, Task, as_measure, as_order, optional_scalar, scalars
from nfist_jax.problems.user_functions import (
    PROBE_POINTS,
    SIGNATURES,
    UserFunction,
    abstract_arguments,
    argument_names,
    as_parameter,
    checked_result,
    positional_arguments,
)
from nfist_jax.problems.with_solids import WithSolids, require_dimension_for_solids

# The user's functions that `_only` keeps for each part of a task.
FUNCTIONS_BY_PART = {"drift": ["drift"], "running": ["running_cost", "interaction"], "terminal": ["terminal_cost"]}


class Problem(WithSolids, Task):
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
        order: With 2, the control is an acceleration, and a state is its positions and then their velocities.
            `drift` then returns an acceleration.

    Examples:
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
    # The zero of local coordinates in the user's own, once the task has been moved.
    _origin: Point | None
    drift: UserFunction = static()
    running_cost: UserFunction = static()
    interaction: UserFunction = static()
    terminal_cost: UserFunction = static()
    order: int = static()
    # The task's time 0 in the user's own times, if it is a leg of `Snapshots`.
    _began: Scalar | None = None

    name = "problem"
    _signatures = SIGNATURES

    def __init__(
        self,
        initial: Measure,
        gamma: Any,
        *,
        drift: UserFunction = None,
        running_cost: UserFunction = None,
        interaction: UserFunction = None,
        terminal_cost: UserFunction = None,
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
        order = as_order(order, initial)
        require_dimension_for_solids(obstacles, initial, order)
        self._set(
            initial=initial,
            obstacles=tuple(obstacles),
            clearance=as_scalar(clearance, "clearance") if obstacles else None,
            target=target,
            order=order,
            kl_weight=optional_scalar(kl_weight, "kl_weight"),
            params=jax.tree.map(as_parameter, params),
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
        """Call a user's function in the user's own coordinates and times, and check the shape of its value."""
        points, log_density, mean = population
        x = population.agents
        if self._origin is not None:
            points, mean, x = (local + self._origin for local in (points, mean, x))
        if self._began is not None:
            given["t"] += self._began
        signature = self._signatures[name]
        outlook = Outlook(points, log_density, mean, None, population.log_density_here)
        arguments = positional_arguments(signature, outlook, x=x, **given)
        try:
            value = jnp.asarray(getattr(self, name)(*arguments, self.params), float)
        except Exception as error:
            raise ValueError(f"{name} failed when JAX called it as {signature}: {error!r:.300}") from error
        return checked_result(value, name, self.initial.dim, self.order)

    def _call_per_agent(self, name: str, population: Outlook, control: Points | None = None, t: Any = None) -> Array:
        """Call a user's function of one agent at each of the outlook's agents."""

        def call_at(x: Point, log_density_here: Scalar, control: Point | None) -> Array:
            return self._call(name, Outlook(*population, x, log_density_here), control=control, t=t)

        agents = population.agents, population.log_density_here, control
        if len(population.agents) == 1:  # XLA's CPU code is slow along an axis of one entry.
            return call_at(*jax.tree.map(lambda leaf: leaf[0], agents))[None]
        return jax.vmap(call_at)(*agents)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        if self.drift is None:
            return super().own_drift(x, population, t)
        return self._call_per_agent("drift", population, t=t)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        costs = super().running_costs(population, control, t)
        if self.running_cost is not None:
            costs = {"running": jnp.mean(self._call_per_agent("running_cost", population, control, t))}
        if self.interaction is not None:
            costs["interaction"] = self._call("interaction", population, t=t)
        return costs

    def terminal_costs(self, population: Outlook) -> Costs:
        return {} if self.terminal_cost is None else {"terminal": self._call("terminal_cost", population)}

    def _example_maker(self, name: str) -> Callable[[], tuple[Any, ...]]:
        """Return a function that makes abstract arguments for a user's function, if that has to be traced."""
        return lambda: abstract_arguments(self._signatures[name], self.initial.dim, self.order, self.params)

    def _given_functions(self) -> list[str]:
        """Return the names of the functions that the user gave."""
        return [name for name in SIGNATURES if getattr(self, name) is not None]

    def frozen(self) -> Self:
        functions = {name: freeze(getattr(self, name), self._example_maker(name)) for name in self._given_functions()}
        return self._replace(**functions)

    def _is_user_subclass(self) -> bool:
        """Return whether the class is a user's, whose hooks may read more than its functions tell."""
        return not type(self).__module__.startswith("nfist_jax.")

    def _only(self, *names: Any) -> Self:
        if self._is_user_subclass():
            return self.in_the_open()
        kept = {function for name in names for function in FUNCTIONS_BY_PART[name]} & set(self._given_functions())
        dropped = SIGNATURES.keys() - kept
        if not kept:
            dropped |= {"params", "_origin", "_began"}
        return self.in_the_open()._replace(**dict.fromkeys(dropped))

    def barriers(self) -> KeepOut | None:
        return None if self.clearance is None else KeepOut(None, self.obstacles, self.clearance)

    def in_the_open(self) -> Self:
        return self._replace(obstacles=(), clearance=None)

    def _has_drift(self) -> bool:
        return self.drift is not None or self._is_user_subclass()

    def _reads_population(self) -> bool:
        return self.is_coupled() or self._is_user_subclass()

    def _inputs_read(self, name: str) -> list[bool]:
        """Return whether a user's function reads each leaf of its arguments."""
        return inputs_read(getattr(self, name), self._example_maker(name))

    def _population_read(self, name: str) -> Outlook:
        """Return an outlook of flags: whether a function of one agent reads each part of the population."""
        first = argument_names(self._signatures[name]).index("population")
        points, log_density, mean, log_density_here = self._inputs_read(name)[first : first + 4]
        return Outlook(points, log_density, mean, None, log_density_here)

    def _drift_reads_time(self) -> bool:
        return self.drift is not None and self._inputs_read("drift")[1]

    def _drift_reads_density(self) -> bool:
        reads = self._population_read("drift")
        return bool(reads.log_density or reads.log_density_here)

    def is_coupled(self, part: str | None = None) -> bool:
        if part == "terminal":
            return self.terminal_cost is not None
        reads = [self._population_read(name) for name in ("drift", "running_cost") if getattr(self, name) is not None]
        has_interaction = part in (None, "interaction") and self.interaction is not None
        return has_interaction or any(read.points or read.log_density or read.mean for read in reads)

    def moved(self, offset: Point) -> Self:
        measures = {name: measure.moved(offset) for name, measure in self.named_laws().items()}
        obstacles = tuple(obstacle.moved(offset) for obstacle in self.obstacles)
        origin = -offset if self._origin is None else self._origin - offset
        return self._replace(**measures, obstacles=obstacles, _origin=origin)

    def probe(self, points: Points, log_density: Array, t: Scalar) -> Costs:
        """Return one number for each of the user's functions, from its values on this population."""
        population = Outlook(points, log_density, points.mean(0))
        controlled = self._dynamics().controlled_part
        costs = self.running_costs(population, controlled(points[::-1] - population.mean), t)
        costs |= self.terminal_costs(population)
        drift = jnp.mean(self.own_drift(points, population, t) * jnp.cos(controlled(points)))
        names = {"running": "running_cost", "interaction": "interaction", "terminal": "terminal_cost"}
        return {"drift": drift} | {name: costs.get(part, jnp.zeros(())) for part, name in names.items()}

    def check_functions(self) -> None:
        if not is_concrete(self):
            return
        values, gradients = jax.device_get(_probe_straight_path(self.frozen().in_the_open()))
        for results, fault in ((values, "returned NaN or infinity"), (gradients, "has a gradient that is not finite")):
            for name in SIGNATURES:
                if not np.isfinite(results[name]).all():
                    raise ValueError(f"{name} {fault} at points that the population visits; make it smooth and finite")


@quickly_compiled
def _probe_straight_path(task: Problem) -> tuple[Costs, Costs]:
    """Return each function's probes and their derivatives, as the initial law moves straight to the target's mean."""
    start, end = task.initial.moments(), (task.target or task.initial).moments()
    normals = jnp.asarray(np.random.default_rng(0).normal(size=(PROBE_POINTS, start.dim)), float)
    x = start.from_normals(normals, normals[:, 0])

    def probe_at(phase: Scalar) -> tuple[Costs, Costs]:
        points = x + phase * (end.mean - start.mean)
        log_density, t = start.log_density_at(x), phase * task.horizon
        return jax.jvp(lambda points: task.probe(points, log_density, t), (points,), (jnp.cos(x),))

    return jax.vmap(probe_at)(jnp.linspace(0.01, 0.99, 9))
