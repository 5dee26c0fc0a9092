"""Time one localized analysis against DAPPER's LETKF and a localized ES-MDA.

    python benchmarks/letkf.py --peer-python PYTHON_WITH_DAPPER --esmda-python PYTHON_WITH_IES

The state is a periodic square of side --size, and one point in 16 is observed. Each side goes from
the members in memory to the analysed members in memory, and may use every core. The LETKFs solve at
every point with the same taper. ES-MDA, of iterative_ensemble_smoother, makes one step with that
taper on its gain, which is another analysis: compare it by its error.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from lorenz import peer

import xda

HALF_WIDTH, STD, SPACING, TARGET = 10.0, 0.5, 4, 10


def problem(size, members):
    """Smooth random fields: the truth, and the members."""
    rng = np.random.default_rng(0)
    squares = np.fft.fftfreq(size)[:, None] ** 2 + np.fft.rfftfreq(size) ** 2
    noise = np.fft.rfft2(rng.standard_normal((members + 1, size, size)))
    fields = np.fft.irfft2(noise * np.exp(-squares * (np.pi * HALF_WIDTH / 2) ** 2), (size, size))
    fields = fields.reshape(members + 1, -1) / fields.std()
    where = np.sort(rng.choice(size**2, size**2 // SPACING**2, replace=False))
    values = fields[0, where] + STD * rng.standard_normal(len(where))
    return fields[0], {"members": fields[1:], "where": where, "values": values}


def by_xda(size, members, where, values):
    coords = {dim: (dim, np.arange(size), {"period": size}) for dim in "yx"} | {"time": [0.0]}
    observed = np.full(size**2, np.nan)
    observed[where] = values
    runs = xr.Dataset({"q": (("member", "time", "y", "x"), members.reshape(-1, 1, size, size))})
    grid = xr.Dataset({"q": (("time", "y", "x"), observed.reshape(1, size, size))}, coords)
    result = runs.assign_coords(coords).da.assimilate(
        xda.Observations.from_grid(grid, std=STD),
        method=xda.EnKF4D(localization=xda.Localization(lengths=dict.fromkeys("yx", HALF_WIDTH))),
        progress=False,
    )
    return result.ensemble.q.values.reshape(members.shape)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-python", help="a Python that has dapper")
    parser.add_argument("--esmda-python", help="a Python that has iterative_ensemble_smoother")
    parser.add_argument("--size", type=int, default=256, help="points along a side")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for the peers")
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--quick", action="store_true", help="a side of 48")
    options = parser.parse_args()
    size = 48 if options.quick else options.size
    by_xda(16, **problem(16, options.members)[1])  # loads the compiled code
    truth, given = problem(size, options.members)
    cpu, wall = time.process_time(), time.perf_counter()
    ours = by_xda(size, **given)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall

    def error(members):
        return np.sqrt(np.mean((members.mean(axis=0) - truth) ** 2))

    print(f"{size**2:,} values, {len(given['where']):,} observations, {options.members} members")
    print(f"The background's error is {error(given['members']):.3f}.")
    print("          error    CPU s   wall s  CPU / ours  wall / ours  difference")
    print(f"xda     {error(ours):>7.3f}{cpu:>9.2f}{wall:>9.2f}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "given.npz"), **given, size=size, std=STD, half_width=HALF_WIDTH)
        for name, python in {"DAPPER": options.peer_python, "ES-MDA": options.esmda_python}.items():
            if python:
                cost = peer(python, "letkf_peers.py", folder, name, threads=options.threads)
                theirs = np.load(Path(folder, "analysed.npy"))
                print(
                    f"{name:<8}{error(theirs):>7.3f}{cost['cpu']:>9.2f}{cost['wall']:>9.2f}"
                    f"{cost['cpu'] / cpu:>12.1f}{cost['wall'] / wall:>13.1f}"
                    f"{np.abs(theirs - ours).max():>12.1e}",
                    flush=True,
                )
    print(f"Target: DAPPER's wall time at least {TARGET} times ours, with a difference under 1e-8.")


if __name__ == "__main__":
    main()
