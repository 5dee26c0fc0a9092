"""The study's tables and figures, from its saved cases."""

from pathlib import Path

import figures
import xarray as xr
from cases import METHODS, Case, twin_of

Runs = dict[Case, xr.Dataset]


def report(cases: list[Case], folder: Path) -> None:
    """Print the tables, and write them and the figures into ``folder``."""
    kinds = list(dict.fromkeys(case.errors for case in reversed(cases)))
    cases = sorted(
        cases, key=lambda c: (kinds.index(c.errors), c.anomalies, METHODS.index(c.method))
    )
    runs = {case: xr.load_dataset(case.path(folder)) for case in cases}
    by_kind = {kind: {c: run for c, run in runs.items() if c.errors == kind} for kind in kinds}
    text = tables(by_kind)
    print(text)
    (folder / "tables.md").write_text(text, encoding="utf-8")

    main = by_kind[kinds[0]]
    twin = twin_of(kinds[0], cases[0].hours)
    drawn = {
        "masks": figures.four_masks(twin),
        "shrinking": figures.shrinking(),
        "vorticity": figures.surface(twin, main, "vorticity"),
        "temperature": figures.surface(twin, main, "temperature"),
        "error-by-time": figures.error_by_time(runs),
        "error-by-iteration": figures.error_by_iteration(runs),
    }
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Wrote tables.md and {', '.join(f'{name}.png' for name in drawn)} in {folder}")


def tables(by_kind: dict[str, Runs]) -> str:
    parts = [
        "# The comparison on SPEEDY",
        "An error is √(mean over the window's times of ‖run − truth‖²), in SI units. N counts "
        "anomalies: the ensemble has N + 1 members.",
    ]
    for kind, runs in by_kind.items():
        parts += [
            f"## `{kind}` background errors",
            "### Errors",
            errors(runs),
            "### Errors as shares of the background's",
            shares(runs),
            "### Vorticity's share by iteration",
            "A dash is an iteration that the method did not make.",
            by_iteration(runs),
            "### Times",
            "Seconds are CPU time. Model windows count every run, by its length.",
            times(runs),
        ]
    return "\n\n".join(parts) + "\n"


def errors(runs: Runs) -> str:
    background = figures.window_error(next(iter(runs.values()))).isel(iteration=0)
    rows = {("", "Background"): background.values}
    for case, run in runs.items():
        rows[case.anomalies, case.method] = figures.window_error(run).isel(iteration=-1).values
    cells = [[*key, *(f"{each:.2e}" for each in values)] for key, values in rows.items()]
    return markdown(background["variable"].values, cells)


def shares(runs: Runs) -> str:
    rows = []
    for case, run in runs.items():
        share = figures.share(run).isel(iteration=-1)
        rows.append([case.anomalies, case.method, *(f"{each:.3f}" for each in share.values)])
    return markdown(share["variable"].values, rows)


def by_iteration(runs: Runs) -> str:
    last = max(run.sizes["iteration"] for run in runs.values()) - 1
    rows = []
    for case, run in runs.items():
        made = [f"{each:.3f}" for each in figures.share(run).sel(variable="vorticity").values[1:]]
        rows.append([case.anomalies, case.method, *made, *["–"] * (last - len(made))])
    return markdown(range(1, last + 1), rows)


def times(runs: Runs) -> str:
    rows = [
        [
            case.anomalies,
            case.method,
            f"{float(run['seconds']):.0f}",
            f"{float(run['model_runs'][-1]):.1f}",
            f"{int(run['accepted'][1:].sum())} of {run.sizes['iteration'] - 1}",
        ]
        for case, run in runs.items()
    ]
    return markdown(["seconds", "model windows", "steps taken"], rows)


def markdown(headers, rows: list[list]) -> str:
    """A table that is aligned as plain text too. Its first two columns are N and the method."""
    cells = [list(map(str, row)) for row in [["N", "Method", *headers], *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (w - 1) + ("-" if i == 1 else ":") for i, w in enumerate(widths)])
    formats = [f"{{:{'<' if i == 1 else '>'}{w}}}" for i, w in enumerate(widths)]
    return "\n".join(f"| {' | '.join(formats)} |".format(*row) for row in cells)
