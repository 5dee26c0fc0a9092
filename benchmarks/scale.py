"""Memory and time of an EnKF4D analysis of lazy runs, with point observations, into a store.

    python benchmarks/scale.py [memory] [time] [cluster] [--quick]

memory   the peak resident memory of a fresh process on a 5 GB ensemble, for several chunkings
time     the cost of ten times the state, the observations or the window
cluster  a localized analysis of four times the memory that the workers may use

It needs 15 GB in the temporary folder. A warning about a large task graph is an error.
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import xda

MEMBERS, LEVELS, KM = 20, 20, 200
MOST_GIB, MOST_RATIO, LEAST_OVERFLOW = 2, 13, 4
PARTS = ("memory", "time", "cluster")


@dataclass(frozen=True)
class Case:
    columns: int
    times: int = 4
    observations: int = 10_000
    chunks: str = "space"  # or "member", or "both"
    localized: bool = False
    source: str | None = None  # a Zarr store; else Dask's random numbers

    @classmethod
    def of(cls, gigabytes: float, **options) -> "Case":
        return cls(math.ceil(gigabytes * 1e9 / (8 * MEMBERS * cls.times * LEVELS)), **options)


def runs_of(case: Case) -> xr.Dataset:
    """On a grid like a reanalysis's: north first, and longitudes from -180."""
    if case.source:
        return xr.open_zarr(case.source, consolidated=False)
    rows = math.ceil(math.sqrt(case.columns / 2))
    coords = {
        "member": np.arange(MEMBERS),
        "time": np.arange(float(case.times)),
        "level": np.arange(float(LEVELS)),
        "lat": np.linspace(89.5, -89.5, rows),
        "lon": np.linspace(-180, 180, 2 * rows, endpoint=False),
    }
    chunks = {
        "member": (1, -1, -1, -1, -1),
        "space": (-1, -1, -1, max(1, 2**22 // (MEMBERS * case.times * LEVELS * 2 * rows)), -1),
        "both": (5, 1, -1, 128, 256),
    }[case.chunks]
    values = da.random.default_rng(0).random(tuple(map(len, coords.values())), chunks=chunks)
    return xr.Dataset({"t": (tuple(coords), values)}, coords)


def observations_of(case: Case) -> xda.Observations:
    rng, count = np.random.default_rng(1), case.observations
    table = {
        "time": rng.uniform(0, case.times - 1, count),
        "variable": "t",
        "value": rng.random(count),
        "std": 0.3,
        "level": rng.uniform(0, LEVELS - 1, count),
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "lon": rng.uniform(0, 360, count),
    }
    return xda.Observations.from_table(pd.DataFrame(table))


def analyse(case: Case) -> dict[str, float]:
    runs, observations = runs_of(case), observations_of(case)
    method = xda.EnKF4D(localization=xda.Localization(km=KM) if case.localized else None)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        wall, cpu = time.perf_counter(), time.process_time()
        result = runs.da.assimilate(
            observations, method=method, store=Path(folder, "run.zarr"), progress=False
        )
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        before, after = result.history.observation_cost.values
        if not after < before or result.ensemble.sizes != runs.sizes:
            sys.exit(f"the analysis of {case} is wrong")
    return {"gigabytes": runs.t.nbytes / 1e9, "wall": wall, "cpu": cpu}


def peak_gib() -> float:
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def in_fresh_process(task: str, case: Case) -> dict[str, float]:
    command = [sys.executable, __file__, "--child", task, json.dumps(asdict(case))]
    return json.loads(subprocess.check_output(command))


def child(task: str, case: Case) -> dict[str, float]:
    if task == "analyse":
        return analyse(case) | {"peak": peak_gib()}
    encoding = {"t": {"compressors": None}}
    runs_of(replace(case, source=None)).to_zarr(case.source, encoding=encoding, consolidated=False)
    return {}


def memory(gigabytes: float, chunkings: list[str]) -> bool:
    print(f"chunks  source  analysis   size, GB  peak, GiB (target < {MOST_GIB})  seconds")
    peaks = []
    for chunks in chunkings:
        case = Case.of(gigabytes, chunks=chunks)
        with tempfile.TemporaryDirectory() as folder:
            stored = replace(case, source=f"{folder}/runs.zarr")
            in_fresh_process("write", stored)
            for each in (case, stored):
                found = in_fresh_process("analyse", each)
                peaks.append(found["peak"])
                print(
                    f"{chunks:7} {'zarr' if each.source else 'random':7} global    "
                    f"{found['gigabytes']:9.2f} {found['peak']:10.2f} {found['wall']:21.1f}",
                    flush=True,
                )
    return max(peaks) < MOST_GIB


def scaling(gigabytes: float) -> bool:
    print(f"analysis   ten times the  wall time  CPU time (target <= {MOST_RATIO})")
    ratios = []
    for localized in (False, True):
        base = Case.of(gigabytes, localized=localized, observations=20_000)
        analyse(replace(base, columns=200, observations=100))  # imports and compiles
        first = min((analyse(base) for _ in range(2)), key=lambda found: found["cpu"])
        for name, field in {"state": "columns", "observations": "", "window": "times"}.items():
            found = analyse(replace(base, **{field or name: 10 * getattr(base, field or name)}))
            wall, cpu = (found[clock] / first[clock] for clock in ("wall", "cpu"))
            ratios.append(cpu)
            print(
                f"{'localized' if localized else 'global':10} {name:13} {wall:9.1f}x {cpu:8.1f}x"
                f"   ({first['cpu']:.1f} s to {found['cpu']:.1f} s of CPU)",
                flush=True,
            )
    return max(ratios) <= MOST_RATIO


def on_cluster(case: Case, limit: float) -> dict[str, float]:
    """This process is the client and the scheduler."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, memory_limit=int(limit), **options) as local, Client(local) as c:
        workers = set(c.nthreads())
        analyse(replace(case, columns=200, observations=100))  # imports and compiles
        before = sum(c.run(time.process_time).values())
        return analyse(case) | {
            "workers": sum(c.run(time.process_time).values()) - before,
            "lost": len(workers - set(c.nthreads())),
            "peak": max(c.run(peak_gib).values()),
        }


def cluster(gigabytes: float, chunks: str, limit: float) -> bool:
    """A run of a fifth of the size gives the costs per GB, which predict the whole one's."""
    small, found = (
        on_cluster(Case.of(size, chunks=chunks, localized=True), limit)
        for size in (gigabytes / 5, gigabytes)
    )
    size = found["gigabytes"]
    print(
        f"localized, chunks along {chunks}: {size:.2f} GB on 2 workers of {limit / 1e9:.2f} GB, "
        f"{size * 1e9 / (2 * limit):.1f} times their limit (target >= {LEAST_OVERFLOW})\n"
        f"peaks: worker {found['peak']:.2f} GiB, client {peak_gib():.2f} GiB; "
        f"workers lost: {found['lost']}\nseconds                    per GB  predicted  measured"
    )
    for key, name in {"workers": "workers' CPU", "cpu": "client's CPU", "wall": "wall"}.items():
        rate = small[key] / small["gigabytes"]
        print(f"{name:25}{rate:8.1f}{rate * size:11.0f}{found[key]:10.0f}")
    return not found["lost"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {PARTS}; all by default")
    parser.add_argument("--quick", action="store_true", help="a twentieth of the size")
    parser.add_argument("--chunks", choices=["member", "space", "both"], help="only this chunking")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(child(arguments.child[0], Case(**json.loads(arguments.child[1])))))
        sys.exit()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"the parts are {PARTS}, not {sorted(unknown)}")
    size, chunks = 0.25 if arguments.quick else 5, arguments.chunks
    if shutil.disk_usage(tempfile.gettempdir()).free < 3.2e9 * size:
        sys.exit(f"{tempfile.gettempdir()} needs {3.2 * size:.0f} GB free. Set TMPDIR.")
    parts = {
        "cluster": lambda: cluster(size, chunks or "space", 625e6),
        "memory": lambda: memory(size, [chunks] if chunks else ["member", "space", "both"]),
        "time": lambda: scaling(size / 40),
    }
    missed = [name for name in PARTS if name in (arguments.parts or PARTS) and not parts[name]()]
    sys.exit(f"missed the target: {', '.join(missed)}" if missed else 0)
