"""Iterative subspace minimisation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.methods.base import Cycle, Iteration, Memory, Method, check_iterations
from xda.methods.enkf4d import background_of, cost_of
from xda.methods.pod4denkf import POD4DEnKF
from xda.methods.posterior import after_further_steps
from xda.optimize.coordinate_search import coordinate_search
from xda.subspace import weights
from xda.subspace.problem import Problem
from xda.subspace.scales import reciprocal, spread_of
from xda.subspace.weights import Solver


@dataclass(frozen=True, kw_only=True)
class ISM(POD4DEnKF):
    """`POD4DEnKF` again and again, each time about the last analysis and from the same ``B``.

    Every step is taken, and every iterate is the next background. The small problem is solved by
    coordinate search, as published, or with ``closed_form=True`` exactly.
    """

    iterations: int = 5
    closed_form: bool = False
    _reuses_observations: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_iterations(self.iterations)

    def _limit(self) -> int:
        return self.iterations

    def _increment(self, modes: np.ndarray | None) -> Solver:
        assert modes is not None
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
            memory = dict(last.memory)
            analysed = self._analyse(problem, members, [0], None if iteration else memory).at(0)
            point = problem.point(analysed.mean(), f"iterate {iteration + 1}")
            ensemble = problem.whole(analysed)
            if "least" in memory and not iteration:
                memory |= {"errors": ensemble.centred(), "first": point.state}
            elif "least" in memory:
                ensemble = _errors(problem, memory, point.state).shifted(point.state)
            cost = cost_of(problem, last.point, point)
            yield (last := Iteration(point, cost, point.trajectory, ensemble, memory=memory))

    def _cycle(self, problem: Problem, newest: int, carry: int) -> Cycle:
        return Method._cycle(self, problem, newest, carry)


def _errors(problem: Problem, memory: Memory, state: np.ndarray) -> Matrix:
    """Later steps fit the observations' noise too, and none beats the Kalman formula's spread."""
    assert problem.sampler is not None
    errors = after_further_steps(problem, memory["errors"], state - memory["first"])
    scale = reciprocal(problem.sampler.covariance.std)
    spread, least, factor = spread_of(errors) * scale, memory["least"] * scale, np.ones(len(state))
    for field in problem.setup.layout.fields.values():
        if size := np.linalg.norm(spread[field.slice]):
            factor[field.slice] = max(1.0, float(np.linalg.norm(least[field.slice]) / size))
    return errors.map(np.multiply, factor)


def _searched(modes: np.ndarray, grams: np.ndarray, sides: np.ndarray) -> np.ndarray:
    hessians = modes.T @ grams @ modes + (len(modes) - 1) * np.eye(modes.shape[1])
    return (coordinate_search(hessians, -sides[..., 0] @ modes) @ modes.T)[:, None]


def _centred(solver: Solver, grams: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return solver(grams, np.zeros_like(sides))
