"""The picture of a fit: the snapshots, the learnt drift, and a forecast."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nfist_jax.learning.fit import Fit
from nfist_jax.plot.backdrop import MARK_COLOUR
from nfist_jax.plot.planes import coordinate_names, projection_plane
from nfist_jax.plot.snapshots import points_to_draw
from nfist_jax.plot.view import TIME_COLOURS

DRIFT_ARROWS: Final = 300
FAINT_GREY: Final = "0.8"


class FitPlane(NamedTuple):
    """The line or plane that the orthonormal rows of `basis` span. On a line, time runs across the picture."""

    basis: np.ndarray
    labels: list[str]
    # On a line, each snapshot is spread over this much time, so that its density shows.
    jitter: float = 0.0

    def scatter(self, panel: Axes, points: np.ndarray, t: float, **style: Any) -> None:
        projected = points @ self.basis.T
        x = projected[:, 0] if len(self.basis) == 2 else t + self.jitter * np.linspace(-0.5, 0.5, len(projected))
        panel.scatter(x, projected[:, -1], s=7, alpha=0.6, linewidths=0, rasterized=True, **style)


def _principal_plane(points: np.ndarray, labels: Sequence[str]) -> FitPlane:
    dim = points.shape[1]
    names = coordinate_names(dim, list(labels) if len(labels) == dim else ())
    basis, names = projection_plane(
        points - points.mean(axis=0), names, ["first principal axis", "second principal axis"]
    )
    return FitPlane(basis, ["t", *names][-2:])


def _draw_drift(
    panel: Axes, fit: Fit, plane: FitPlane, clouds: list[np.ndarray], times: np.ndarray, limits_from: Axes
) -> None:
    """Draw streamlines at the last time in two dimensions, or else the drift at each snapshot's points and time."""
    pooled = np.vstack(clouds)
    if pooled.shape[1] == 2 and not fit._task.is_coupled():
        limits = limits_from.get_xlim(), limits_from.get_ylim()
        x, y = (np.linspace(float(low), float(high), 32) for low, high in limits)
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        u, v = np.asarray(fit.drift(grid, times[-1])).T.reshape(2, len(y), len(x))
        plane.scatter(panel, pooled, 0, color=FAINT_GREY)
        panel.streamplot(x, y, u, v, color="0.15", linewidth=0.7, density=0.9)
        panel.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        return
    per_snapshot = math.ceil(DRIFT_ARROWS / len(clouds))
    drifts = [np.asarray(fit.drift(cloud, t))[:per_snapshot] for cloud, t in zip(clouds, times, strict=True)]
    positions = np.vstack([cloud[:per_snapshot] for cloud in clouds]) @ plane.basis.T
    arrows = np.vstack(drifts) @ plane.basis.T
    if pooled.shape[1] == 1:
        panel.axhline(0, color=FAINT_GREY)
        panel.scatter(positions, arrows, s=7, color="0.15", linewidths=0)
        panel.set(xlabel=plane.labels[1], ylabel="drift")
    else:
        plane.scatter(panel, pooled, 0, color=FAINT_GREY)
        panel.quiver(*positions.T, *arrows.T, color="0.15", angles="xy", width=0.003)


def fit_overview(fit: Fit, labels: Sequence[str]) -> Figure:
    """Draw the snapshots, the learnt drift, and a forecast that reaches one more leg past the last snapshot."""
    times = fit._task.calendar()
    forecast_time = 2 * times[-1] - times[-2]
    clouds = [points_to_draw(law) for law in fit._task.measures]
    plane = _principal_plane(np.vstack(clouds), labels)._replace(jitter=np.diff(times).min() / 3)
    is_planar = len(plane.basis) == 2
    figure = Figure(figsize=(12.5, 4.2), layout="constrained")
    data_panel, drift_panel, forecast_panel = panels = figure.subplots(1, 3, sharex=is_planar, sharey=is_planar)
    for panel in panels:
        panel.set(xlabel=plane.labels[0], ylabel=plane.labels[1])
    time_scale = ScalarMappable(Normalize(times[0], times[-1]), TIME_COLOURS)
    for cloud, t in zip(clouds, times, strict=True):
        plane.scatter(data_panel, cloud, t, color=time_scale.to_rgba(t))
        plane.scatter(forecast_panel, cloud, t, color=FAINT_GREY)
    with warnings.catch_warnings(record=True) as forecast_warnings:
        warnings.simplefilter("always")
        forecast = np.asarray(fit.forecast(jax.random.key(0), clouds[-1], forecast_time))
    plane.scatter(forecast_panel, clouds[-1], times[-1], color="0.15", label=f"the last snapshot, t = {times[-1]:.6g}")
    plane.scatter(
        forecast_panel, forecast, forecast_time, color=MARK_COLOUR, label=f"forecast, t = {forecast_time:.6g}"
    )
    _draw_drift(drift_panel, fit, plane, clouds, times, forecast_panel)
    figure.legend(markerscale=2, fontsize="small", ncols=2, loc="outside lower right", frameon=False)
    titles = "Snapshots", "Learnt drift", "Forecast, which leaves the data" if forecast_warnings else "Forecast"
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title)
    figure.colorbar(time_scale, ax=data_panel, label="time", location="left")
    return figure
