"""Every method starts from the same ensemble, so its runs are made once and kept on disk."""

import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr


class SharedRuns:
    """SPEEDY, with its ``first`` calls cached. It adds up what the cached ones cost to make."""

    def __init__(self, model: Callable[..., xr.Dataset], folder: Path, first: int) -> None:
        self.model, self.folder, self.left, self.seconds_saved = model, folder, first, 0.0
        folder.mkdir(exist_ok=True)

    def __call__(self, state: xr.Dataset, times: np.ndarray) -> xr.Dataset:
        self.left -= 1
        if self.left < 0:
            return self.model(state, times)
        seen = [times, *(each.values.astype("f4") for each in state.values())]  # as SPEEDY does
        path = (
            self.folder
            / f"{hashlib.sha256(b''.join(map(np.ndarray.tobytes, seen))).hexdigest()}.nc"
        )
        if path.exists():
            run = xr.load_dataset(path)
            self.seconds_saved += run.attrs["seconds"]
            return run
        started = time.process_time()
        run = self.model(state, times)
        partial = path.with_suffix(f".{os.getpid()}")
        run.astype("f4").assign_attrs(seconds=time.process_time() - started).to_netcdf(partial)
        partial.replace(path)
        return run
