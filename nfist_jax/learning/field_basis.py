"""The basis of the smooth field that is learnt where no drift is given: its principal axes, and its Gaussian bumps.

In standardised coordinates z, the bump at c_j is exp(-|z - c_j|^2 / (2 width^2)). With the bumps' Gram matrix
K = V diag(s) V^T, they are mixed by V diag(s)^(-1/2), as in the Nyström method. The sum of the squared weights is then
the field's norm under that Gaussian kernel.

Along an axis that is left out, where the data have the variance v, the drift is -gamma x / v. That Ornstein–Uhlenbeck
process keeps the variance at v.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from nfist_jax.base.tuning import FITTED_POINTS
from nfist_jax.pairing.samples import CloudSample
from nfist_jax.problems.smooth_drift import FieldBasis, SmoothField, field_features

# The field is learnt on at most this many principal axes. Its unknowns grow with their number, and the bumps cover a
# space of many more dimensions too thinly.
MOST_FIELD_AXES = 6
# The number of bumps. Each adds one unknown for every axis, and with far fewer the field could only be nearly linear.
FIELD_BUMPS = 32
# The least variance of an axis that is left out, relative to that of the last leading one. A far thinner axis would
# need far shorter steps, and a floor near 1 would widen the data.
LEAST_VARIANCE_RATIO = 0.02
# The bumps' widths that are tried, relative to a point's typical distance from the mean. A fit starts at the middle
# one. Much wider bumps are nearly linear among the data, and much narrower ones leave gaps between them.
BUMP_WIDTHS = (2.0, 1.0, 0.5)


def _pooled_points(samples: Sequence[CloudSample]) -> np.ndarray:
    """Return equally many points of each sample, repeating those of a small one."""
    rows = np.arange(FITTED_POINTS // len(samples) + 1)
    return np.vstack([sample.points[rows % len(sample.points)] for sample in samples])


class PrincipalAxes(NamedTuple):
    """The data's axes about their centre, as orthonormal rows. The field is learnt on the `leading` ones alone."""

    centre: np.ndarray
    leading: np.ndarray
    trailing: np.ndarray
    trailing_variances: np.ndarray

    def project(self, sample: CloudSample) -> CloudSample:
        """Return the sample in the coordinates of the leading axes."""
        points = (sample.points - self.centre) @ self.leading.T
        mean = (sample.mean - self.centre) @ self.leading.T
        return CloudSample(points, sample.effective_size, mean)

    def lift(self, field: SmoothField, gamma: float) -> SmoothField:
        """Extend a field on the leading axes to all of them. Under this gamma, the others keep their variances."""
        basis = field.basis._replace(
            centre=self.centre + field.basis.centre @ self.leading,
            axes=field.basis.axes @ self.leading,
            unit_velocities=field.basis.unit_velocities @ self.leading,
            restoring_matrix=-gamma * self.trailing.T / self.trailing_variances @ self.trailing,
        )
        return field._replace(basis=basis)


def pooled_principal_axes(samples: Sequence[CloudSample]) -> PrincipalAxes:
    """Return the principal axes of all the snapshots together. In few dimensions, they are the data's own columns."""
    points = _pooled_points(samples)
    dim = points.shape[1]
    if dim <= MOST_FIELD_AXES:
        variances, axes = points.var(axis=0), np.eye(dim)
    else:
        variances, axes = np.linalg.eigh(np.cov(points.T))
    leading, trailing = slice(-MOST_FIELD_AXES, None), slice(None, -MOST_FIELD_AXES)
    variances = np.maximum(variances, LEAST_VARIANCE_RATIO * variances[leading].min())
    return PrincipalAxes(points.mean(axis=0), axes.T[leading], axes.T[trailing], variances[trailing])


def _with_width(basis: FieldBasis, relative_width: float) -> FieldBasis:
    """Return the basis with bumps of this width, and with the mixing matrix that belongs to it."""
    width = relative_width * basis.bump_centres.shape[1] ** 0.5
    squared_distances = scipy.spatial.distance.cdist(basis.bump_centres, basis.bump_centres, "sqeuclidean")
    eigenvalues, eigenvectors = np.linalg.eigh(np.exp(-squared_distances / (2 * width**2)))
    return basis._replace(width=np.array(width), whitening=eigenvectors / np.sqrt(eigenvalues + 1e-4))


def zero_field(samples: Sequence[CloudSample], duration: float) -> SmoothField:
    """Return the field that a fit starts from. A weight of 1 would move a point by the data's std in `duration`."""
    points = _pooled_points(samples)
    dim = points.shape[1]
    centre, variances = points.mean(axis=0), points.var(axis=0)
    stds = np.sqrt(variances + 1e-10 * variances.max())
    bumps = (points[np.linspace(0, len(points) - 1, FIELD_BUMPS).astype(int)] - centre) / stds
    basis = FieldBasis(centre, np.diag(1 / stds), np.diag(stds / duration), np.zeros((dim, dim)), bumps, None, None)
    return SmoothField(_with_width(basis, BUMP_WIDTHS[1]), np.zeros((1 + dim + FIELD_BUMPS, dim)))


def refit_at_width(
    basis: FieldBasis, flat_weights: np.ndarray, points: np.ndarray, relative_width: float
) -> SmoothField:
    """Return the field with bumps of another width that is closest to the given one at the points, by least squares."""
    new_basis = _with_width(basis, relative_width)
    z = (points - basis.centre) @ basis.axes.T
    old_features, new_features = field_features(basis, z), field_features(new_basis, z)
    values = old_features @ flat_weights.reshape(old_features.shape[1], -1)
    gram = new_features.T @ new_features + 1e-6 * len(new_features) * np.eye(new_features.shape[1])
    return SmoothField(new_basis, np.linalg.solve(gram, new_features.T @ values))
