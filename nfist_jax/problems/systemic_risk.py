"""Systemic risk: banks that borrow and lend to keep their reserves near the mean."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.record import Rule, non_negative
from nfist_jax.measures import Measure
from nfist_jax.problems.task import Costs, Outlook, TranslationInvariant, as_measure, scalars


class SystemicRisk(TranslationInvariant):
    r"""Banks that borrow at the rate $\alpha$ to keep their reserves near the mean $m$.

    $$\min_\alpha E\Big[\int_0^T \Big(\frac{\alpha^2}{2} - q \alpha (m - X) + \frac{\epsilon}{2} (m - X)^2\Big) dt
    + \frac{c}{2} (m - X_T)^2\Big], \qquad dX = (a (m - X) + \alpha)\,dt + \sigma\,dW$$

    Args:
        initial: The law of the reserves at time 0.
        a: The rate at which banks lend to each other unasked.
        q: The incentive to borrow or lend. The problem is well posed for $q^2 \le \epsilon$.
        epsilon: The running cost of straying from the mean.
        c: The terminal cost of that.
        sigma: The volatility. The task's `gamma` is $\sigma^2 / 2$.
        horizon: The length of time, $T$.

    Examples:
        >>> float(nf.SystemicRisk(nf.Gaussian(0.0, std=1.0), sigma=1.0).gamma)
        0.5
    """

    a: Scalar
    q: Scalar
    epsilon: Scalar
    c: Scalar
    sigma: Scalar

    name = "systemic-risk"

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

    def rules(self) -> Iterator[Rule]:
        yield from (non_negative(name, getattr(self, name)) for name in ("a", "q", "epsilon", "c", "sigma"))
        requirement = "at most sqrt(epsilon), since the problem is well posed only for q^2 <= epsilon"
        yield Rule("q", self.q, self.q**2 <= self.epsilon * (1 + 1e-6), requirement)
        yield from super().rules()

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        return self.a * (population.mean - x)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        """Return the cost of borrowing, less the incentive to lend, plus the cost of straying from the mean."""
        shortfall = population.mean - population.points
        return super().running_costs(population, control, t) | {
            "incentive": -self.q * jnp.mean(jnp.sum(control * shortfall, axis=-1)),
            "deviation": self.epsilon * jnp.mean(jnp.sum(shortfall**2, axis=-1)) / 2,
        }

    def terminal_costs(self, population: Outlook) -> Costs:
        return {"terminal": self.c * jnp.mean(jnp.sum((population.mean - population.points) ** 2, axis=-1)) / 2}

    def is_quadratic(self) -> bool:
        return True
