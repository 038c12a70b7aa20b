"""A mean-field game: each agent minimises its own cost, and takes the population as given."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from nfist_jax.measures import Measure
from nfist_jax.obstacles.keep_out import Solid
from nfist_jax.problems.task import Costs, Outlook
from nfist_jax.problems.user_functions import SIGNATURES, UserFunction
from nfist_jax.problems.user_problem import Problem


class Game(Problem):
    r"""A mean-field game of your own functions. `solve` gives a Nash equilibrium: a law $p$ where no agent can lower

    $$E\Big[\int_0^T \ell(X, u, t, p_t)\,dt + g(X_T, p_T)\Big], \qquad
    dX = (f(X, t, p_t) + u)\,dt + \sqrt{2\gamma}\,dW$$

    by another control $u$ of its own. A solution's `cost` is an agent's mean cost, and its `gap` is the
    exploitability: what one agent could save by deviating.

    Args:
        initial: The law at time 0.
        gamma: The noise, at least 0.
        drift: `drift(x, t, population, params)`, as in `Problem`.
        running_cost: `running_cost(x, control, t, population, params)`, as in `Problem`.
        terminal_cost: `terminal_cost(x, population, params)`, one agent's cost at the horizon.
        target: A law that the population must end with.
        params: A pytree of arrays for the functions.
        horizon: The length of time, $T$.
        obstacles: A list of solids, as in `Problem`.
        clearance: SDE paths stay this far from each solid.
        order: With 2, the agents have momentum, as in `Problem`.

    Examples:
        >>> from nfist_jax import Gaussian
        >>> def crowded(x, control, t, population, params):
        ...     return control @ control / 2 + params * population.log_density_here
        >>> game = Game(Gaussian(0.0, std=1.0), 0.5, running_cost=crowded, params=0.2)
    """

    name = "game"
    is_selfish = True
    _signatures = SIGNATURES | {"terminal_cost": "terminal_cost(x, population, params)"}

    def __init__(
        self,
        initial: Measure,
        gamma: Any,
        *,
        drift: UserFunction = None,
        running_cost: UserFunction = None,
        terminal_cost: UserFunction = None,
        target: Measure | None = None,
        params: Any = None,
        horizon: Any = 1.0,
        obstacles: Sequence[Solid] = (),
        clearance: Any = 0.0,
        order: int = 1,
    ) -> None:
        super().__init__(
            initial,
            gamma,
            drift=drift,
            running_cost=running_cost,
            terminal_cost=terminal_cost,
            target=target,
            params=params,
            horizon=horizon,
            obstacles=obstacles,
            clearance=clearance,
            order=order,
        )

    def terminal_costs(self, population: Outlook) -> Costs:
        if self.terminal_cost is None:
            return {}
        return {"terminal": jnp.mean(self._call_per_agent("terminal_cost", population))}
