"""Sets up a job that runs a model: its first state, its timeline and its workers."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.covariance import EnsembleCovariance, bind
from xda.drivers.job import Job
from xda.ensemble.engine import Engine
from xda.ensemble.matrix import Matrix
from xda.ensemble.runner import Runner
from xda.ensemble.runs import Launcher
from xda.ensemble.scan import uneven_mask
from xda.ensemble.timeline import Timeline
from xda.errors import InputError
from xda.grid.layout import Layout
from xda.grid.times import duration
from xda.subspace.automatic import Automatic
from xda.subspace.draws import Sampler
from xda.subspace.problem import Setup
from xda.subspace.scales import spread_of
from xda.subspace.update import GlobalUpdate, Tiling

_VALUES_PER_TASK = 2**20


@dataclass(frozen=True)
class Start:
    setup: Setup
    background: np.ndarray
    sampler: Sampler | None
    ensemble: Matrix | None
    digest: str  # of the state's values
    interval: float | None  # between cycles


def start_of(job: Job, engine: Engine, on_runs: Callable[[int], None], window: Any = None) -> Start:
    assert job.model is not None
    layout, localization = job.layout, job.method.localization
    tiling, automatic = None, None
    if isinstance(localization, str):
        automatic = Automatic(engine, layout, job.members)
        tiling = automatic.tiling(automatic.first)
    elif localization is not None:
        tiling = Tiling(engine, layout, localization, job.members)
    partition = (tiling or GlobalUpdate(engine, layout.size, job.members)).partition
    partition.role = "state"
    ensemble = None
    if "member" in job.data.dims:
        batches = member_vectors(job.data, layout, engine)
        digests = engine.get(engine.map(_digest, batches))
        ensemble = Matrix.from_rows(partition, batches, job.members)
        background = ensemble.mean()
        if job.covariance is None and not spread_of(ensemble.centred()).any():
            raise InputError("All the members are the same. Perturb them, or give covariance=.")
    else:
        background = layout.flatten(job.first)
        digests = [_digest(background)]
    sampler = None
    if job.covariance is not None:
        bound = bind(job.covariance, layout, job.frozen)
        if isinstance(job.covariance, EnsembleCovariance):
            _ = bound.std  # reads the ensemble, and so finds its faults before the model runs
        sampler = Sampler(bound, partition)
    located = job.locate(background)
    first = (located.time if job.times is None else job.times)[0]
    step = getattr(job.model, "time_step", None)
    step = None if step is None else duration(step, first, "The model's time_step")
    interval = None if window is None else duration(window, first, "window")
    if (
        interval
        and step
        and (abs(interval / step - round(interval / step)) > 1e-6 or interval < step / 2)
    ):
        raise InputError(f"window is {window!r}, which is no multiple of the model's time_step.")
    setup = Setup(
        engine=engine,
        layout=layout,
        timeline=Timeline.for_model(first, located, step, interval),
        launcher=Launcher(engine, Runner(job.model, layout, job.bounds), on_runs),
        partition=partition,
        tiling=tiling,
        automatic=automatic,
        bounds=job.bounds,
        free=job.free(),
        members=job.members,
        seed=job.seed,
        background_check=job.background_check,
    )
    digest = hashlib.sha256("".join(digests).encode()).hexdigest()
    return Start(setup, background, sampler, ensemble, digest, interval)


def member_vectors(data: xr.Dataset, layout: Layout, engine: Engine) -> list[Any]:
    """Batches of the members' vectors, read by the workers."""
    data, length = data[list(layout.fields)], max(1, _VALUES_PER_TASK // layout.size)
    batches = [
        data.isel(member=slice(first, first + length))
        for first in range(0, data.sizes["member"], length)
    ]
    if any(each.chunks is not None for each in data.data_vars.values()):
        handles = engine.compute([dask.delayed(xr.Dataset.copy)(batch) for batch in batches])
    else:
        handles = engine.put(batches)
    return engine.map(partial(_vectors, layout), handles)


def _vectors(layout: Layout, members: xr.Dataset) -> np.ndarray:
    members = members.compute()
    for name, field in layout.fields.items():
        if "member" not in members[name].dims:
            members[name] = members[name].expand_dims(member=members.sizes["member"])
        values = layout.canonical(members.variables[name], ("member", *field.dims))
        if (np.isfinite(values) != (True if field.valid is None else field.valid)).any():
            raise uneven_mask(name)
    return layout.flatten(members, ("member",))


def _digest(vectors: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(vectors).data).hexdigest()
