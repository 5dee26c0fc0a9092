"""The study's figures. ``runs`` maps each case to what `cases.run` kept of it."""

import numpy as np
import xarray as xr
from cases import METHODS, Case
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from xda.experiments import Twin
from xda.experiments.twins import masks

COLOURS = ["#e69f00", "#d55e00", "#56b4e9", "#cc79a7", "#0072b2", "#009e73"]
STYLES = {
    method: {"color": colour, "marker": marker, "markersize": 4, "label": method}
    for method, colour, marker in zip(METHODS, COLOURS, "D^oxsv", strict=True)
}
BACKGROUND = {"color": "black", "linestyle": "--", "label": "Background", "zorder": 3}


def window_error(run: xr.Dataset) -> xr.DataArray:
    """The paper's RMSE, by variable and iteration."""
    return (run["error"] ** 2).mean("time", skipna=False) ** 0.5


def share(run: xr.Dataset) -> xr.DataArray:
    error = window_error(run)
    return error / error.isel(iteration=0, drop=True)


def four_masks(twin: Twin) -> Figure:
    figure = Figure((9, 5.4), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).flat
    titles = ["H¹: even columns", "H²: odd columns", "H³: even rows", "H⁴: odd rows"]
    for axes, mask, title in zip(panels, masks(twin.background, "stripes"), titles, strict=True):
        corner = mask.transpose("lat", "lon")[:8, :16]
        axes.pcolormesh(range(16), range(8), corner, cmap="Greys", vmax=1.3, edgecolors="0.7")
        axes.set(title=title, xlabel="column (longitude)", ylabel="row (latitude)", aspect=1)
        axes.label_outer()
    figure.suptitle("A corner of the four masks, which are used in turn. Dark points are observed.")
    return figure


def shrinking() -> Figure:
    figure = Figure((8.5, 4.8), layout="constrained")
    draws = np.random.default_rng(0).standard_normal((2, 200))
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, factor, name in zip(panels, (1, 0.5), ("1", "½"), strict=True):
        spread = np.sqrt(factor)
        axes.scatter(*spread * draws, s=10, color="#0072b2")
        axes.add_patch(Circle((0, 0), 2, fill=False, linestyle="--", label="2σ of B"))
        axes.add_patch(Circle((0, 0), 2 * spread, fill=False, color="#d55e00", label="2σ of λB"))
        axes.set(title=f"λ = {name}: spread {spread:.2f}", xlabel="x₁", ylabel="x₂", aspect=1)
        axes.set(xlim=(-4, 4), ylim=(-4, 4))
        axes.label_outer()
    panels[1].legend(frameon=False)
    figure.suptitle("The same draws from λB. Halving B halves the variance, not the spread.")
    return figure


def surface(twin: Twin, runs: dict[Case, xr.Dataset], variable: str) -> Figure:
    """The lowest level at the window's start for the largest N, and below it the errors."""
    largest = max(runs, key=lambda case: case.anomalies)
    truth, background = (
        run[variable].isel(time=0, level=-1) for run in (twin.truth, twin.forecast)
    )
    fields = {"Truth": truth, "Background": background} | {
        case.method: run[variable]
        for case, run in runs.items()
        if case.anomalies == largest.anomalies
    }
    errors = {}
    for name, field in list(fields.items())[1:]:
        errors[f"{name}, RMS {float(((field - truth) ** 2).mean()) ** 0.5:.3g}"] = field - truth
    colours = {"cmap": "RdYlBu_r", "vmin": float(truth.min()), "vmax": float(truth.max())}
    if variable == "vorticity":
        colours = centred(truth, "PuOr_r")
    figure = Figure((15, 9.4), layout="constrained")
    upper, lower = figure.subfigures(2)
    label = f"{variable} ({truth.attrs['units']})"
    draw_maps(upper, fields, label, colours)
    draw_maps(lower, errors, f"error in {label}", centred(background - truth, "RdBu_r"))
    upper.suptitle(
        f"Initial surface {variable}: {largest.errors} errors, N = {largest.anomalies}",
        fontsize="x-large",
    )
    lower.suptitle("Minus the truth", fontsize="x-large")
    return figure


