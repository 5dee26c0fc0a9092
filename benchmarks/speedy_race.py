"""Error against wall time on the SPEEDY twin experiment: the default method, and adjoint 4D-Var.

    taskset -c 0 python benchmarks/speedy_race.py [--networks ...] [--sides ...]

Hold it to one core, since the adjoint cannot use a second. Compiling is left out of both times.
Each side is saved as it ends, and the figure shows all that are in the folder.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from adjoint import FourDVar, stacked
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from speedy_speed import JOBS, warm_up

import xda

STAGES = {  # hours of the window, and gradients: the best schedules on seed 0
    "stripes": [(6, 30), (12, 90)],
    "halves": [(6, 50), (12, 100)],
}
SCORED = 10  # of the adjoint's iterates


def derivative_free(twin, network):
    """The seconds until each iterate was known, and the iterates."""
    ends = []

    def model(state, times):
        run = twin.model(state, times)
        ends.append(((times[-1] - times[0]) / np.timedelta64(48, "h"), time.perf_counter()))
        return run

    warm_up(twin.background)
    started = time.perf_counter()
    result = twin.background.da.assimilate(
        twin.observations,
        model=model,
        covariance=twin.covariance,
        method=JOBS["main job"],
        progress=False,
    )
    windows, clock = np.transpose(ends)
    last = np.searchsorted(windows.cumsum(), result.history.model_runs.values[1:] - 1e-6)
    states = [result.iterates.isel(iteration=each + 1, drop=True) for each in range(len(last))]
    return clock[last] - started, states


def with_adjoint(twin, network):
    method, stages = FourDVar(twin), STAGES[network]
    method.cost(stacked(twin.background), 1 / method.variance[:2])  # compiles
    chosen = np.geomspace(5, sum(count for _, count in stages), SCORED).round()
    started, kept = time.perf_counter(), []
    for count, state in enumerate(method.iterates(stages), 1):
        if count in chosen:
            kept.append((time.perf_counter() - started, state))
    return zip(*kept, strict=True)


SIDES = {"TR4DEnKF": (derivative_free, "#d55e00", "o"), "adjoint": (with_adjoint, "#0072b2", "s")}


def race(network, side, seed):
    twin = xda.experiments.speedy_twin(network=network, seed=seed)
    seconds, states = SIDES[side][0](twin, network)
    scores = [twin.score(twin.model(state, twin.truth.time.values)) for state in states]
    shares = {name: [float(each[name]) for each in scores] for name in twin.background}
    print(f"{network}, {side}: {seconds[-1]:.0f} s,", *(f"{s[-1]:.3f}" for s in shares.values()))
    return {"seconds": list(seconds), "shares": shares}


def plot(folder, seed):
    figure = Figure((11, 4.8), layout="constrained")
    panels = figure.subplots(2, 5, sharex=True, sharey=True)
    for network, row in zip(STAGES, panels, strict=True):
        row[0].set_ylabel(f"{network}\nerror / background's")
        for side, (_, colour, marker) in SIDES.items():
            if (path := folder / f"{network}-{side}-{seed}.json").exists():
                found = json.loads(path.read_text())
                for axes, (name, shares) in zip(row, found["shares"].items(), strict=True):
                    axes.loglog(found["seconds"], shares, marker + "-", c=colour, ms=3, label=side)
                    axes.set_title(name.replace("_", " "), fontsize=10)
                    axes.grid(alpha=0.3)
    axes = panels[0, 0]
    axes.set_yticks([0.1, 0.2, 0.4, 0.8], ["0.1", "0.2", "0.4", "0.8"])
    axes.set_xticks([10, 30, 100, 300], ["10", "30", "100", "300"])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False)
    figure.supxlabel("seconds on one core", fontsize=10)
    figure.savefig(folder / "race.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--networks", nargs="+", choices=list(STAGES), default=list(STAGES))
    parser.add_argument("--sides", nargs="*", choices=list(SIDES), default=list(SIDES))
    parser.add_argument("--seed", type=int, default=21, help="0 and 1 were used for tuning")
    parser.add_argument("--folder", type=Path, default=Path("output/race"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for network in options.networks:
        for side in options.sides:
            found = json.dumps(race(network, side, options.seed))
            (options.folder / f"{network}-{side}-{options.seed}.json").write_text(found)
    plot(options.folder, options.seed)
