"""Iterative subspace minimisation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from xda.methods.base import Cycle, Iteration, Method, check_iterations
from xda.methods.enkf4d import background_of, cost_of
from xda.methods.pod4denkf import POD4DEnKF
from xda.methods.posterior import after_further_steps
from xda.optimize.coordinate_search import coordinate_search
from xda.subspace import weights
from xda.subspace.problem import Problem
from xda.subspace.weights import Solver


@dataclass(frozen=True, kw_only=True)
class ISM(POD4DEnKF):
    """`POD4DEnKF` again and again, each time about the last analysis and from the same ``B``.

    Every step is taken, and every iterate is the next background. The small problem is solved by
    coordinate search, as published, or with ``closed_form=True`` exactly.
    """

    iterations: int = 5
    closed_form: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_iterations(self.iterations)

    def _limit(self) -> int:
        return self.iterations

    def _increment(self, modes: np.ndarray | None) -> Solver:
        return super()._increment(modes) if self.closed_form else partial(_searched, modes)

    def _members(self, modes: np.ndarray | None) -> Solver:
        exact = super()._members(modes)
        if self.closed_form:
            return exact
        return partial(weights.shifted_by, self._increment(modes), partial(_centred, exact))

    def _iterate(self, problem: Problem, last: Iteration | None, done: int) -> Iterator[Iteration]:
        if last is None:
            yield (last := background_of(problem))
        for iteration in range(done, self.iterations):
            members = problem.ensemble_about(last.point.state, problem.anomalies(iteration))
            analysed = self._analyse(problem, members, [0]).at(0)
            point = problem.point(analysed.mean(), f"iterate {iteration + 1}")
            ensemble, memory = problem.whole(analysed), last.memory
            if not problem.spans_prior:
                memory = memory or {"errors": ensemble.centred(), "first": point.state}
                moved = point.state - memory["first"]
                ensemble = after_further_steps(problem, memory["errors"], moved).shifted(
                    point.state
                )
            cost = cost_of(problem, last.point, point)
            yield (last := Iteration(point, cost, point.trajectory, ensemble, memory=memory))

    def _cycle(self, problem: Problem, newest: int, carry: int) -> Cycle:
        return Method._cycle(self, problem, newest, carry)


def _searched(modes: np.ndarray, grams: np.ndarray, sides: np.ndarray) -> np.ndarray:
    hessians = modes.T @ grams @ modes + (len(modes) - 1) * np.eye(modes.shape[1])
    return (coordinate_search(hessians, -sides[..., 0] @ modes) @ modes.T)[:, None]


def _centred(solver: Solver, grams: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return solver(grams, np.zeros_like(sides))
