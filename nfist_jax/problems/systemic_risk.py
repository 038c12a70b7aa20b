"""Systemic risk: banks that borrow and lend to keep their reserves near the mean."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.record import Rule, non_negative
from nfist_jax.measures import Measure
from nfist_jax.problems.task import Costs, Outlook, Portable, as_measure, scalars


class SystemicRisk(Portable):
    """The interbank model `dX = (a (m - X) + alpha) dt + sigma dW`, where `m` is the population's mean.

    Minimise `E[ integral (alpha^2 / 2 - q alpha (m - X) + epsilon (m - X)^2 / 2) dt + c (m - X_T)^2 / 2 ]`.
    It is well posed for `q^2 <= epsilon`.

    >>> from nfist_jax import Gaussian
    >>> float(SystemicRisk(Gaussian(0.0, std=1.0), sigma=1.0).gamma)
    0.5
    """

    a: Scalar
    q: Scalar
    epsilon: Scalar
    c: Scalar
    sigma: Scalar

    _name = "systemic-risk"

    def __init__(
        self,
        initial: Measure,
        *,
        a: Any = 0.1,
        q: Any = 0.5,
        epsilon: Any = 1.0,
        c: Any = 1.0,
        sigma: Any = 0.5,
        horizon: Any = 1.0,
    ) -> None:
        numbers = scalars(a=a, q=q, epsilon=epsilon, c=c, sigma=sigma, horizon=horizon)
        self._set(initial=as_measure(initial, "initial"), **numbers)

    @property  # type: ignore[misc]
    def gamma(self) -> Scalar:  # type: ignore[override]
        return self.sigma**2 / 2

    def _rules(self) -> Iterator[Rule]:
        yield from (non_negative(name, getattr(self, name)) for name in ("a", "q", "epsilon", "c", "sigma"))
        posed = "at most sqrt(epsilon), since the problem is well posed only for q^2 <= epsilon"
        yield Rule("q", self.q, self.q**2 <= self.epsilon * (1 + 1e-6), posed)
        yield from super()._rules()

    def _own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        return self.a * (population.mean - x)

    def _running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        """Borrowing effort, less the incentive to lend, plus the cost of straying from the mean."""
        shortfall = population.mean - population.points
        return super()._running_costs(population, control, t) | {
            "incentive": -self.q * jnp.mean(jnp.sum(control * shortfall, axis=-1)),
            "deviation": self.epsilon * jnp.mean(jnp.sum(shortfall**2, axis=-1)) / 2,
        }

    def _terminal_costs(self, population: Outlook) -> Costs:
        return {"terminal": self.c * jnp.mean(jnp.sum((population.mean - population.points) ** 2, axis=-1)) / 2}

    def _is_quadratic(self) -> bool:
        return True
