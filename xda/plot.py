"""Figures of twin experiments and of diagnostics. They need the extra ``plot``.

Each is a Matplotlib ``Figure`` that pyplot does not know of: a notebook shows it, and ``savefig``
writes it.
"""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import xarray as xr

from xda import diagnostics
from xda.errors import InputError, require
from xda.grid.coordinates import Roles
from xda.grid.matching import matched
from xda.grid.sphere import unwrapped
from xda.grid.times import after, as_times, elapsed
from xda.grid.vertical import measure_of
from xda.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "departures", "error_by_time", "maps", "rank_histogram", "spread_error"]

_BLACK, _ORANGE, _BLUE = "#222222", "#d55e00", "#0072b2"  # apart also to the colour-blind


class _Twin(Protocol):
    @property
    def truth(self) -> xr.Dataset: ...
    @property
    def forecast(self) -> xr.Dataset: ...
    def error(self, run: xr.Dataset, *, by_time: bool = False) -> xr.Dataset: ...


def maps(twin: _Twin, result: Result, variable: str, /, **selection: Any) -> "Figure":
    """The truth, background and analysis on one scale; the increment and the errors on another.

    ``selection`` picks along dimensions: an integer is a position, and anything else the nearest
    label. The defaults are the first time and the last level. One dimension is drawn as lines.
    """
    if variable not in twin.truth:
        raise InputError(f"The truth has {list(twin.truth)}, not {variable!r}.")
    analysis, truth = matched(result.analysis, twin.truth[[variable]])
    background = matched(analysis, twin.forecast[[variable]])[1]
    picks = _picks(analysis[variable], selection)
    grid = analysis[variable].isel(picks).compute()
    true, before, now = (
        each[variable].isel(picks).transpose(*grid.dims).values
        for each in (truth, background, analysis)
    )
    fields = {"Truth": true, "Background": before, "Analysis": now}
    errors = {"Analysis − background": now - before}
    for name in ("Background", "Analysis"):
        error = fields[name] - true
        errors[f"{name} error, RMS {np.sqrt(np.nanmean(error**2)):.3g}"] = error
    label = _label(variable, grid.attrs.get("units"))
    draw = _lines if grid.ndim == 1 and _lat_lon(grid) is None else _panels
    figure = draw(grid, fields, errors, label)
    where = [f"{dim} {_shown(analysis[dim][index])}" for dim, index in picks.items()]
    figure.suptitle(f"{variable} at {', '.join(where)}", fontsize="x-large")
    return _finished(figure)


def error_by_time(twin: _Twin, result: Result) -> "Figure":
    """`Twin.error` of the background's run and of the analysis, a panel for each variable."""
    runs = {"background": (twin.forecast, _ORANGE), "analysis": (result.analysis, _BLUE)}
    figure, panels = _grid(len(twin.truth))
    start = as_times(twin.truth["time"].values)[0]
    for label, (run, colour) in runs.items():
        error = twin.error(run, by_time=True).compute()
        times, title = _axis(error["time"], start)
        for axes, name in zip(panels, twin.truth, strict=True):
            axes.plot(times, error[name], color=colour, marker=_marker(times), label=label)
            units = twin.truth[name].attrs.get("units")
            axes.set(title=str(name), xlabel=title, ylabel=_label("norm of the error", units))
    for axes in panels:
        axes.set_ylim(bottom=0)
    return _finished(figure, legend=panels[0])


