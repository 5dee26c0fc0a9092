"""Adaptive inflation against the best of some fixed factors, all on the same data.

    python benchmarks/adaptive.py

The error is the mean over the cycles, after a burn-in, of the root-mean-square error.
"""

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from lorenz import L96, twin

import xda
from xda.models import QuasiGeostrophic

TARGET = 1.1


class Case(NamedTuple):
    model: Any
    interval: float
    std: float
    members: int
    method: Any
    factors: tuple[float, ...]
    cycles: int


def near(**lengths):
    return xda.Localization(lengths=lengths)


# fmt: off
CASES = {
    "L96-EnKF": Case(L96, 0.05, 1.0, 40, xda.EnKF(), (1.03, 1.045, 1.06), 1200),
    "L96-EnKF4D": Case(L96, 0.05, 1.0, 24, xda.EnKF4D(), (1.01, 1.02, 1.03), 1200),
    "L96-LETKF": Case(
        L96, 0.05, 1.0, 7, xda.EnKF4D(localization=near(site=7.3)), (1.02, 1.035, 1.05), 1200
    ),
    "L96-TR4DEnKF": Case(L96, 0.2, 1.0, 20, xda.TR4DEnKF(), (1.03, 1.07, 1.12), 600),
    "QG-LETKF": Case(
        QuasiGeostrophic(), 0.5, 0.5, 10, xda.EnKF4D(localization=near(x=6, y=6)),
        (1.02, 1.05, 1.1), 240,
    ),
}
# fmt: on


def twin_of(case, cycles, seed):
    """The quasi-geostrophic model is observed at every other point along both axes."""
    made = twin(case.model, case.interval, case.std, case.members, cycles, seed)
    if case.model is L96:
        return made
    return made._replace(observed=made.observed.isel(x=slice(0, None, 2), y=slice(0, None, 2)))


def score(made, method, seed):
    """The error, the spread over the error, and the mean factor, after a quarter of the cycles."""
    try:
        result = made.cycle(method, seed=seed)
    except xda.ModelError:
        return np.inf, np.nan, np.nan
    errors = made.errors(result)
    late = slice(len(errors) // 4, None)
    spread = np.sqrt(result.ensemble.to_array()[0, :, late].values.var(axis=0, ddof=1).mean())
    factor = float(result.history.inflation[late].mean())
    return errors[late].mean(), spread / np.sqrt(np.mean(errors[late] ** 2)), factor


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=2, help="0 and 1 were used for tuning")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--quick", action="store_true", help="a tenth of the cycles")
    options = parser.parse_args()
    print("case          adaptive  spread  factor  / best  fixed factor: error")
    for name in options.cases:
        case, seed = CASES[name], options.seed
        made = twin_of(case, case.cycles // (10 if options.quick else 1), seed)
        error, spread, factor = score(made, replace(case.method, inflation="adaptive"), seed)
        fixed = {f: score(made, replace(case.method, inflation=f), seed)[0] for f in case.factors}
        ratio = error / min(fixed.values())
        print(
            f"{name:<14}{error:>8.4f}{spread:>8.2f}{factor:>8.3f}{ratio:>8.2f}",
            *(f" {each}: {value:.4f}" for each, value in fixed.items()),
            flush=True,
        )
    print(f"Spread is over the error. Target: adaptive / best at most {TARGET}.")


if __name__ == "__main__":
    main()
