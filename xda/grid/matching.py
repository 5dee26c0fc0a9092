"""A run and a truth, brought to the same times and the same order of points."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import InputError
from xda.grid.times import as_times, elapsed, like


def matched(
    run: xr.Dataset, truth: xr.Dataset, time: str = "time"
) -> tuple[xr.Dataset, xr.Dataset]:
    """The truth's variables in both, at those of the run's times that the truth has too."""
    for name, variable in truth.data_vars.items():
        if name not in run:
            raise InputError(f"The run lacks {name!r}, which the truth has.")
        if not set(variable.dims) <= {time, *run[name].dims}:
            raise InputError(
                f"{name!r} is on {variable.dims} in the truth, but on {run[name].dims} in the run."
            )
    run, truth = _timed(run, time, "run")[list(truth)], _timed(truth, time, "truth")
    ours = as_times(run[time].values)
    theirs = like(as_times(truth[time].values), ours, "truth")
    offsets, known = elapsed(ours, ours[0]), elapsed(theirs, ours[0])
    order = np.argsort(known)
    rounding = 1e-6 * np.diff(known[order]).min() if len(known) > 1 else 1e-9
    index = pd.Index(known[order]).get_indexer(offsets, method="nearest", tolerance=rounding)
    if (index < 0).all():
        raise InputError(
            f"The run, from {ours[0]} to {ours[-1]}, has none of the times of the truth, from "
            f"{theirs[0]} to {theirs[-1]}."
        )
    run = run.isel({time: index >= 0})
    truth = truth.isel({time: order[index[index >= 0]]}).reset_coords(drop=True)
    for dim in set(truth.dims) - {time}:
        own, other = run.get_index(dim), truth.get_index(dim)
        if not own.equals(other):
            if len(own) != len(other) or not own.isin(other).all():
                raise InputError(f"The run and the truth differ along {dim!r}. Use one grid.")
            truth = truth.isel({dim: other.get_indexer(own)})
    return run, truth.assign_coords({time: run[time].variable})


def _timed(data: xr.Dataset, time: str, what: str) -> xr.Dataset:
    if time not in data.coords:
        raise InputError(f"The {what} has no coordinate {time!r}. Give it one with assign_coords.")
    return data if time in data.dims else data.expand_dims(time)