def convergence(result: Result, twin: _Twin | None = None) -> "Figure":
    """Against iteration: the first state's error if there is a ``twin``, the cost and the radius.

    A method without a trust region has no radius. A cycled result shows the mean of its cycles.
    """
    history = result.history
    cycled = "cycle" in history.dims
    shown = {"cost": "Cost J", "radius": "Trust-region radius"}
    shown = {name: title for name, title in shown.items() if history[name].notnull().any()}
    figure, panels = _grid(len(shown) + (twin is not None))
    iterations = history["iteration"].values
    if twin is not None:
        error = twin.error(_starts(result, twin)).compute()
        share = error / error.isel(iteration=0).where(lambda first: first > 0)
        lines = [panels[0].plot(iterations, share[name], marker="o")[0] for name in share]
        panels[0].legend(lines, list(map(str, share)), frameon=False, fontsize="small")
        panels[0].set(title="Error at the window's start", ylabel="share of the background's")
        panels[0].set_ylim(bottom=0)
    for axes, (name, title) in zip(panels[twin is not None :], shown.items(), strict=True):
        values = (history[name].mean("cycle") if cycled else history[name]).values
        axes.plot(iterations, values, color=_BLUE, marker="o")
        if not cycled and (rejected := ~history["accepted"].values.astype(bool)).any():
            style: dict[str, Any] = {"color": _ORANGE, "markersize": 9, "label": "step not taken"}
            axes.plot(iterations[rejected], values[rejected], "X", **style)
            axes.legend(frameon=False, fontsize="small")
        wide = 0 < 10 * np.nanmin(values) < np.nanmax(values)
        axes.set(title=title, yscale="log" if wide else "linear")
    for axes in panels:
        axes.set(xlabel="iteration", xlim=(-0.2, iterations[-1] + 0.2))
        axes.locator_params(axis="x", integer=True)
    if cycled:
        figure.suptitle(f"Mean of {history.sizes['cycle']:,} cycles")
    return _finished(figure)


def departures(result: Result, *, by: str | None = None, bins: int = 100) -> "Figure":
    """`xda.diagnostics.departures`: bars, or lines along ``by``, or maps of the mean."""
    table = diagnostics.departures(result, by=by, bins=bins)
    if by == "map":
        return _departure_maps(table)
    series = {
        "background_rms": ("O − B, RMS", _ORANGE, "-"),
        "analysis_rms": ("O − A, RMS", _BLUE, "-"),
        "background_mean": ("O − B, mean", _ORANGE, "--"),
        "analysis_mean": ("O − A, mean", _BLUE, "--"),
        "std": ("observation error", _BLACK, ":"),
    }
    return _statistics(table, series, by, "departure")


def spread_error(
    result: Result, truth: xr.Dataset | None = None, *, by: str | None = None, bins: int = 100
) -> "Figure":
    """`xda.diagnostics.spread_error`: bars, or lines along ``by``."""
    if by == "map":
        raise InputError("The spread is drawn along one coordinate, such as by='lat'.")
    table = diagnostics.spread_error(result, truth, by=by, bins=bins)
    kind = "prior" if truth is None else "posterior"
    series = {
        "spread": (f"{kind} spread", _BLUE, "-"),
        "error": ("error of the mean", _ORANGE, "-"),
    }
    return _statistics(table, series, by, "RMS")


def rank_histogram(result: Result, truth: xr.Dataset | None = None) -> "Figure":
    """`xda.diagnostics.rank_histogram`, with a line at the height of a flat one."""
    table = diagnostics.rank_histogram(result, truth)
    figure, panels = _grid(table.sizes["variable"])
    ranked = "observation in the prior" if truth is None else "truth in the posterior"
    for axes, name in zip(panels, table["variable"].values, strict=True):
        row = table.sel(variable=name)
        axes.bar(row["rank"], row["frequency"], width=0.9, color=_BLUE)
        axes.axhline(1 / row.sizes["rank"], color=_BLACK, linestyle=":")
        title = f"{name} ({int(row['count']):,} values)"
        axes.set(title=title, xlabel=f"rank of the {ranked}", ylabel="frequency")
        axes.locator_params(axis="x", integer=True)
    return _finished(figure)


def _picks(field: xr.DataArray, selection: Mapping[str, Any]) -> dict[str, int]:
    """Positions that leave one or two dimensions of ``field``."""
    picks = {dim: _position(field, dim, value) for dim, value in {"time": 0, **selection}.items()}
    left = [str(dim) for dim in field.dims if dim not in picks]
    if not left:
        raise InputError(f"The selection leaves no dimension of {field.dims} to draw.")
    horizontal = {dim for each in _lat_lon(field.isel(picks)) or () for dim in each.dims}
    spare = [dim for dim in left if dim not in horizontal] if horizontal else left[:-2]
    return picks | dict.fromkeys([*spare, *(d for d in left[1:] if field.sizes[d] == 1)], -1)


