"""An ensemble-space analysis of lazy runs ``(member, time, *field.dims)``, as lazy arrays."""

import math
from operator import getitem
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.ensemble.chunks import Chunks, Tasks, block_of, dividing, regrouped
from xda.ensemble.engine import Engine
from xda.ensemble.matrix import Matrix
from xda.grid.layout import Field
from xda.subspace.localization import Space, Taper
from xda.subspace.scales import factor_of, modes_of
from xda.subspace.tiles import Tile, tile_order, tiles_of
from xda.subspace.update import LocalUpdate, Tiling, combined_about_mean
from xda.subspace.weights import Solver

_VALUES_PER_CHUNK = 2**21


def member_chunks(shape: tuple[int, ...], own: tuple[int, ...] | None = None) -> Chunks:
    """Chunks with all the members, that divide those of the sizes ``own``."""
    sizes = [shape[0], *(own or shape)[1:]]
    for axis in range(1, len(sizes)):
        most = max(1, _VALUES_PER_CHUNK * sizes[axis] // math.prod(sizes))
        sizes[axis] = dividing(sizes[axis], most)
    return tuple(sizes)


def tiles_for(runs: xr.Dataset, space: Space) -> list[Tile]:
    """Tiles with all the members and times, that divide the chunks of the largest variables."""
    variables = sorted((runs.variables[name] for name in space.layout.fields), key=np.size)
    chunks = {str(dim): max(sizes) for v in variables for dim, sizes in v.chunksizes.items()}
    return tiles_of(space, _VALUES_PER_CHUNK // (runs.sizes["member"] * runs.sizes["time"]), chunks)


def tile_chunks(tiling: Tiling, field: Field, shape: tuple[int, ...]) -> Chunks:
    region = next(tile.region for tile in tiling.tiles if field.name in tile.variables)
    sizes = zip(field.dims, field.shape, strict=True)
    return (*shape[:2], *(region[dim].stop if dim in region else size for dim, size in sizes))


def gathered(array: Any, field: Field, tiling: Tiling | None, engine: Engine) -> Any:
    """Runs in the chunks that an update works on."""
    if tiling is None:
        return regrouped(array, member_chunks(array.shape, array.chunksize), engine)
    return regrouped(array, tile_chunks(tiling, field, array.shape), engine)


def lazy_modes(arrays: list[Any], energy: float) -> np.ndarray:
    """The leading modes, with each variable in units of its own spread."""
    tasks = Tasks("factor", arrays)
    lists = [
        [tasks.add(_factor, block_of(array, at)) for at in np.ndindex(array.numblocks)]
        for array in arrays
    ]
    factors = []
    for parts in dask.compute(*tasks.delayed(*map(tasks.collect, lists))):
        factor = np.concatenate([factor for factor, _ in parts])
        spread = np.linalg.norm(factor) / math.sqrt(sum(count for _, count in parts))
        factors.append(factor / (spread or 1))
    return modes_of(factors, energy)


def globally(array: Any, weights: np.ndarray, engine: Engine) -> Any:
    (handle,), tasks = engine.put([weights]), Tasks("analyse", [array])
    for at in np.ndindex(array.numblocks):
        tasks.add(_combined, block_of(array, at), handle, at=at)
    return tasks.array(array.chunks)


def locally(
    arrays: dict[str, Any], update: LocalUpdate, solver: Solver, responses: Matrix
) -> dict[str, Any]:
    """One task for each tile, with all its variables and times: they share its weights."""
    tiling = update.tiling
    engine, layout = tiling.engine, tiling.space.layout
    members = len(next(iter(arrays.values())))
    (analysis,) = engine.put([update.analysis(solver, members, Taper(), True)])
    sites, halos = update.in_halos(update.sites), update.in_halos(responses.blocks)
    tasks, solved = Tasks("analyse", arrays.values()), []
    for tile, handle, near, halo in zip(tiling.tiles, tiling.handles, sites, halos, strict=True):
        fields = [layout.fields[name] for name in tile.variables]
        places = {
            each.name: _chunk_index(each, tile, arrays[each.name].chunksize) for each in fields
        }
        blocks = [block_of(arrays[name], at) for name, at in places.items()]
        orders = tuple(
            [field.dims.index(dim) + 2 for dim in tile_order(field, tile)] for field in fields
        )
        solved.append((tasks.add(_tile, analysis, handle, blocks, orders, near, halo), places))
    source = tasks.delayed(solved[0][0])
    analysed = {name: Tasks("analysed", source) for name in arrays}
    for task, places in solved:
        for index, (name, at) in enumerate(places.items()):
            analysed[name].add(getitem, task, index, at=at)
    return {name: analysed[name].array(array.chunks) for name, array in arrays.items()}


def _chunk_index(field: Field, tile: Tile, sizes: Chunks) -> tuple[int, ...]:
    starts = [tile.region[dim].start if dim in tile.region else 0 for dim in field.dims]
    return (0, 0, *(start // size for start, size in zip(starts, sizes[2:], strict=True)))


def _factor(block: np.ndarray) -> tuple[np.ndarray, int]:
    values = np.nan_to_num(block.astype(float), copy=False).reshape(*block.shape[:2], -1)
    return factor_of(values), int(np.isfinite(block[0]).sum())


def _combined(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return combined_about_mean(weights, block.astype(float, copy=False))


def _tile(
    analysis: Any,
    tile: Tile,
    blocks: list[np.ndarray],
    orders: tuple[list[int], ...],
    sites: Any,
    responses: Any,
) -> list[np.ndarray]:
    """NaN, on land, stays NaN: each value is combined only with its own members."""
    turned = [block.transpose(0, 1, *order) for block, order in zip(blocks, orders, strict=True)]
    flat = np.concatenate(
        [each.reshape(*each.shape[:2], -1) for each in turned], axis=2, dtype=float
    )
    parts = np.split(
        analysis(tile, flat, sites, responses),
        np.cumsum([each[0, 0].size for each in turned])[:-1],
        axis=2,
    )
    return [
        part.reshape(each.shape).transpose(np.argsort([0, 1, *order]))
        for part, each, order in zip(parts, turned, orders, strict=True)
    ]
