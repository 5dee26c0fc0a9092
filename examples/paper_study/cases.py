"""The cases of the study, and how one is run."""

import functools
import time
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from shared_runs import SharedRuns

import xda
from xda.experiments import Twin, speedy_twin

METHODS = ["POD", "ISM", "TR scaled", "TR printed", "TR default", "TR localized"]


class Case(NamedTuple):
    errors: str
    method: str
    anomalies: int  # the paper's N: the ensemble has one member more
    hours: int

    def path(self, folder: Path) -> Path:
        return folder / f"{self.errors}-{self.method}-{self.anomalies}-{self.hours}h.nc".replace(
            " ", "_"
        )


def cases(quick: bool) -> list[Case]:
    if quick:
        return [Case("low_rank", method, 4, 6) for method in METHODS]
    kinds = [("white", 20), ("correlated", 20), *(("low_rank", n) for n in (10, 20, 40, 80))]
    return [Case(errors, method, n, 48) for errors, n in kinds for method in METHODS]


@functools.lru_cache(1)
def twin_of(errors: str, hours: int) -> Twin:
    return speedy_twin(errors=errors, network="stripes", hours=hours, seed=100)  # type: ignore[arg-type]


def method_of(case: Case, twin: Twin) -> xda.methods.Method:
    members = case.anomalies + 1
    size = sum(variable.size for variable in twin.background.data_vars.values())
    root_of_trace = 0.05 * np.sqrt(size)  # of B, in layers' standard deviations
    return {
        "POD": xda.POD4DEnKF(members=members),
        "ISM": xda.ISM(members=members),
        "TR printed": xda.TR4DEnKF.published(members=members),
        "TR scaled": xda.TR4DEnKF.published(
            members=members, initial_radius=root_of_trace, max_radius=root_of_trace
        ),
        "TR default": xda.TR4DEnKF(members=members),
        "TR localized": xda.TR4DEnKF(members=members, localization=xda.Localization(km=600)),
    }[case.method]


def run(case: Case, folder: Path) -> xr.Dataset:
    """Assimilate on one core, and keep the errors, the time and the first surface fields."""
    twin = twin_of(case.errors, case.hours)
    model = SharedRuns(twin.model, folder / "runs", first=case.anomalies + 5)
    started = time.process_time()
    with dask.config.set(scheduler="synchronous"):
        result = twin.background.da.assimilate(
            twin.observations, model=model, covariance=twin.covariance, method=method_of(case, twin)
        )
    seconds = time.process_time() - started + model.seconds_saved
    times, last = twin.truth["time"].values, result.history.sizes["iteration"] - 1
    errors = [twin.error(twin.forecast, by_time=True)]
    for iteration in range(1, last + 1):
        if not result.history["accepted"][iteration]:
            errors.append(errors[-1])
            continue
        state = result.iterates.isel(iteration=iteration, drop=True).assign_coords(time=times[0])
        trajectory = result.analysis if iteration == last else twin.model(state, times)
        errors.append(twin.error(trajectory, by_time=True))
    surface = result.analysis[["vorticity", "temperature"]].isel(time=0, level=-1, drop=True)
    error = xr.concat(errors, "iteration").to_dataarray("variable")
    return result.history.assign(surface).assign(error=error, seconds=seconds)
