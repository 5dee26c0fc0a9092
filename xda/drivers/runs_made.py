"""One analysis of runs that were already made, chunk by chunk."""

from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from xda.drivers.checkpoint import recorder_of
from xda.drivers.groups import Labeller, with_checked
from xda.drivers.job import Job
from xda.drivers.progress import Progress
from xda.drivers.start import member_vectors
from xda.ensemble.chunks import FITS_IN_MEMORY, Tasks, as_lazy, block_of
from xda.ensemble.engine import Engine
from xda.ensemble.matrix import Matrix
from xda.ensemble.scan import Scan
from xda.ensemble.timeline import Timeline, Window
from xda.errors import InputError
from xda.methods import ISM, EnKF, EnKF4D, POD4DEnKF
from xda.observations import Located
from xda.result import Result
from xda.subspace import lazy_update, weights
from xda.subspace.automatic import Automatic
from xda.subspace.localization import Localization
from xda.subspace.responses import Fit
from xda.subspace.update import GlobalUpdate, LocalUpdate, Tiling, combined_about_mean

Arrays = dict[str, Any]  # lazy, and each (member, time, *field.dims)


def analyse_runs(job: Job, engine: Engine, progress: Progress) -> Result:
    method, layout, times = job.method, job.layout, job.times
    assert times is not None
    if isinstance(method, ISM) or not isinstance(method, EnKF | EnKF4D):
        raise InputError(
            f"{type(method).__name__} has to run the model, so it cannot analyse runs already "
            "made. Use EnKF4D, POD4DEnKF or EnKF, or give model= and one time of the ensemble."
        )
    timeline = _timeline(job)
    located, window = timeline.located, timeline.window(0, len(times) - 1)
    localization, half_widths = _localization(job, engine, located, window)
    tiling = None
    if localization is not None:
        cut = partial(lazy_update.tiles_for, job.data)
        tiling = Tiling(engine, layout, localization, job.members, cut)
    arrays = _arrays(job, tiling, engine)
    update = (
        GlobalUpdate(engine, window.size, job.members)
        if tiling is None
        else tiling.update(located, window.rows)
    )

    progress.say(f"observing {job.members} members at {window.size:,} observations")
    scan = Scan(arrays, layout, engine)
    checksum, *batches = engine.compute(
        [scan.checksum(digest=job.store is not None), *scan.observed(window)]
    )
    with recorder_of(job, job.settings(), engine.get([checksum])[0]) as recorder:
        if recorder.last() is not None:
            return recorder.result()
        observed = Matrix.from_rows(update.partition, batches, job.members)
        del batches
        fit = Fit(located.value, located.std, job.background_check)
        runs = _gathered(job, arrays, tiling, engine)
        members = _analysed(job, runs, update, observed, fit)
        label = Labeller(job, located)
        groups = _groups(job, label, runs, members, fit, window, engine)
        chosen = {name: np.full(2, value) for name, value in half_widths.items()}
        groups["history"].update(label.history(chosen, iteration=np.arange(2)))
        small = sum(array.nbytes for array in arrays.values()) <= FITS_IN_MEMORY
        if small and not recorder.durable:
            groups = dict(zip(groups, dask.compute(*groups.values()), strict=True))
        progress.say("writing the analysis" if recorder.durable else "the analysis is ready")
        recorder.commit({}, groups, {}, {"iteration": 1, "stop": "solved"})
        return recorder.result()


def _localization(
    job: Job, engine: Engine, located: Located, window: Window
) -> tuple[Localization | None, dict[str, float]]:
    """The caller's; or one chosen from the members at the first time, with its half-widths."""
    if not isinstance(job.method.localization, str):
        return job.method.localization, {}
    automatic = Automatic(engine, job.layout, job.members)
    batches = member_vectors(job.data.isel(time=0), job.layout, engine)
    members = Matrix.from_rows(automatic.tiling(automatic.first).partition, batches, job.members)
    rungs = automatic.choose(members, located, window, np.random.default_rng(job.seed), {})
    return automatic.ladder.localization(rungs), automatic.ladder.half_widths(rungs)


def _arrays(job: Job, tiling: Tiling | None, engine: Engine) -> Arrays:
    arrays, leading = {}, {dim: job.data.sizes[dim] for dim in ("member", "time")}
    for name, field in job.layout.fields.items():
        sizes = leading | dict(zip(field.dims, field.shape, strict=True))
        shape = tuple(sizes.values())
        chunks = lazy_update.member_chunks(shape)
        if tiling is not None:
            chunks = lazy_update.tile_chunks(tiling, field, shape)
        variable = job.data.variables[name].to_base_variable()
        array = as_lazy(variable, dict(zip(sizes, chunks, strict=True)), engine)
        arrays[name] = dask.array.broadcast_to(array, shape)
    return arrays


