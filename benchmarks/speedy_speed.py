"""SPEEDY jobs against their model runs alone, and on two workers against one. Linux, 2 idle cores.

"Alone" replays a job's batches of runs on the same workers, and discards their output. Each worker
is held to a core of its own; with one worker, the client and the scheduler share that core.
"""

import argparse
import os
import tempfile
import time
from typing import Any
from unittest import mock

import dask
import numpy as np
import psutil
import xarray as xr
from dask.distributed import Client

import xda
from xda.ensemble.matrix import Matrix
from xda.ensemble.runs import Launcher

LOCAL = xda.Localization(km=600)
JOBS = {
    "main job": xda.TR4DEnKF(members=20, iterations=5, localization=LOCAL),
    "EnKF4D": xda.EnKF4D(members=40),
}


def hold_to(cores: list[int]) -> None:
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, cores)


def discard(state: xr.Dataset, times: np.ndarray) -> None:
    xda.models.Speedy()(state, times)


def timed(twin: Any, method: Any) -> tuple[float, list[tuple[int, np.ndarray]], xr.Dataset]:
    """The job's seconds, its batches of runs, and its analysis."""
    batches, launch = [], Launcher.run

    def recorded(launcher: Launcher, window: Any, states: Any, *more: Any, **options: Any) -> Any:
        batches.append((states.count if isinstance(states, Matrix) else len(states), window.times))
        return launch(launcher, window, states, *more, **options)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Launcher, "run", recorded):
        started = time.perf_counter()
        result = twin.background.da.assimilate(
            twin.observations,
            model=twin.model,
            covariance=twin.covariance,
            method=method,
            store=folder,
            progress=False,
        )
        return time.perf_counter() - started, batches, result.analysis.compute()


def alone(client: Client, state: xr.Dataset, batches: list[tuple[int, np.ndarray]]) -> float:
    (handle,) = client.scatter([state], broadcast=True)
    started = time.perf_counter()
    for count, times in batches:
        client.gather(client.map(discard, [handle] * count, times=times, pure=False))
    return time.perf_counter() - started


def warm_up(background: xr.Dataset) -> None:
    """Load the model and the compiled kernels, as any job but a process's first finds them."""
    discard(background, background["time"].values + np.arange(2) * np.timedelta64(3, "h"))
    state = xda.models.Lorenz96().spin_up()
    members = state + xr.DataArray(np.eye(5, 40), dims=["member", "site"])
    observations = xda.Observations.from_grid(state, std=1.0)
    method = xda.EnKF(localization=xda.Localization(lengths={"site": 2}))
    with dask.config.set(scheduler="synchronous"):
        members.da.assimilate(observations, method=method, progress=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a 6-hour window")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 1])
    parser.add_argument("--jobs", nargs="+", choices=list(JOBS), default=list(JOBS))
    arguments = parser.parse_args()
    twin = xda.experiments.speedy_twin(hours=6 if arguments.quick else 48, seed=14)
    cores, seconds, analyses = sorted(os.sched_getaffinity(0)), {}, {}
    for workers in arguments.workers:
        hold_to(cores[:workers])
        with Client(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client:
            client.run(warm_up, twin.background)
            for address, core in zip(client.nthreads(), cores, strict=False):
                client.run(hold_to, [core], workers=[address])
            for name in arguments.jobs:
                seconds[name, workers], batches, analyses[name, workers] = timed(twin, JOBS[name])
                line = f"{name}, {workers} worker(s): {seconds[name, workers]:.1f} s"
                if name == "main job":
                    runs = alone(client, twin.background, batches)
                    ratio = seconds[name, workers] / runs
                    line += f", runs alone {runs:.1f} s, ratio {ratio:.2f} (target 1.3)"
                print(line, flush=True)
    for name, target in zip(JOBS, (1.4, 1.7), strict=True):
        if (name, 1) in seconds and (name, 2) in seconds:
            same = analyses[name, 1].identical(analyses[name, 2])
            ratio = seconds[name, 1] / seconds[name, 2]
            print(f"{name}: speed-up {ratio:.2f} (target {target}), identical: {same}")
