"""One window with a model: iterate, and commit each iteration as it ends."""

import numpy as np

from xda.drivers.checkpoint import Recorder, recall, recorder_of
from xda.drivers.groups import Labeller, with_checked
from xda.drivers.job import Job
from xda.drivers.progress import Progress
from xda.drivers.start import start_of
from xda.ensemble.engine import Engine
from xda.methods.base import Iteration
from xda.result import Result
from xda.store import Snapshot
from xda.subspace.problem import Point, Problem

_OWN = "window_"  # the start of the names in a memory that are not the method's


def assimilate_window(job: Job, engine: Engine, progress: Progress) -> Result:
    start = start_of(job, engine, progress.advance)
    timeline = start.setup.timeline
    problem = Problem(
        start.setup,
        timeline.window(0, len(timeline.times) - 1),
        background=start.background,
        sampler=start.sampler,
        ensemble=start.ensemble,
        inflation=float(job.method.inflation),
    )
    limit = job.method._limit()
    with recorder_of(job, job.settings(), start.digest, free="iterations") as recorder:
        writer, last, done = _Writer(job, problem, recorder), None, -1
        if (snapshot := recorder.last()) is not None:
            done = snapshot.status["iteration"]
            if done >= limit or snapshot.status["stop"] not in (None, "iterations"):
                return recorder.result()
            progress.say(f"resuming after iteration {done}")
            last = writer.resume(snapshot)
        writer.half_widths = problem.localize({})
        progress.count("model runs")
        iterations = job.method._iterate(problem, last, max(done, 0))
        for number, iteration in enumerate(iterations, done + 1):
            writer.commit(
                number, iteration, iteration.stop or ("iterations" if number == limit else None)
            )
            progress.iteration(number, iteration.record(problem))
        return recorder.result()


class _Writer:
    def __init__(self, job: Job, problem: Problem, recorder: Recorder) -> None:
        self.problem, self.recorder = problem, recorder
        self.located = problem.setup.timeline.located
        self.label = Labeller(job, self.located)
        self.background = np.zeros(0)
        self.half_widths: dict[str, float] = {}

    def commit(self, number: int, iteration: Iteration, stop: str | None) -> None:
        problem, label, point = self.problem, self.label, iteration.point
        fit, times, numbers = problem.fit, problem.window.times, np.array([number])
        replace = {}
        if number == 0:
            self.background = point.observed
            replace["observations"] = label.observations()
            rejected = self.located.row[fit.weight == 0]
            replace["unused"] = label.unused(with_checked(self.located.unused, rejected))
        if iteration.trajectory is not None:
            replace["analysis"] = label.states(iteration.trajectory, time=times)
        if iteration.ensemble is not None:
            replace["ensemble"] = label.ensemble([iteration.ensemble], times[:1])
        replace["fit"] = label.fit(self.background, point.observed, fit.prior, fit.weight)
        record = iteration.record(problem) | self.half_widths
        records = {name: np.array([value]) for name, value in record.items()}
        state = problem.setup.bounds.clip(point.state)[None]
        append = {
            "iterates": ("iteration", label.at(times[0], label.states(state, iteration=numbers))),
            "history": ("iteration", label.history(records, iteration=numbers)),
        }
        own = {
            "state": point.state,
            "weight": fit.weight,
            "cost": float(iteration.cost),
            "radius": float(iteration.radius),
            "model_runs": float(problem.model_runs),
            "failed": problem.setup.launcher.failed,
        }
        memory = iteration.memory | {_OWN + name: value for name, value in own.items()}
        self.recorder.commit(append, replace, memory, {"iteration": number, "stop": stop})

    def resume(self, snapshot: Snapshot) -> Iteration:
        problem, setup = self.problem, self.problem.setup
        partitions = {"state": setup.partition, "observations": problem.observation_blocks}
        memory = recall(snapshot, partitions.__getitem__)
        own = {n.removeprefix(_OWN): memory.pop(n) for n in list(memory) if n.startswith(_OWN)}
        fit = snapshot.groups["fit"].compute(scheduler="synchronous")
        self.background = fit["background"].values
        problem.fit.prior = np.array(
            [fit[name].values for name in ("prior_mean", "prior_spread", "rank")]
        )
        problem.fit.weight, problem.model_runs = own["weight"], own["model_runs"]
        setup.launcher.failed = own["failed"]
        point = Point(own["state"], fit["analysis"].values)
        return Iteration(point, own["cost"], radius=own["radius"], memory=memory)