def _position(field: xr.DataArray, dim: str, value: Any) -> int:
    if dim not in field.dims:
        raise InputError(f"{field.name!r} has the dimensions {field.dims}, not {dim!r}.")
    size = field.sizes[dim]
    if isinstance(value, Integral):
        if not -size <= int(value) < size:
            raise InputError(
                f"{dim}={value} is a position, and there are {size}. For a label, give {value}.0."
            )
        return int(value)
    positions = xr.DataArray(np.arange(size), {dim: field[dim].values}, [dim]).sortby(dim)
    try:
        nearest = None if field[dim].dtype.kind in "US" else "nearest"
        return int(positions.sel({dim: value}, method=nearest).item())  # type: ignore[arg-type]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{dim}={value!r} does not pick one value of {dim!r}.") from error


def _starts(result: Result, twin: _Twin) -> xr.Dataset:
    """The iterates, along the times at which their windows start."""
    first, iterates = as_times(twin.truth["time"].values)[0], result.iterates
    if "cycle" not in iterates.dims:
        return iterates.assign_coords(time=result.analysis["time"].values[0])
    windows = np.maximum(iterates["cycle"].values + 1 - result.settings["lag"], 0)
    times = after(first, windows * float(result.settings["window"]))
    return iterates.rename(cycle="time").assign_coords(time=times)


def _lines(
    grid: xr.DataArray, fields: dict[str, np.ndarray], errors: dict[str, np.ndarray], label: str
) -> "Figure":
    figure = _figure(9, 5.5)
    upper, lower = figure.subplots(2, sharex=True)
    x, title = _axis(grid[grid.dims[0]])
    order = np.argsort(x)
    for axes, curves in ((upper, list(fields.items())), (lower, list(errors.items())[1:])):
        colours = (_BLACK, _ORANGE, _BLUE)[-len(curves) :]
        for (name, values), colour in zip(curves, colours, strict=True):
            axes.plot(x[order], values[order], color=colour, marker=_marker(x), label=name)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        _plain(axes)
    upper.set(ylabel=label)
    lower.set(xlabel=title, ylabel=_label("error", grid.attrs.get("units")))
    return figure


def _panels(
    grid: xr.DataArray, fields: dict[str, np.ndarray], errors: dict[str, np.ndarray], label: str
) -> "Figure":
    figure = _figure(13, 6)
    upper, lower = figure.subplots(2, 3, sharex=True, sharey=True)
    low, high = np.nanpercentile(fields["Truth"], [0.5, 99.5])
    signed = low < 0 < high and 1 / 3 < -low / high < 3
    colours = {"cmap": "RdYlBu_r", "vmin": low, "vmax": high}
    _row(upper, grid, fields, _centred([low, high], "PuOr_r") if signed else colours, label)
    difference = _label("difference", grid.attrs.get("units"))
    _row(lower, grid, errors, _centred(list(errors.values())[1:]), difference)
    figure.set_figheight(1.6 + 2 * 3.75 * upper[0].get_box_aspect())
    return figure


def _departure_maps(table: xr.Dataset) -> "Figure":
    count = table.sizes["variable"]
    figure = _figure(10, 3 * count)
    rows = figure.subplots(count, 2, sharex=True, sharey=True, squeeze=False)
    for panels, name in zip(rows, table["variable"].values, strict=True):
        row = table.sel(variable=name)
        means = {
            f"{name}: mean O − B": row["background_mean"].values,
            f"{name}: mean O − A": row["analysis_mean"].values,
        }
        label = _label("departure", row["units"].item())
        _row(panels, row["count"], means, _centred(list(means.values())), label, stations=True)
    figure.set_figheight(0.5 + count * (0.45 + 4.1 * rows[0, 0].get_box_aspect()))
    return _finished(figure)


def _centred(values: Any, cmap: str = "RdBu_r") -> dict[str, Any]:
    sizes = np.abs(np.ravel(values))
    limit = np.percentile(sizes[sizes > 0], 99.5) if (sizes > 0).any() else 1.0
    return {"cmap": cmap, "vmin": -limit, "vmax": limit}


