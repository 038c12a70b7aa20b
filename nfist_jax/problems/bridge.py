"""The Schrödinger bridge: carry one law into another at least cost."""

from typing import Any

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.record import static
from nfist_jax.measures import Measure
from nfist_jax.problems.task import TranslationInvariant, as_measure, as_order, optional_scalar, scalars


class Bridge(TranslationInvariant):
    r"""The Schrödinger bridge: carry one law into another at least cost.

    $$\min_v E\Big[\int_0^T \frac{|v|^2}{2}\,dt\Big], \qquad dX = v\,dt + \sqrt{2\gamma}\,dW, \quad
    X_0 \sim p_0, \quad X_T \sim q$$

    Args:
        initial: $p_0$, a `Gaussian`, `Mixture` or `Cloud`.
        target: $q$, of the same dimension.
        gamma: The noise, at least 0. At 0 it is optimal transport.
        kl_weight: If given, the end is free, and this times $KL(p_T \| q)$ joins the cost.
        horizon: The length of time, $T$.
        order: With 2, the control is an acceleration, and a state is its positions and then their velocities.

    Examples:
        >>> task = nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5)
        >>> float(task.horizon)
        1.0
    """

    target: Measure
    gamma: Scalar
    kl_weight: Scalar | None
    order: int = static()

    name = "bridge"

    def __init__(
        self,
        initial: Measure,
        target: Measure,
        gamma: Any,
        *,
        kl_weight: Any = None,
        horizon: Any = 1.0,
        order: int = 1,
    ) -> None:
        self._set(
            initial=as_measure(initial, "initial"),
            target=as_measure(target, "target", initial),
            kl_weight=optional_scalar(kl_weight, "kl_weight"),
            order=as_order(order, initial),
            **scalars(gamma=gamma, horizon=horizon),
        )

    def is_quadratic(self) -> bool:
        return True
