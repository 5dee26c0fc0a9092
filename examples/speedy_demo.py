"""A twin experiment on SPEEDY, on a local Dask cluster. `make demo` runs it."""

import os
from pathlib import Path

import dask
import pandas as pd
from dask.distributed import Client

import xda

if __name__ == "__main__":
    folder = Path("output/demo")
    folder.mkdir(parents=True, exist_ok=True)
    print("Making the truth. The first time, SPEEDY is compiled and spun up: about 3 minutes.")
    twin = xda.experiments.speedy_twin(errors="correlated", network="stripes", seed=10)

    dask.config.set({"distributed.worker.profile.enabled": False})  # only a dashboard reads it
    workers = min(os.cpu_count() or 1, 4)
    with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        result = twin.background.da.assimilate(
            twin.observations,
            model=twin.model,
            covariance=twin.covariance,
            method=xda.TR4DEnKF(members=20, iterations=5, localization=xda.Localization(km=600)),
            store=folder / "run.zarr",
        )

    errors = {
        "background": twin.error(twin.forecast),
        "analysis": twin.error(result.analysis),
        "share": twin.score(result.analysis),
    }
    table = pd.DataFrame({name: each.to_dataarray().to_series() for name, each in errors.items()})
    print(f"\n{result}\n\nError over the 48-hour window:")
    print(table.to_string(float_format="{:.3g}".format, index_names=False))

    xda.plot.maps(twin, result, "vorticity").savefig(folder / "vorticity.png")
    xda.plot.maps(twin, result, "temperature").savefig(folder / "temperature.png")
    xda.plot.error_by_time(twin, result).savefig(folder / "error_by_time.png")
    xda.plot.convergence(result, twin).savefig(folder / "convergence.png")
    print(f"\nThe store and the figures are in {folder}.")