def _timeline(job: Job) -> Timeline:
    """The observations within the runs' times."""
    times = job.times
    assert times is not None
    located = job.locate(job.layout.flatten(job.first))
    timeline = Timeline(times, located)
    inside = (timeline.observed >= 0) & (timeline.observed <= timeline.offsets[-1])
    if not inside.any():
        raise InputError(
            f"There are no observations in the window, from {times[0]} to {times[-1]}: all are "
            f"before or after it, from {located.time[0]} to {located.time[-1]}."
        )
    return timeline if inside.all() else Timeline(times, located.only(inside, "outside the window"))


def _gathered(job: Job, arrays: Arrays, tiling: Tiling | None, engine: Engine) -> Arrays:
    """Frozen variables too: the result's chunks are then alike, and each is read once."""
    return {
        name: lazy_update.gathered(arrays[name], field, tiling, engine)
        for name, field in job.layout.fields.items()
    }


def _analysed(
    job: Job, runs: Arrays, update: GlobalUpdate | LocalUpdate, observed: Matrix, fit: Fit
) -> Arrays:
    method, engine, count = job.method, observed.partition.engine, job.members
    ranks, errors = map(np.random.default_rng, np.random.SeedSequence(job.seed).spawn(2))
    inflation = float(method.inflation)
    if inflation != 1:
        observed = observed.map(partial(combined_about_mean, inflation * np.eye(count)))
    fit.describe(observed, ranks)
    if not fit.prior[1].any():
        raise InputError("All the members are the same where they are observed. Perturb them.")
    if isinstance(method, EnKF4D):
        modes = None
        if isinstance(method, POD4DEnKF):
            free = [array for name, array in runs.items() if name not in job.frozen]
            modes = lazy_update.lazy_modes(free, method.energy)
        solver, responses = method._members(modes), fit.responses(observed)
    else:
        solver, responses = weights.perturbed, fit.perturbed_responses(observed, errors)
    solver = partial(_inflated, inflation, solver)
    if isinstance(update, LocalUpdate):
        members = lazy_update.locally(runs, update, solver, responses)
    else:
        mixture = update.weights(solver, responses, count)
        members = {
            name: lazy_update.globally(array, mixture, engine) for name, array in runs.items()
        }
    return members | {name: runs[name].astype(float) for name in job.frozen}


def _groups(
    job: Job,
    label: Labeller,
    prior: Arrays,
    members: Arrays,
    fit: Fit,
    window: Window,
    engine: Engine,
) -> dict[str, xr.Dataset]:
    def bounded(arrays: Arrays) -> Arrays:
        limits = job.bounds.limits
        return arrays | {name: arrays[name].clip(*limits[name]) for name in limits}

    analysis = bounded({name: array.mean(axis=0, keepdims=True) for name, array in members.items()})
    starts = bounded({name: array[:, 0].mean(axis=0, dtype=float) for name, array in prior.items()})
    iterates = {name: dask.array.stack([starts[name], analysis[name][0, 0]]) for name in prior}
    (batch,) = Scan(analysis, job.layout, engine).observed(window)
    observed = dask.array.from_delayed(batch, (1, window.size), float)
    costs = Tasks("costs", [observed])
    costs.add(_costs, *engine.put([fit]), block_of(observed, (0, 0)), at=(0, 0))
    cost, observation_cost = costs.array(((2,), (2,)))
    history = {
        "cost": cost,
        "observation_cost": observation_cost,
        **dict.fromkeys(["rho", "radius"], np.full(2, np.nan)),
        "accepted": np.ones(2, bool),
        "model_runs": np.zeros(2),
        "failed_runs": np.zeros(2, int),
    }
    return {
        "analysis": label.runs({name: array[0] for name, array in analysis.items()}, "time"),
        "ensemble": label.runs(bounded(members), "member", "time"),
        "iterates": label.at(
            window.times[0], label.runs(iterates, "iteration").assign_coords(iteration=[0, 1])
        ),
        "history": label.history(history, iteration=np.arange(2)),
        "observations": label.observations(),
        "fit": label.fit(fit.prior[0], observed[0], fit.prior, fit.weight),
        "unused": label.unused(
            with_checked(label.located.unused, label.located.row[fit.weight == 0])
        ),
    }


def _inflated(
    factor: float, solver: weights.Solver, grams: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    return solver(grams, sides) if factor == 1 else factor * solver(grams, sides)


def _costs(fit: Fit, observed: np.ndarray) -> np.ndarray:
    before = fit.cost(fit.prior[0])
    return np.array([[before, fit.linear_cost(observed[0])], [before, fit.cost(observed[0])]])
