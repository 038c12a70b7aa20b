"""The stored layout of a solution, format 3, and of a fit, format 1: each kind of part, and the names of its arrays.

The stored names never change. If a class or a field is renamed, only its side of this table does.
"""

from typing import Any, NamedTuple

from nfist_jax.flow import couplings, curves, geometry, ridge, stack
from nfist_jax.learning.fit import Fit
from nfist_jax.measures import Cloud, Gaussian, Mixture
from nfist_jax.measures.mixture import Wells
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.obstacles.polygon import Polygon
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.control import Control
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.smooth_drift import FieldBasis, SmoothField
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.systemic_risk import SystemicRisk
from nfist_jax.solution.findings import Findings
from nfist_jax.solution.solution import Solution
from nfist_jax.streams.bridges import Bridges, Gaussians
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import InertialBridges
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.product import ProductStreams
from nfist_jax.streams.warped import WarpedBridges


class Part(NamedTuple):
    """The class that holds a kind of part, and its field for each stored name."""

    kind: Any
    fields: dict[str, str]


def _part(kind: Any, stored: str, **renamed: str) -> Part:
    """A name in both `stored` and `renamed` keeps its position in `stored`."""
    return Part(kind, {name: name for name in stored.split()} | renamed)


LAYOUT = {
    "Solution": _part(
        Solution,
        "in_range steps converged method",
        task="_task",
        flow="_flow",
        homing="_navigation",
        envelope="_envelope",
        findings="_findings",
    ),
    "Fit": _part(Fit, "misfit", solution="_solution", step="_step"),
    "Field": _part(SmoothField, "basis weights"),
    "Basis": _part(
        FieldBasis,
        "centre axes speeds pull bumps width mixing",
        speeds="unit_velocities",
        pull="restoring_matrix",
        bumps="bump_centres",
        mixing="whitening",
    ),
    "Findings": _part(Findings, "is_exact cost stderr excess gap is_reliable doubts"),
    "Bridge": _part(Bridge, "initial horizon target gamma kl_weight order"),
    "Control": _part(Control, "initial horizon wells gamma well_std"),
    "Planning": _part(
        Planning,
        "initial horizon target obstacles gamma obstacle_weight entropy_weight kl_weight keep_out clearance order",
    ),
    "Snapshots": _part(
        Snapshots,
        "initial horizon target gamma masses growth_length",
        between="_between",
        times="_elapsed",
        epoch="_first_time",
    ),
    "SystemicRisk": _part(SystemicRisk, "initial horizon a q epsilon c sigma"),
    "Cloud": _part(Cloud, "points weights"),
    "Gaussian": _part(Gaussian, "mean std cov"),
    "Mixture": _part(Mixture, "weights means std cov"),
    "Wells": _part(Wells, "weights means std cov"),
    "Occupancy": _part(Occupancy, "blocked cell origin yaw", squares="_squares"),
    "Polygon": _part(Polygon, "vertices"),
    "Homing": _part(NavigationField, "corner spacing waypoints lengths room"),
    "Stack": _part(
        stack.CouplingStack,
        "weights frame sites clock emphasis",
        frame="interpolant",
        clock="time_change",
        emphasis="axis_weights",
    ),
    "Weights": _part(stack.StackWeights, "affine ridges"),
    "RidgeWeights": _part(ridge.RidgeWeights, "tilt shared keyed"),
    "Frame": _part(
        geometry.Interpolant,
        "origin travel start_spread end_spread slack",
        travel="displacement",
        start_spread="start_scale",
        end_spread="end_scale",
    ),
    "Sites": _part(
        geometry.Sites,
        "active directions offsets lean moments windows keys key_offsets key_active basis",
        lean="logsumexp_weights",
        moments="focus_phases",
        windows="focus_widths",
    ),
    "Clock": _part(curves.TimeChange, "first last knots noise", first="start_layer", last="end_layer"),
    "Couplings": _part(couplings.AffineCouplingFlow, "weights tokens conditioner"),
    "Product": _part(ProductStreams, "", lines="weights"),
    "Streams": _part(Streams, "log_weights blocks stops noise origin basis gains", gains="log_growths", prices="costs"),
    "Bridges": _part(Bridges, "start end cross"),
    "Normals": _part(Gaussians, "means covs"),
    "Curves": _part(Curves, "nodes knots stiffness"),
    "InertialBridges": _part(InertialBridges, "start end cross horizon"),
    "InertialCurves": _part(InertialCurves, "nodes knots stiffness horizon"),
    "Warped": _part(WarpedBridges, "bridges shifts shapes turns knots"),
}
NAMES = {part.kind: name for name, part in LAYOUT.items()}
