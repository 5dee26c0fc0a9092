"""Window after window, with the ensemble carried from each to the next."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from xda.drivers.checkpoint import Recorder, recall, recorder_of
from xda.drivers.groups import Labeller, with_checked
from xda.drivers.inflation import Inflation
from xda.drivers.job import Job
from xda.drivers.progress import Progress
from xda.drivers.start import start_of
from xda.ensemble.engine import Engine
from xda.ensemble.matrix import Matrix
from xda.ensemble.timeline import Timeline
from xda.errors import InputError
from xda.methods.base import Memory
from xda.result import Result
from xda.subspace.problem import Problem


class _Done(NamedTuple):
    """What is kept of a cycle."""

    number: int
    records: list[dict[str, Any]]
    chosen: dict[str, float]  # the inflation, and any automatic half-widths
    iterates: list[np.ndarray]
    times: np.ndarray
    analysis: np.ndarray
    final: Matrix
    fit: tuple[np.ndarray, ...]  # as `Labeller.fit` takes it


def assimilate_cycles(
    job: Job, engine: Engine, progress: Progress, window: Any, lag: int, relaxation: float
) -> Result:
    """Each window spans ``lag`` intervals, and uses the observations of the newest alone."""
    if job.model is None:
        raise InputError("Cycling needs model=, and a state or an ensemble at one time.")
    if not isinstance(lag, Integral) or lag < 1:
        raise InputError(f"lag must be a whole number of windows, at least 1, not {lag!r}.")
    if not isinstance(relaxation, Real) or isinstance(relaxation, bool) or not 0 <= relaxation < 1:
        raise InputError(f"relaxation must be at least 0 and below 1, not {relaxation!r}.")
    if window is None:
        raise InputError('window must be a length of time, such as 0.05 or "6h".')
    start = start_of(job, engine, lambda runs: None, window)
    setup, timeline = start.setup, start.setup.timeline
    assert start.interval is not None
    edges = _edges(timeline, start.interval)
    count = len(edges) - 1
    settings = job.settings(window=start.interval, lag=int(lag))
    if relaxation:  # a store without this setting has none
        settings["relaxation"] = float(relaxation)
    with recorder_of(job, settings, start.digest) as recorder:
        memory: Memory = {"model_runs": 0.0, "failed": 0, "rejected": np.zeros(0, int)}
        first = 0
        if (snapshot := recorder.last()) is not None:
            if (first := snapshot.status["cycles"]) == count:
                return recorder.result()
            progress.say(f"resuming after cycle {first} of {count}")
            memory = recall(snapshot, lambda role: setup.partition)
        setup.launcher.failed = memory["failed"]
        inflation = Inflation(job.method.inflation, memory)
        writer = _Writer(job, timeline, recorder, count)
        progress.count("cycles", count, first)
        for number in range(first, count):
            begin, carry = (edges[max(number + shift - lag, 0)] for shift in (1, 2))
            newest, end = edges[number : number + 2]
            span = timeline.window(begin, end, int(timeline.ends[newest]) if number else 0)
            problem = Problem(
                setup,
                span,
                background=None if number else start.background,
                sampler=None if number else start.sampler,
                ensemble=memory["ensemble"] if number else start.ensemble,
                inflation=inflation.factor if span.size else 1.0,
                relaxation=float(relaxation),
                cycle=number,
            )
            if not number:  # a model that breaks its contract is found before an ensemble runs
                problem.point(start.background, "the background")
            chosen = {"inflation": problem.inflation, **problem.localize(memory)}
            cycle = job.method._cycle(problem, newest - begin, carry - begin)
            for record in cycle.records:
                record["model_runs"] += memory["model_runs"]
            fit, shown = problem.fit, slice(newest - begin + bool(number), None)
            if number:
                inflation.learn(fit, cycle.once)
            if job.background_check is not None:
                rejected = timeline.located.row[span.rows][fit.weight == 0]
                memory["rejected"] = np.concatenate([memory["rejected"], rejected])
            memory |= {"ensemble": cycle.carried, "failed": setup.launcher.failed}
            memory["model_runs"] += float(problem.model_runs)
            done = _Done(
                number=number,
                records=cycle.records,
                chosen=chosen,
                iterates=cycle.iterates,
                times=span.times[shown],
                analysis=cycle.trajectory[shown],
                final=cycle.final,
                fit=(cycle.background, cycle.analysis, fit.prior, fit.weight),
            )
            writer.add(done, memory)
            progress.advance(1)
        return recorder.result()


def _edges(timeline: Timeline, interval: float) -> list[int]:
    """The indices of the times between windows. The last window ends with the observations."""
    inner = timeline.index(np.arange(interval, timeline.offsets[-1], interval)).tolist()
    last = len(timeline.times) - 1
    return [0, *sorted(set(inner) - {0, last}), last]


class _Writer:
    """Commits each cycle to a store. Without one, it labels them all at once at the end."""

    def __init__(self, job: Job, timeline: Timeline, recorder: Recorder, count: int) -> None:
        self.job, self.recorder, self.count = job, recorder, count
        self.label = Labeller(job, timeline.located)
        self.waiting: list[_Done] = []
        self.rejected = -1

    def add(self, done: _Done, memory: Memory) -> None:
        self.waiting.append(done)
        finished = done.number + 1 == self.count
        if self.recorder.durable or finished:
            label, replace = self.label, {}
            if self.waiting[0].number == 0:
                replace["observations"] = label.observations()
            if len(memory["rejected"]) != self.rejected:
                self.rejected = len(memory["rejected"])
                replace["unused"] = label.unused(
                    with_checked(label.located.unused, memory["rejected"])
                )
            status = {"cycles": done.number + 1, "stop": "observations" if finished else None}
            self.recorder.commit(self._appended(self.waiting), replace, dict(memory), status)
            self.waiting = []

    def _appended(self, cycles: list[_Done]) -> dict[str, Any]:
        """A cycle that stopped early repeats its last iteration, as a step not taken."""
        label, length = self.label, self.job.method._limit() + 1
        coords = {
            "cycle": np.array([each.number for each in cycles]),
            "iteration": np.arange(length),
        }
        idle = {"rho": np.nan, "radius": np.nan, "accepted": False}
        records = [_padded(each.records, each.records[-1] | idle, length) for each in cycles]
        history = {
            name: np.array([[record[name] for record in row] for row in records])
            for name in records[0][0]
        }
        for name in cycles[0].chosen:
            history[name] = np.array([each.chosen[name] for each in cycles], float)
        iterates = np.array([_padded(each.iterates, each.iterates[-1], length) for each in cycles])
        times = np.concatenate([each.times for each in cycles])
        analysis = np.concatenate([each.analysis for each in cycles])
        ends = np.concatenate([each.times[-1:] for each in cycles])
        fit = [
            np.concatenate(parts, axis=-1)
            for parts in zip(*(each.fit for each in cycles), strict=True)
        ]
        time = self.job.names.get("time", "time")
        return {
            "analysis": (time, label.states(analysis, time=times)),
            "ensemble": (time, label.ensemble([each.final for each in cycles], ends)),
            "iterates": ("cycle", label.states(self.job.bounds.clip(iterates), **coords)),
            "history": ("cycle", label.history(history, **coords)),
            "fit": ("observation", label.fit(*fit)),
        }


def _padded(items: list[Any], filler: Any, length: int) -> list[Any]:
    return items + [filler] * (length - len(items))