def _row(
    panels: Sequence["Axes"],
    grid: xr.DataArray,
    fields: Mapping[str, np.ndarray],
    colours: Mapping[str, Any],
    label: str,
    stations: bool = False,
) -> None:
    """Maps side by side, with one colour bar."""
    for axes, (title, values) in zip(panels, fields.items(), strict=True):
        drawn = _field(axes, grid.copy(data=values), colours, stations)
        axes.set(title=title, facecolor="0.85")
        axes.label_outer()
    inset = panels[-1].inset_axes((1.04, 0, 0.04, 1))
    bar = panels[-1].figure.colorbar(drawn, cax=inset, label=label, extend="both")
    bar.ax.ticklabel_format(useOffset=False, scilimits=(-3, 7))
    bar.ax.yaxis.get_offset_text().set_x(1)


def _field(axes: "Axes", field: xr.DataArray, colours: Mapping[str, Any], stations: bool) -> Any:
    if (places := _lat_lon(field)) is None:
        if Roles().find(field, "level") == field.dims[1]:
            field = field.T
        (y, y_title), (x, x_title) = (_axis(field[dim]) for dim in field.dims)
        axes.set(xlabel=x_title, ylabel=y_title, box_aspect=np.clip(len(y) / len(x), 0.5, 1))
        axes.yaxis.set_inverted(_points_down(field[field.dims[0]]))
        return _mesh(axes, x, y, field.values, colours)
    lat, lon = (_degrees(each) for each in places)
    lon = lon.copy(data=unwrapped(lon.values))
    width = float(lon.max() - lon.min()) * np.cos(np.radians(float(lat.max() + lat.min()) / 2))
    shape = float(lat.max() - lat.min()) / width if width > 0 else 1
    axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)", box_aspect=np.clip(shape, 0.4, 1.1))
    if width > 300:
        axes.set(xticks=np.arange(-360, 721, 60), yticks=np.arange(-60, 61, 30))
        axes.set(xlim=(lon.min(), lon.max()), ylim=(lat.min(), lat.max()))
    sparse = stations and field.count() < max(0.4 * field.size, 20)
    if lat.ndim == lon.ndim == 1 and lat.dims != lon.dims and not sparse:
        values = field.transpose(*lat.dims, *lon.dims).values
        return _mesh(axes, lon.values, lat.values, values, colours)
    y, x = (each.broadcast_like(field).transpose(*field.dims).values for each in (lat, lon))
    if field.ndim == 2 and not sparse and np.isfinite(x + y).all():
        joined = np.unwrap(np.unwrap(x, period=360, axis=1), period=360, axis=0)
        if np.abs(np.diff(joined, axis=1)).max() < 90:  # else a pole of the Earth is in a cell
            axes.set(xlim=(joined.min(), joined.max()))
            corners = _corners(joined), _corners(y)
            return axes.pcolormesh(*corners, field.values, rasterized=True, **colours)
    known = field.notnull().values
    size = np.clip(20_000 / max(known.sum(), 1), 1, 40)
    return axes.scatter(x[known], y[known], size, field.values[known], linewidths=0, **colours)


def _mesh(
    axes: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, colours: Mapping[str, Any]
) -> Any:
    rows, columns = np.argsort(y), np.argsort(x)
    values = values[np.ix_(rows, columns)]
    return axes.pcolormesh(x[columns], y[rows], values, rasterized=True, **colours)