def centred(field: xr.DataArray, cmap: str) -> dict:
    limit = float(abs(field).quantile(0.995))
    return {"cmap": cmap, "vmin": -limit, "vmax": limit}


def draw_maps(figure, fields: dict[str, xr.DataArray], label: str, colours: dict) -> None:
    panels = figure.subplots(2, 4, sharex=True, sharey=True).ravel()
    for axes in panels[: -len(fields)]:
        axes.set_axis_off()
    for axes, (title, field) in zip(panels[-len(fields) :], fields.items(), strict=True):
        mesh = draw_map(axes, field, title, **colours)
    figure.colorbar(mesh, ax=panels, label=label, extend="both", pad=0.01, shrink=0.9)


def draw_map(axes, field: xr.DataArray, title: str, **colours):
    mesh = axes.pcolormesh(field["lon"], field["lat"], field.transpose("lat", "lon"), **colours)
    axes.set(title=title, xlabel="longitude (°E)", ylabel="latitude (°N)", aspect=1)
    axes.set(xticks=range(0, 360, 90), yticks=range(-60, 61, 30))
    axes.label_outer()
    return mesh


def error_by_time(runs: dict[Case, xr.Dataset]) -> Figure:
    figure, panels = panels_of(runs, "hours", "norm of vorticity's error (s-1)")
    for case, run in runs.items():
        axes, error = panels[case.errors, case.anomalies], run["error"].sel(variable="vorticity")
        hours = (run["time"] - run["time"][0]) / np.timedelta64(1, "h")
        if not axes.lines:
            axes.plot(hours, error.isel(iteration=0), **BACKGROUND)
        axes.plot(hours, error.isel(iteration=-1), **STYLES[case.method])
        axes.set_xticks(np.linspace(0, case.hours, 5 if case.hours % 12 == 0 else 3))
        axes.ticklabel_format(axis="y", scilimits=(-2, 3))
    return finished(figure, "Error against time, after the last iteration")


def error_by_iteration(runs: dict[Case, xr.Dataset]) -> Figure:
    figure, panels = panels_of(runs, "iteration", "vorticity's error / the background's")
    iterations = np.arange(max(run.sizes["iteration"] for run in runs.values()))
    for case, run in runs.items():
        axes = panels[case.errors, case.anomalies]
        if not axes.lines:
            axes.plot(iterations, np.ones(len(iterations)), **BACKGROUND)
        values = share(run).sel(variable="vorticity").reindex(iteration=iterations, method="ffill")
        axes.plot(
            iterations, values, markevery=slice(run.sizes["iteration"]), **STYLES[case.method]
        )
    return finished(figure, "Window error against iteration. Markers end where a method stops.")


def panels_of(runs: dict[Case, xr.Dataset], xlabel: str, ylabel: str) -> tuple[Figure, dict]:
    """A panel for each kind of errors and each N."""
    keys = list(dict.fromkeys((case.errors, case.anomalies) for case in runs))
    columns = min(len(keys), 2)
    rows = -(-len(keys) // columns)
    figure = Figure((4.5 + 3 * columns, 3.2 * rows + 1.2), layout="constrained")
    panels = {}
    for index, (errors, anomalies) in enumerate(keys):
        axes = panels[errors, anomalies] = figure.add_subplot(rows, columns, index + 1)
        axes.set(title=f"{errors} errors, N = {anomalies}", xlabel=xlabel, ylabel=ylabel)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
    return figure, panels


def finished(figure: Figure, title: str) -> Figure:
    for axes in figure.axes:
        axes.set_ylim(0, 1.05 * axes.dataLim.ymax)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    return figure
