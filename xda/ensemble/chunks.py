"""Runs that were already made, as lazy arrays that are never whole in memory."""

import itertools
import math
import shutil
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from xda.ensemble.engine import Engine

FITS_IN_MEMORY = 2**28  # bytes
Chunks = tuple[int, ...]


def as_lazy(variable: xr.Variable, chunks: Chunks, engine: Engine) -> Any:
    """``variable`` as a Dask array: in its own chunks, or else in ``chunks``."""
    if variable.chunks is not None:
        return variable.data
    if variable.nbytes > FITS_IN_MEMORY and not variable._in_memory:
        sizes = dict(zip(variable.dims, chunks, strict=True))
        return variable.chunk(sizes, name=f"runs-{uuid.uuid4().hex}").data
    values = variable.values
    cuts = [_slices(sizes) for sizes in dask.array.core.normalize_chunks(chunks, values.shape)]
    blocks = np.empty([len(each) for each in cuts], object)
    for index, region in zip(np.ndindex(blocks.shape), itertools.product(*cuts), strict=True):
        block = engine.lazy(engine.put([values[region]])[0])
        blocks[index] = dask.array.from_delayed(block, values[region].shape, values.dtype)
    return dask.array.block(blocks.tolist())


def regrouped(array: Any, chunks: Chunks, engine: Engine) -> Any:
    """``array`` in other chunks, by way of temporary files if they would not fit in memory.

    A cluster needs none: its workers spill, and exchange the pieces on disk.
    """
    together = math.prod(max(*own, new) for own, new in zip(array.chunks, chunks, strict=True))
    if engine.remote or together * array.itemsize <= FITS_IN_MEMORY // 2:
        return array.rechunk(chunks)
    return dask.array.from_array(_Staged(array), chunks, name=False, meta=array._meta, fancy=False)


def reordered(array: Any, axis: int, order: np.ndarray | None) -> Any:
    """``array.take(order, axis)``, by slices where it is a flip or a roll."""
    if order is None:
        return array
    before = (slice(None),) * axis
    runs = np.split(order, np.flatnonzero(np.abs(np.diff(order)) != 1) + 1)
    if len(runs) > 4:
        return array[(*before, order)]
    parts = []
    for run in runs:
        part = array[(*before, slice(int(run.min()), int(run.max()) + 1))]
        parts.append(part if run[0] <= run[-1] else part[(*before, slice(None, None, -1))])
    return dask.array.concatenate(parts, axis)


def _slices(sizes: tuple[int, ...]) -> list[slice]:
    edges = [0, *itertools.accumulate(sizes)]
    return list(map(slice, edges, edges[1:]))


class _Staged:
    """An array whose chunks are files in the temporary folder, until nothing refers to it."""

    def __init__(self, array: Any) -> None:
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.cuts = [_slices(sizes) for sizes in array.chunks]
        self.folder = Path(tempfile.mkdtemp(prefix="xda-"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        blocks = array.to_delayed()
        dask.compute(
            *(dask.delayed(np.save)(self._path(at), blocks[at]) for at in np.ndindex(blocks.shape))
        )

    def _path(self, index: tuple[int, ...]) -> Path:
        return self.folder / f"{'-'.join(map(str, index))}.npy"

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        picked = [np.arange(size)[each] for each, size in zip(key, self.shape, strict=True)]
        spans = [(int(each.min()), int(each.max()) + 1) if each.size else (0, 0) for each in picked]
        box = np.empty([high - low for low, high in spans], self.dtype)
        overlaps = [
            [
                (i, cut.start, max(cut.start, low), min(cut.stop, high))
                for i, cut in enumerate(cuts)
                if cut.start < high and low < cut.stop
            ]
            for cuts, (low, high) in zip(self.cuts, spans, strict=True)
        ]
        for parts in itertools.product(*overlaps):
            chunk = np.load(self._path(tuple(part[0] for part in parts)), mmap_mode="r")
            target = [
                slice(a - low, b - low) for (_, _, a, b), (low, _) in zip(parts, spans, strict=True)
            ]
            box[tuple(target)] = chunk[
                tuple(slice(a - start, b - start) for _, start, a, b in parts)
            ]
        return box[
            tuple(slice(None, None, each.step) if isinstance(each, slice) else 0 for each in key)
        ]
