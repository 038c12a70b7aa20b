"""The Schrödinger bridge: carry one law into another at least cost."""

from typing import Any

from nfist_jax.base.arrays import Scalar
from nfist_jax.measures import Measure
from nfist_jax.problems.task import Portable, as_measure, optional_scalar, scalars


class Bridge(Portable):
    """Minimise `E[ integral |v|^2 / 2 dt ]` from `initial` to `target`.

    With a `kl_weight` the end is free, and `kl_weight * KL(p_T || target)` joins the cost.

    >>> from nfist_jax import Gaussian
    >>> float(Bridge(Gaussian(0.0, std=1.0), Gaussian(3.0, std=2.0), gamma=0.5).horizon)
    1.0
    """

    target: Measure
    gamma: Scalar
    kl_weight: Scalar | None

    _name = "bridge"

    def __init__(
        self, initial: Measure, target: Measure, gamma: Any, *, kl_weight: Any = None, horizon: Any = 1.0
    ) -> None:
        self._set(
            initial=as_measure(initial, "initial"),
            target=as_measure(target, "target", initial),
            kl_weight=optional_scalar(kl_weight, "kl_weight"),
            **scalars(gamma=gamma, horizon=horizon),
        )

    def _is_quadratic(self) -> bool:
        return True
