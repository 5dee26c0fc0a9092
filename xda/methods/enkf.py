"""The ensemble Kalman filter with perturbed observations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.methods.base import Cycle, Iteration, Method
from xda.methods.enkf4d import background_of, filtered
from xda.methods.posterior import held_out
from xda.subspace import weights
from xda.subspace.problem import Problem
from xda.subspace.weights import Solver


@dataclass(frozen=True, kw_only=True)
class EnKF(Method):
    """Run to each observation time in turn, and update each member with perturbed observations.

    An update also reaches back to the window's start, from which the analysis is run.
    """

    def _iterate(self, problem: Problem, last: Iteration | None, done: int) -> Iterator[Iteration]:
        if last is None:
            yield background_of(problem)
        states, cost = self._filter(problem)
        ensemble = states.at(0)
        point = problem.point(ensemble.mean(), "the analysis")
        yield Iteration(point, cost, point.trajectory, ensemble, stop="solved")

    def _cycle(self, problem: Problem, newest: int, carry: int) -> Cycle:
        states, _ = self._filter(problem)
        return filtered(problem, states, list(range(len(problem.window.times))), carry)

    def _filter(self, problem: Problem) -> tuple[Matrix, float]:
        """The members at every time, and the cost: the sum of the updates' own."""
        setup, window, fit = problem.setup, problem.window, problem.fit
        members, states, cost, previous = problem.prior_ensemble(), None, 0.0, 0
        used = window.rows.start
        stops = np.flatnonzero(np.diff(window.ends, prepend=0))
        for stop in sorted({*stops.tolist(), len(window.times) - 1}):
            leg = setup.timeline.window(window.first + previous, window.first + stop, used)
            used = leg.rows.stop
            runs = problem.run_members(members, leg, range(states is not None, len(leg.times)))
            new = runs.states(setup.partition)
            states = new if states is None else states.take(runs.kept).stack(new, axis=1)
            if leg.size:
                first, update = leg.rows.start - window.rows.start, problem.updater(leg)
                observed = runs.observed(update.partition)
                problem.describe(observed, first)
                responses = fit.perturbed_responses(observed, problem.rng("errors", stop), first)
                solver = self._solver(problem, states.count, stop)
                analysed = update(solver, states, responses, about_mean=True)
                states = problem.thawed(problem.relaxed(analysed, states), states)
                mean = states.at(list(range(previous, stop + 1))).mean()
                cost += fit.linear_cost(leg.observe(mean[None])[0], first)
            states = problem.whole(states)
            members, previous = states.at(-1), stop
        assert states is not None
        return states, cost

    def _solver(self, problem: Problem, members: int, time: int) -> Solver:
        if problem.spans_prior:
            return weights.perturbed
        return partial(weights.shifted_by, _mean_increment, held_out(problem, members, time))


def _mean_increment(grams: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return weights.increments(grams, sides.mean(axis=2, keepdims=True))
