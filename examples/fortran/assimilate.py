"""Compile a Fortran model and assimilate with it: ``python examples/fortran/assimilate.py``.

Needs gfortran and NetCDF-Fortran (on Debian: ``apt install gfortran libnetcdff-dev``).
"""

import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xda


def compile_model(folder: Path) -> xda.models.External:
    source, program = Path(__file__).with_name("lorenz96.f90"), folder / "lorenz96"
    flags = shlex.split(subprocess.check_output(["nf-config", "--fflags", "--flibs"], text=True))
    subprocess.run(["gfortran", "-O2", source, "-o", program, *flags], check=True)
    return xda.models.External(
        [program, "{input}", "{output}", "{offsets}"], time_step=0.05, timeout=60
    )


def twin_experiment(model: xda.models.External) -> tuple[float, float]:
    """The root-mean-square errors of the background and the analysis at the window's start."""
    rng = np.random.default_rng(0)
    noise = xr.Dataset({"x": ("site", rng.normal(size=12))})
    noise = noise.assign_coords(site=("site", np.arange(12), {"period": 12}))
    start = model(noise, [-20.0, 0.0]).isel(time=-1)
    truth = model(start, [0.0, 0.1, 0.2])
    background = start + 0.5 * rng.normal(size=12)
    observed = truth + 0.1 * rng.normal(size=truth.x.shape)

    result = background.da.assimilate(
        xda.Observations.from_grid(observed, std=0.1),
        model=model,
        covariance=xda.DiagonalCovariance(0.5),
        method=xda.TR4DEnKF(members=14, iterations=2),
    )

    def error(state: xr.Dataset) -> float:
        return float(np.sqrt(((state.x - start.x) ** 2).mean()))

    return error(background), error(result.analysis.isel(time=0))


if __name__ == "__main__":
    if not (shutil.which("gfortran") and shutil.which("nf-config")):
        sys.exit("This example needs gfortran and nf-config: apt install gfortran libnetcdff-dev")
    with tempfile.TemporaryDirectory() as folder:
        before, after = twin_experiment(compile_model(Path(folder)))
    print(f"Error of the background: {before:.3f}\nError of the analysis:   {after:.3f}")
