"""Adaptive inflation and automatic localization against the best of some fixed settings.

    python benchmarks/adaptive.py

All settings of a case see the same data. The error is the mean over the cycles, after a burn-in,
of the root-mean-square error. `speedy_accuracy.py --km` makes the comparison on SPEEDY.
"""

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from lorenz import L96, twin

import xda
from xda.models import QuasiGeostrophic

TARGET = 1.1
QG = QuasiGeostrophic()


class Case(NamedTuple):
    model: Any
    interval: float
    std: float
    members: int
    cycles: int
    method: Any
    factors: tuple[float, ...]
    widths: tuple[float, ...] = ()


# fmt: off
CASES = {
    "L96-EnKF": Case(L96, 0.05, 1.0, 40, 1200, xda.EnKF(), (1.03, 1.045, 1.06)),
    "L96-EnKF4D": Case(L96, 0.05, 1.0, 24, 1200, xda.EnKF4D(), (1.01, 1.02, 1.03)),
    "L96-TR4DEnKF": Case(L96, 0.2, 1.0, 20, 600, xda.TR4DEnKF(), (1.03, 1.07, 1.12)),
    "L96-LETKF-7": Case(L96, 0.05, 1.0, 7, 1200, xda.EnKF4D(), (1.02, 1.035, 1.05), (5, 7, 10)),
    "L96-LETKF-15": Case(L96, 0.05, 1.0, 15, 1200, xda.EnKF4D(), (1.01, 1.02, 1.03), (8, 13, 20)),
    "QG-LETKF": Case(QG, 0.5, 0.5, 10, 240, xda.EnKF4D(), (1.02, 1.05, 1.1), (6, 9, 13)),
}
# fmt: on


def twin_of(case, cycles, seed):
    """The quasi-geostrophic model is observed at every other point along both axes."""
    made = twin(case.model, case.interval, case.std, case.members, cycles, seed)
    if case.model is L96:
        return made
    return made._replace(observed=made.observed.isel(x=slice(0, None, 2), y=slice(0, None, 2)))


def score(case, made, seed, inflation, width):
    """The error, and the spread over the error, after a quarter of the cycles."""
    if width not in (None, "auto"):
        width = xda.Localization(
            lengths=dict.fromkeys(["site"] if case.model is L96 else "xy", width)
        )
    try:
        result = made.cycle(
            replace(case.method, inflation=inflation, localization=width), seed=seed
        )
    except xda.ModelError:
        return np.inf, np.nan
    errors = made.errors(result)
    late = slice(len(errors) // 4, None)
    spread = np.sqrt(result.ensemble.to_array()[0, :, late].values.var(axis=0, ddof=1).mean())
    return errors[late].mean(), spread / np.sqrt(np.mean(errors[late] ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=2, help="0 and 1 were used for tuning")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--quick", action="store_true", help="a tenth of the cycles")
    options = parser.parse_args()
    print("case          untuned  spread    best  / best  at inflation, half-width")
    for name in options.cases:
        case, seed = CASES[name], options.seed
        made = twin_of(case, case.cycles // (10 if options.quick else 1), seed)
        error, spread = score(case, made, seed, "adaptive", "auto" if case.widths else None)
        fixed = {
            (factor, width): score(case, made, seed, factor, width)[0]
            for factor in case.factors
            for width in case.widths or [None]
        }
        best = min(fixed, key=fixed.get)
        print(
            f"{name:<13}{error:>8.4f}{spread:>8.2f}{fixed[best]:>8.4f}{error / fixed[best]:>8.2f} ",
            *best,
            flush=True,
        )
    print(f"Spread is over the error. Target: untuned / best at most {TARGET}.")


if __name__ == "__main__":
    main()
