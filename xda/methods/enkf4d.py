"""The four-dimensional ensemble Kalman filter: with localization, the 4D-LETKF."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.methods.base import Cycle, Iteration, Memory, Method, rotated
from xda.methods.posterior import held_out
from xda.subspace import weights
from xda.subspace.problem import Point, Problem
from xda.subspace.scales import spread_of
from xda.subspace.weights import Solver


@dataclass(frozen=True, kw_only=True)
class EnKF4D(Method):
    """One analysis of the whole window, in the space of the members' anomalies ``A``.

    The analysis is ``mean + wᵀA``, where ``w`` minimises ``½ (members − 1) ‖w‖² + ½ ‖d − Sᵀw‖²``.
    """

    _reads_all_times: ClassVar[bool] = False

    def _modes(self, problem: Problem, states: Matrix) -> np.ndarray | None:
        """The combinations of members that may be used, if not all."""
        return None

    def _increment(self, modes: np.ndarray | None) -> Solver:
        return (
            weights.increments
            if modes is None
            else partial(weights.within, modes, weights.increments)
        )

    def _members(self, modes: np.ndarray | None) -> Solver:
        """The posterior members, where the anomalies' covariance is the prior."""
        return (
            weights.square_root
            if modes is None
            else partial(weights.within, modes, weights.square_root)
        )

    def _analyse(
        self,
        problem: Problem,
        members: Matrix,
        keep: list[int],
        notes: Memory | None = None,
        relax: bool = False,
    ) -> Matrix:
        """Run ``members`` through the window, and analyse them at the times ``keep``.

        ``notes`` gets the spread that the Kalman formula claims, if that is not the result's.
        """
        times = range(len(problem.window.times)) if self._reads_all_times else keep
        runs = problem.run_members(members, keep=times)
        states = runs.states(problem.setup.partition)
        if not problem.window.size:
            return states.at(keep) if self._reads_all_times else states
        modes = self._modes(problem, states)
        states = states.at(keep) if self._reads_all_times else states
        update = problem.updater()
        observed = runs.observed(update.partition)
        problem.describe(observed)
        solver, responses = self._members(modes), problem.fit.responses(observed)
        if not problem.spans_prior:
            errors = held_out(problem, states.count)
            solver = partial(weights.shifted_by, self._increment(modes), errors)
            if notes is not None:
                claimed = update(weights.square_root, states.at(0), responses, about_mean=True)
                notes["least"] = spread_of(claimed.centred())
        analysed = update(solver, states, responses, about_mean=True)
        return problem.thawed(problem.relaxed(analysed, states) if relax else analysed, states)

    def _iterate(self, problem: Problem, last: Iteration | None, done: int) -> Iterator[Iteration]:
        if last is None:
            yield (last := background_of(problem))
        ensemble = self._analyse(problem, problem.prior_ensemble(), [0]).at(0)
        point = problem.point(ensemble.mean(), "the analysis")
        yield Iteration(
            point,
            cost=cost_of(problem, last.point, point),
            trajectory=point.trajectory,
            ensemble=problem.whole(ensemble),
            stop="solved",
        )

    def _cycle(self, problem: Problem, newest: int, carry: int) -> Cycle:
        """A filter: it analyses the runs themselves, and needs no other."""
        count = len(problem.window.times)
        keep = sorted({0, carry, *range(newest, count)})
        states = self._analyse(problem, problem.prior_ensemble(), keep, relax=True)
        return filtered(problem, rotated(problem, problem.whole(states)), keep, carry)


def background_of(problem: Problem) -> Iteration:
    point = problem.point(problem.background, "the background")
    problem.screen()
    return Iteration(point, problem.fit.cost(point.observed), point.trajectory)


def cost_of(problem: Problem, before: Point, after: Point) -> float:
    """``J`` after a linear analysis, whose prior term is ``½ (Hδ)ᵀ R⁻¹ d_a`` at its minimum.

    That holds with localization too, where the prior covariance has no inverse to apply.
    """
    fit = problem.fit
    moved, left = after.observed - before.observed, fit.value - after.observed
    return fit.cost(after.observed) + max(0.0, 0.5 * float(moved * fit.weight**2 @ left))


def filtered(problem: Problem, states: Matrix, keep: list[int], carry: int) -> Cycle:
    """The cycle of a filter whose analysed members at the times ``keep`` are ``states``."""
    fit, setup = problem.fit, problem.setup
    trajectory = np.zeros((len(problem.window.times), setup.layout.size))
    trajectory[keep] = setup.bounds.clip(states.mean())
    before = Point(problem.background, fit.prior[0])
    after = Point(trajectory[0], problem.window.observe(trajectory[None])[0])
    first = Iteration(before, fit.cost(before.observed))
    second = replace(first, point=after, cost=fit.linear_cost(after.observed))
    return Cycle(
        records=[first.record(problem) | {"model_runs": 0.0}, second.record(problem)],
        iterates=[before.state, after.state],
        trajectory=trajectory,
        background=before.observed,
        analysis=after.observed,
        once=after.observed,
        carried=states.at(keep.index(carry)),
        final=states.at(-1),
    )