def _corners(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def _lat_lon(field: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The latitude and longitude, if both vary."""
    lat, lon = (Roles().find(field, role) for role in ("lat", "lon"))
    if lat in field.coords and lon in field.coords and field[lat].ndim and field[lon].ndim:
        return field[lat].reset_coords(drop=True), field[lon].reset_coords(drop=True)
    return None


def _degrees(angle: xr.DataArray) -> xr.DataArray:
    return angle * (180 / np.pi if str(angle.attrs.get("units")).startswith("rad") else 1.0)


def _statistics(
    table: xr.Dataset, series: Mapping[str, tuple[str, str, str]], by: str | None, quantity: str
) -> "Figure":
    """A panel for each variable. ``series`` gives the label, colour and line of each statistic."""
    figure, panels = _grid(table.sizes["variable"])
    for axes, name in zip(panels, table["variable"].values, strict=True):
        row = table.sel(variable=name)
        title = _label(quantity, row["units"].item())
        axes.set(title=f"{name} ({int(row['count'].sum()):,} values)", ylabel=title)
        if by is None:
            for index, (key, (label, colour, line)) in enumerate(series.items()):
                axes.bar(
                    index,
                    float(row[key]),
                    color=colour,
                    alpha=0.4 + 0.6 * (line == "-"),
                    label=label,
                )
            axes.set_xticks([])
            continue
        filled = row["count"].values > 0
        place, along = _axis(row[by])
        order = np.flatnonzero(filled)[np.argsort(place[filled])]
        for key, (label, colour, line) in series.items():
            points = place[order], row[key].values[order]
            style: dict[str, Any] = {"color": colour, "marker": _marker(order), "label": label}
            axes.plot(*(points[::-1] if by == "level" else points), linestyle=line, **style)
        if by == "level":
            axes.set(xlabel=title, ylabel=along, xlim=(min(0, axes.get_xlim()[0]), None))
            axes.yaxis.set_inverted(_points_down(row[by]))
        else:
            axes.set(xlabel=along, ylim=(min(0, axes.get_ylim()[0]), None))
    return _finished(figure, legend=panels[0])


def _axis(coordinate: xr.DataArray, start: Any = None) -> tuple[np.ndarray, str]:
    """Numbers to draw a coordinate by, and the title of their axis."""
    values, name = coordinate.values, coordinate.attrs.get("long_name", coordinate.name)
    if values.dtype.kind in "fiu":
        return values, _label(name, coordinate.attrs.get("units"))
    if values.dtype.kind in "US" or isinstance(values[0], str):
        return np.arange(len(values)), f"{name} (position)"
    times = as_times(values)
    start = times[0] if start is None else start
    hours = elapsed(times, start) / 3600
    unit, length = ("days", 24) if hours.max() > 120 else ("hours", 1)
    return hours / length, f"{unit} since {_shown(xr.DataArray(start))}"


def _points_down(coordinate: xr.DataArray) -> bool:
    name, attrs = str(coordinate.attrs.get("long_name", coordinate.name)), coordinate.attrs
    return attrs.get("positive") == "down" or measure_of(name, attrs).kind not in (None, "height")


def _shown(label: xr.DataArray) -> str:
    value = label.values[()]
    if label.dtype.kind in "fiu":
        return f"{value:g} {label.attrs.get('units', '')}".strip()
    if label.dtype.kind in "MO" and not isinstance(value, str):
        return str(value).replace("T", " ")[:16]
    return str(value)


def _label(name: object, units: object) -> str:
    return f"{name} ({units})" if units not in (None, "", "1", 1) else str(name)


def _marker(points: np.ndarray) -> str:
    return "." if len(points) <= 60 else ""


def _figure(width: float, height: float) -> "Figure":
    figure = require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    figure._repr_png_ = partial(_png, figure)  # a notebook has no printer until pyplot is used
    return figure


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _grid(count: int) -> tuple["Figure", list["Axes"]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = _figure(max(4.1 * columns, 6.5), 3.2 * rows + 0.4)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        _plain(axes)
    return figure, panels


def _plain(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.ticklabel_format(scilimits=(-3, 6))


def _finished(figure: "Figure", legend: "Axes | None" = None) -> "Figure":
    """With one legend for all panels, and with names and units shown as they are spelled."""
    if legend is not None:
        handles, labels = legend.get_legend_handles_labels()
        columns = len(labels) if figure.get_figwidth() > 9 else 3
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    texts = list(figure.texts)
    for axes in (each for panel in figure.axes for each in (panel, *panel.child_axes)):
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label]
        texts += own.get_texts() if (own := axes.get_legend()) else []
    for text in texts:
        text.set(parse_math=False, usetex=False)
    return figure
