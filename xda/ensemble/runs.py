"""Model runs as Dask tasks. Their output is observed on the workers, and stays there."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from xda.ensemble.engine import Engine, Handle, LostData
from xda.ensemble.matrix import Matrix, Partition
from xda.ensemble.runner import Batch, Runner
from xda.ensemble.timeline import Window
from xda.errors import ModelError

MAX_FAILED_SHARE = 0.25
_MAX_TASKS = 256  # for one ensemble
_VECTORIZED_VALUES = 2**16  # in one call of a vectorized model


@dataclass(frozen=True)
class Runs:
    """The runs that succeeded."""

    engine: Engine
    batches: list[Handle]
    succeeded: list[list[bool]]  # in each batch
    kept: np.ndarray  # which of the states they came from
    errors: list[Exception]  # of the others

    def observed(self, partition: Partition) -> Matrix:
        return Matrix.from_rows(partition, self._part(1), len(self.kept))

    def states(self, partition: Partition) -> Matrix:
        return Matrix.from_rows(partition, self._part(2), len(self.kept))

    def first_observed(self) -> np.ndarray:
        """The observed values of a single run, on the client."""
        return self.engine.get(self._part(1))[0][0]

    def first_states(self) -> np.ndarray:
        """The states ``(time, state)`` of a single run, on the client."""
        return self.engine.get(self._part(2))[0][0]

    def _part(self, index: int) -> list[Handle]:
        if not self.engine.remote:
            return [batch[index] for batch in self.batches]
        return self.engine.map(partial(_part, index), self.batches, self.succeeded)


class Launcher:
    """Starts runs, and counts them and their failures."""

    def __init__(self, engine: Engine, runner: Runner, on_runs: Callable[[int], None]) -> None:
        self.engine, self.on_runs = engine, on_runs
        runner.isolated = engine.isolate
        (self.runner,) = engine.put([runner])
        self.batch = max(1, _VECTORIZED_VALUES // runner.layout.size) if runner.vectorized else 1
        self.failed = 0
        self._window: tuple[Window | None, Handle] = (None, None)

    def run(self, window: Window, states: Matrix | np.ndarray, keep: Any = ()) -> Runs:
        """Run each row, and keep the times ``keep``. Failures are left out."""
        count = states.count if isinstance(states, Matrix) else len(states)
        length = max(self.batch, math.ceil(count / _MAX_TASKS))
        batches = [slice(start, min(start + length, count)) for start in range(0, count, length)]
        if isinstance(states, Matrix):
            rows = states.rows(batches)
        else:
            rows = self.engine.put([states[batch] for batch in batches])
        if self._window[0] is not window:
            self._window = window, self.engine.put([window])[0]
        run = partial(Runner.run, keep=np.asarray(keep, int))
        handles = self.engine.map(
            run, [self.runner] * len(rows), [self._window[1]] * len(rows), rows
        )
        reports = self._reports(handles)
        outcomes = [error for report in reports for error in report]
        errors = [error for error in outcomes if error is not None]
        self.failed += len(errors)
        self.on_runs(count)
        kept = np.array([row for row, error in enumerate(outcomes) if error is None], int)
        succeeded = [[error is None for error in report] for report in reports]
        return Runs(self.engine, handles, succeeded, kept, errors)

    def run_members(self, window: Window, members: Matrix, keep: Any = ()) -> Runs:
        """Run an ensemble, of which a few may fail."""
        runs = self.run(window, members, keep)
        if runs.errors:
            error = runs.errors[0]
            summary = f"{len(runs.errors)} of {members.count} members failed"
            cause = f"{type(error).__name__}: {error}"
            if len(runs.errors) > MAX_FAILED_SHARE * members.count:
                raise ModelError(f"{summary}, more than {MAX_FAILED_SHARE:.0%}. {cause}") from error
            warnings.warn(f"{summary} and were left out. {cause}", RuntimeWarning, stacklevel=2)
        return runs

    def _reports(self, handles: list[Handle]) -> list[list[Exception | None]]:
        if not self.engine.remote:
            return [batch.errors for batch in handles]
        return self.engine.get(self.engine.map(itemgetter(0), handles))


def _part(index: int, batch: Batch, succeeded: list[bool]) -> Any:
    if [error is None for error in batch.errors] != succeeded:
        raise LostData("A run that was lost with its worker ended otherwise when it was repeated.")
    return batch[index]
