"""An ensemble-space analysis of lazy runs ``(member, time, *field.dims)``, as lazy arrays."""

import math
from typing import Any

import dask
import dask.array
import numpy as np

from xda.ensemble.chunks import Chunks, regrouped, reordered
from xda.ensemble.engine import Engine
from xda.ensemble.matrix import Matrix
from xda.grid.layout import Field
from xda.subspace.localization import Taper
from xda.subspace.scales import factor_of, modes_of
from xda.subspace.tiles import Tile, tile_order
from xda.subspace.update import LocalUpdate, Tiling, combined_about_mean
from xda.subspace.weights import Solver

_VALUES_PER_CHUNK = 2**22


def member_chunks(shape: tuple[int, ...], own: tuple[int, ...] | None = None) -> Chunks:
    """Chunks with all the members, that divide those of the sizes ``own``."""
    sizes = [shape[0], *(own or shape)[1:]]
    for axis in range(1, len(sizes)):
        parts = math.ceil(math.prod(sizes) / _VALUES_PER_CHUNK)
        sizes[axis] = math.ceil(sizes[axis] / parts)
    return tuple(sizes)


def tile_chunks(tiling: Tiling, field: Field, shape: tuple[int, ...]) -> Chunks:
    region = next(tile.region for tile in tiling.tiles if field.name in tile.variables)
    sizes = zip(field.dims, field.shape, strict=True)
    return (*shape[:2], *(region[dim].stop if dim in region else size for dim, size in sizes))


def gathered(array: Any, field: Field, tiling: Tiling | None, engine: Engine) -> Any:
    """Runs in the chunks that an update works on: for tiles, in the canonical order too."""
    if tiling is None:
        return regrouped(array, member_chunks(array.shape, array.chunksize), engine)
    for axis, dim in enumerate(field.dims, 2):
        array = reordered(array, axis, tiling.space.layout.axes[dim].order)
    return regrouped(array, tile_chunks(tiling, field, array.shape), engine)


def lazy_modes(arrays: list[Any], energy: float) -> np.ndarray:
    """The leading modes, with each variable in units of its own spread."""
    lazy = [
        [dask.delayed(_factor)(block) for block in each.to_delayed().ravel()] for each in arrays
    ]
    factors = []
    for parts in dask.compute(*lazy):
        factor = np.concatenate([factor for factor, _ in parts])
        spread = np.linalg.norm(factor) / math.sqrt(sum(count for _, count in parts))
        factors.append(factor / (spread or 1))
    return modes_of(factors, energy)


def globally(array: Any, weights: np.ndarray, engine: Engine) -> Any:
    handle = engine.lazy(engine.put([weights])[0])
    return array.map_blocks(_combined, handle, meta=array._meta.astype(float))


def locally(
    arrays: dict[str, Any], update: LocalUpdate, solver: Solver, responses: Matrix
) -> dict[str, Any]:
    """One task for each tile, with all its variables and times: they share its weights."""
    tiling = update.tiling
    engine, layout = tiling.engine, tiling.space.layout
    members = len(next(iter(arrays.values())))
    analysis = engine.lazy(engine.put([update.analysis(solver, members, Taper(), True)])[0])
    sites = update.in_halos(list(map(engine.lazy, update.sites)))
    halos = update.in_halos(list(map(engine.lazy, responses.blocks)))
    sources = {name: array.to_delayed() for name, array in arrays.items()}
    results = {name: np.empty(blocks.shape, object) for name, blocks in sources.items()}
    for tile, handle, near, halo in zip(tiling.tiles, tiling.handles, sites, halos, strict=True):
        fields = [layout.fields[name] for name in tile.variables]
        places = [_chunk_index(field, tile, arrays[field.name].chunksize) for field in fields]
        blocks = [sources[field.name][at] for field, at in zip(fields, places, strict=True)]
        orders = [
            [field.dims.index(dim) + 2 for dim in tile_order(field, tile)] for field in fields
        ]
        done = dask.delayed(_tile)(analysis, engine.lazy(handle), blocks, orders, near, halo)
        for index, (field, at) in enumerate(zip(fields, places, strict=True)):
            shape = [sizes[i] for sizes, i in zip(arrays[field.name].chunks, at, strict=True)]
            results[field.name][at] = dask.array.from_delayed(done[index], shape, float)
    analysed = {}
    for name, blocks in results.items():
        array = dask.array.block(blocks.tolist())
        for axis, dim in enumerate(layout.fields[name].dims, 2):
            if (order := layout.axes[dim].order) is not None:
                array = reordered(array, axis, np.argsort(order))
        analysed[name] = array
    return analysed


def _chunk_index(field: Field, tile: Tile, sizes: tuple[int, ...]) -> tuple[int, ...]:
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
    orders: list[list[int]],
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
