"""``localization="auto"``: the half-widths with which the members best analyse one another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xda.ensemble.engine import Engine
from xda.ensemble.matrix import Matrix
from xda.ensemble.timeline import Window
from xda.errors import InputError
from xda.grid.layout import Layout
from xda.grid.sphere import EARTH_RADIUS_KM, unit_vectors
from xda.observations import Located
from xda.subspace.localization import Localization, Taper
from xda.subspace.tiles import Layer, Tile
from xda.subspace.update import Tiling
from xda.subspace.weights import held_out_with_noise

Rungs = tuple[int, ...]  # horizontal, and then vertical if the state has levels as well
_RUNGS_PER_DOUBLING = 3
_LOWEST, _FIRST = -2, 4  # rungs: 0.63 and 2.5 grid steps
_SHORTEST_AXIS = 8  # a dimension with fewer points is not taken for space
_COLUMNS = 600  # at which a candidate is judged
_FASTEST, _SLOWEST = 1.0, 0.1  # rungs that one cycle may move
# The judge holds the members still. A model carries errors further, within and between windows.
_WIDER_WITH_A_MODEL = 2  # rungs


class Ladder:
    """The candidates: rung ``r`` is a half-width of ``2 ** (r / 3)`` grid steps."""

    def __init__(self, layout: Layout) -> None:
        fields = layout.fields.values()
        levels = {f.level_dim for f in fields if f.level_dim}
        self.levels = sorted(dim for dim in levels if len(layout.axes[dim].values) > 1)
        self.dims: list[str] = []
        self.km, extent = _spacing(layout)
        if not self.km:
            self.dims = [
                dim
                for dim, axis in sorted(layout.axes.items())
                if dim not in levels and axis.values.dtype.kind in "fiu"
                if len(axis.values) >= _SHORTEST_AXIS
            ]
            if not self.dims:
                self.dims, self.levels = self.levels, []
            if not self.dims:
                raise InputError(
                    'localization="auto" needs a latitude and a longitude, levels, or a numeric '
                    f"dimension of {_SHORTEST_AXIS} points or more. Leave localization out, or "
                    "give xda.Localization(lengths=...)."
                )
            extent = max(len(layout.axes[dim].values) for dim in self.dims)
        extents = [extent, *[len(layout.axes[dim].values) for dim in self.levels[:1]]]
        self.highest = [math.ceil(_RUNGS_PER_DOUBLING * math.log2(2 * each)) for each in extents]

    def within(self, rungs: Sequence[float]) -> np.ndarray:
        return np.clip(np.array(rungs, float), _LOWEST, self.highest)

    def half_widths(self, rungs: Rungs) -> dict[str, float]:
        """As the history names them."""
        across, *up = (2 ** (rung / _RUNGS_PER_DOUBLING) for rung in rungs)
        name = "half_width_km" if self.km else "half_width_steps"
        return dict(zip((name, "half_width_levels"), (across * (self.km or 1), *up), strict=False))

    def localization(self, rungs: Rungs) -> Localization:
        across, *up = self.half_widths(rungs).values()
        lengths = dict.fromkeys(self.dims, across)
        if up:
            lengths |= dict.fromkeys(self.levels, up[0])
        return Localization(km=across if self.km else None, lengths=lengths)


class Automatic:
    """Each member in turn plays the truth, and the others analyse it with a candidate taper.

    The error that is left weighs what the covariance, the members' number and the observations'
    density and errors each ask for. It takes no run of the model, and no observed value.
    """

    def __init__(self, engine: Engine, layout: Layout, members: int) -> None:
        self.ladder = Ladder(layout)
        self.first = self._nearest([_FIRST] * len(self.ladder.highest))
        tiling = Tiling(engine, layout, self.ladder.localization(self.first), members)
        self.tilings = {self.first: tiling}

    def tiling(self, rungs: Rungs) -> Tiling:
        if rungs not in self.tilings:
            self.tilings[rungs] = self.tilings[self.first].retapered(
                self.ladder.localization(rungs)
            )
        return self.tilings[rungs]

    def choose(
        self,
        members: Matrix,
        located: Located,
        window: Window,
        rng: np.random.Generator,
        memory: dict[str, Any],
    ) -> Rungs:
        """Search the first time. Later, drift from the place in ``memory`` to the better side."""
        error = self._judge(members, located, window, rng)
        if "localization" not in memory:
            memory["localization"] = np.array([*self._descend(error), 0.0])
        else:
            *place, count = memory["localization"]
            axis = np.eye(len(place))[int(count) % len(place)]
            narrower, wider = (error(self._nearest(place + side * axis)) for side in (-1, 1))
            pace = max(_FASTEST / math.sqrt(1 + count / len(place)), _SLOWEST)
            place = self.ladder.within(place + pace * np.sign(narrower - wider) * axis)
            memory["localization"] = np.array([*place, count + 1])
        return self.chosen(memory)

    def chosen(self, memory: dict[str, Any], *, moving: bool = False) -> Rungs:
        if "localization" not in memory:
            return self.first
        return self._nearest(memory["localization"][:-1] + _WIDER_WITH_A_MODEL * moving)

    def _nearest(self, place: Any) -> Rungs:
        return tuple(self.ladder.within(place).round().astype(int).tolist())

    def _descend(self, error: Callable[[Rungs], float]) -> Rungs:
        best, axes = self.first, np.eye(len(self.first))
        for stride in (2, 1):
            while True:
                near = [self._nearest(best + stride * move) for move in (*axes, *-axes)]
                if not error(better := min(near, key=error)) < (1 - 1e-6) * error(best):
                    break
                best = better
        return best

    def _judge(
        self, members: Matrix, located: Located, window: Window, rng: np.random.Generator
    ) -> Callable[[Rungs], float]:
        """The share of the variance that is left, averaged over the layers.

        The first observations stand for the window's: as many as there are unknowns, taken as if
        the members were of their time.
        """
        partition, count = members.partition, members.count
        engine, tiles = partition.engine, self.tiling(self.first).tiles
        window = window.until(int(np.argmax(window.ends >= min(window.size, partition.size))))
        length = max(1, 2**18 // partition.size)
        rows = members.rows([slice(at, at + length) for at in range(0, count, length)])
        observed = engine.map(_observed, engine.put([window]) * len(rows), rows)
        with_noise = partial(_with_noise, int(rng.integers(2**63)))
        given = np.array([1 / located.std[window.rows], np.arange(window.size)])
        edges = np.cumsum([0, *(len(tile.places) for tile in tiles)])
        sample = np.sort(rng.choice(edges[-1], min(_COLUMNS, edges[-1]), replace=False))
        columns = np.split(sample, np.searchsorted(sample, edges[1:-1]))
        used = [index for index, each in enumerate(columns) if len(each)]

        @cache
        def error(rungs: Rungs) -> float:
            update = self.tiling(rungs).update(located, window.rows)
            responses = Matrix.from_rows(update.partition, observed, count).map(with_noise, given)
            arguments = (
                update.tiling.handles,
                members.blocks,
                update.in_halos(update.sites),
                update.in_halos(responses.blocks),
            )
            parts = engine.map(
                partial(_variances, update.analysis(held_out_with_noise, count, Taper(), False)),
                [columns[index] - edges[index] for index in used],
                *([each[index] for index in used] for each in arguments),
            )
            totals: dict[Layer, np.ndarray] = {}
            for index, part in zip(used, engine.get(parts), strict=True):
                for layer, pair in zip(tiles[index].layers, part, strict=True):
                    totals[layer] = totals.get(layer, 0) + pair
            shares = [left / prior for left, prior in totals.values() if prior > 0]
            return float(np.mean(shares)) if shares else 1.0

        return error


def _spacing(layout: Layout) -> tuple[float, float]:
    """The typical km between neighbours, and the grid's width in those. 0 if not on the Earth."""
    grids = [(f.lat, f.lon) for f in layout.fields.values() if f.lat is not None]
    if not grids:
        return 0.0, 0.0
    lat, lon = max(grids, key=lambda grid: np.size(grid[0]))
    places = unit_vectors(np.ravel(lat), np.ravel(lon))  # type: ignore[arg-type]
    places = np.unique(places[np.isfinite(places).all(axis=1)].round(12), axis=0)
    if len(places) < 2:
        return 0.0, 0.0
    some = places[:: max(1, len(places) // 199)]
    step = float(np.median(KDTree(places).query(some, k=min(4, len(places)))[0][:, -1]))
    return step * EARTH_RADIUS_KM, float(np.linalg.norm(np.ptp(places, axis=0))) / step


def _observed(window: Window, states: np.ndarray) -> np.ndarray:
    shape = len(states), len(window.times), states.shape[1]
    return window.observe(np.broadcast_to(states[:, None], shape))


def _with_noise(seed: int, observed: np.ndarray, given: np.ndarray) -> np.ndarray:
    """``[S; E]``: weighted anomalies, and errors that are the same for every candidate."""
    weight, index = given
    rng = np.random.default_rng([seed, int(index.min())])
    noise = rng.standard_normal((len(observed) - 1, len(index)))[:, index.argsort().argsort()]
    return np.concatenate([(observed - observed.mean(axis=0)) * weight, noise])


def _variances(
    analysis: Callable[..., np.ndarray],
    columns: np.ndarray,
    tile: Tile,
    block: np.ndarray,
    sites: Any,
    responses: Any,
) -> np.ndarray:
    """For each layer, the sum of squares that is left at some columns, and the prior's."""
    values = block.reshape(len(block), len(tile.layers), -1)[:, :, columns]
    values = values - values[0]
    values -= values.mean(axis=0)
    some = replace(tile, places=tile.places[columns])
    errors = analysis(some, values.reshape(len(block), -1), sites, responses).reshape(values.shape)
    return np.column_stack([(each**2).sum(axis=(0, 2)) for each in (errors, values)])
