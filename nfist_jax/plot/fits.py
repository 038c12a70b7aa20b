"""The picture of a fit: the snapshots, the learnt drift, and a forecast."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nfist_jax.learning.members import Fit
from nfist_jax.plot.planes import coordinate_names, plane_of
from nfist_jax.plot.snapshots import points_of
from nfist_jax.plot.view import TIME_COLOURS

ARROWS, FORECAST_COLOUR, FAINT = 300, "#c0392b", "0.8"


class Plane(NamedTuple):
    """`axes` are orthonormal rows. On a line, the picture has the time along its width."""

    axes: np.ndarray
    labels: list[str]
    # On a line, each snapshot is spread over this much time, so that its density shows.
    jitter: float = 0.0

    def scatter(self, panel: Axes, points: np.ndarray, t: float, **style: Any) -> None:
        shown = points @ self.axes.T
        across = shown[:, 0] if len(self.axes) == 2 else t + self.jitter * np.linspace(-0.5, 0.5, len(shown))
        panel.scatter(across, shown[:, -1], s=7, alpha=0.6, linewidths=0, rasterized=True, **style)


def _plane(points: np.ndarray, labels: Sequence[str]) -> Plane:
    dim = points.shape[1]
    names = coordinate_names(dim, list(labels) if len(labels) == dim else ())
    axes, names = plane_of(points - points.mean(axis=0), names, ["first principal axis", "second principal axis"])
    return Plane(axes, ["t", *names][-2:])


def _drift(panel: Axes, fit: Fit, plane: Plane, clouds: list[np.ndarray], times: np.ndarray, beside: Axes) -> None:
    """In a plane it has streamlines, at the last time. Otherwise it is shown at each snapshot's own points and time."""
    pooled = np.vstack(clouds)
    if pooled.shape[1] == 2 and not fit._task.is_coupled():
        x, y = (np.linspace(float(low), float(high), 32) for low, high in (beside.get_xlim(), beside.get_ylim()))
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        u, v = np.asarray(fit.drift(grid, times[-1])).T.reshape(2, len(y), len(x))
        plane.scatter(panel, pooled, 0, color=FAINT)
        panel.streamplot(x, y, u, v, color="0.15", linewidth=0.7, density=0.9)
        panel.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        return
    count = -(-ARROWS // len(clouds))
    drifts = [np.asarray(fit.drift(cloud, t))[:count] for cloud, t in zip(clouds, times, strict=True)]
    places, drifts = (np.vstack(each) @ plane.axes.T for each in ([cloud[:count] for cloud in clouds], drifts))
    if pooled.shape[1] == 1:
        panel.axhline(0, color=FAINT)
        panel.scatter(places, drifts, s=7, color="0.15", linewidths=0)
        panel.set(xlabel=plane.labels[1], ylabel="drift")
    else:
        plane.scatter(panel, pooled, 0, color=FAINT)
        panel.quiver(*places.T, *drifts.T, color="0.15", angles="xy", width=0.003)


def fit_overview(fit: Fit, labels: Sequence[str]) -> Figure:
    """The forecast reaches as far past the last snapshot as that lies past the one before."""
    times, clouds = fit._task.calendar(), [points_of(law) for law in fit._task.measures]
    plane, later = _plane(np.vstack(clouds), labels), 2 * times[-1] - times[-2]
    plane = plane._replace(jitter=np.diff(times).min() / 3)
    figure = Figure(figsize=(12.5, 4.2), layout="constrained")
    data, drift, ahead = panels = figure.subplots(1, 3, sharex=len(plane.axes) == 2, sharey=len(plane.axes) == 2)
    for panel in panels:
        panel.set(xlabel=plane.labels[0], ylabel=plane.labels[1])
    scale = ScalarMappable(Normalize(times[0], times[-1]), TIME_COLOURS)
    for cloud, t in zip(clouds, times, strict=True):
        plane.scatter(data, cloud, t, color=scale.to_rgba(t))
        plane.scatter(ahead, cloud, t, color=FAINT)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        forecast = np.asarray(fit.forecast(jax.random.key(0), clouds[-1], later))
    plane.scatter(ahead, clouds[-1], times[-1], color="0.15", label=f"the last snapshot, t = {times[-1]:.6g}")
    plane.scatter(ahead, forecast, later, color=FORECAST_COLOUR, label=f"forecast, t = {later:.6g}")
    _drift(drift, fit, plane, clouds, times, ahead)
    figure.legend(markerscale=2, fontsize="small", ncols=2, loc="outside lower right", frameon=False)
    titles = "Snapshots", "Learnt drift", "Forecast, which leaves the data" if doubts else "Forecast"
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title)
    figure.colorbar(scale, ax=data, label="time", location="left")
    return figure
