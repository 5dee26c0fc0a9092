"""Where the trust-region method looks, when the anomalies' covariance is the prior."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.methods.base import Memory
from xda.subspace import weights
from xda.subspace.problem import Point, Problem
from xda.subspace.scales import reciprocal, spread_of
from xda.subspace.update import LocalUpdate, gram


@dataclass(frozen=True)
class Basis:
    """Directions ``Ψ``, and the two terms of the cost as quadratics in their coefficients."""

    directions: Matrix
    hessian: np.ndarray  # Qᵀ R⁻¹ Q
    gradient: np.ndarray  # −Qᵀ R⁻¹ d
    prior_hessian: np.ndarray  # Ψᵀ B⁻¹ Ψ
    prior_gradient: np.ndarray  # Ψᵀ B⁻¹ (x − xb)


class Search:
    """Finds directions. All that it remembers between iterations is in ``memory``."""

    complete = False  # whether its basis spans every direction that the prior allows

    def __init__(self, problem: Problem, memory: Memory, *, published: bool) -> None:
        self.problem, self.memory, self.published = problem, memory, published

    def wants_horizon(self) -> bool:
        return False

    def basis(self, point: Point, iteration: int, spread: float) -> Basis | None:
        """Run an ensemble about ``point``, with ``spread`` times its usual spread.

        There is no basis if the model failed along every direction.
        """
        raise NotImplementedError

    def longest(self, metric: np.ndarray) -> float:
        """The norm of the longest step that makes sense in the last basis."""
        return np.inf

    def accept(self, coefficients: np.ndarray, old: Point, new: Point) -> None:
        """Note a step in the last basis."""

    def forget(self) -> None:
        """Drop what earlier iterations taught: it has misled."""

    def errors(self, state: np.ndarray) -> Matrix:
        """Anomalies that sample the error of the analysis ``state``."""
        raise NotImplementedError

    def onward(self, keep: list[int]) -> Matrix | None:
        """The posterior members at the times ``keep``, if running them there would not do."""
        return None

    @cached_property
    def anomalies(self) -> Matrix:
        return self.problem.anomalies()

    def along(self, point: Point, directions: Matrix) -> tuple[np.ndarray, Matrix | None]:
        """Run the model along each direction. Gives those that ran, and their responses."""
        problem = self.problem
        runs = problem.run(directions.shifted(point.state))
        if not len(runs.kept):
            return runs.kept, None
        given = np.array([point.observed, problem.fit.weight])
        return runs.kept, runs.observed(problem.observation_blocks).map(_differences, given)

    def quadratic(self, point: Point, responses: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian and the gradient of the observations' term."""
        fit = self.problem.fit
        products = responses.sum(_with_innovation, (fit.value - point.observed) * fit.weight)
        return products[:, :-1], -products[:, -1]


class WeightSearch(Search):
    """Gauss-Newton on the weights of the anomalies, as in the iterative ensemble smoother.

    Each ensemble has the posterior's covariance, so it probes the model where the state may be.
    """

    complete = True

    @cached_property
    def span(self) -> np.ndarray:
        """Orthonormal weights ``(member, direction)`` that each move the state."""
        contrasts = weights.contrasts_of(self.problem.members)
        values, vectors = np.linalg.eigh(
            contrasts @ self.anomalies.sum(_correlations) @ contrasts.T
        )
        return contrasts.T @ vectors[:, values > 1e-13 * values[-1]]

    @cached_property
    def directions(self) -> Matrix:
        return self.anomalies.combine(self.span.T)

    def basis(self, point: Point, iteration: int, spread: float) -> Basis | None:
        problem, memory, members = self.problem, self.memory, self.problem.members
        posterior = None if self.published else memory.get("transform")
        transform = spread * (np.eye(members) if posterior is None else posterior)
        runs = problem.run_members(self.anomalies.combine(transform).shifted(point.state))
        observed = runs.observed(problem.observation_blocks)
        problem.describe(observed)
        products = problem.fit.responses(observed, point.observed).sum(gram)
        grams, sides = products[:-1, :-1], products[:-1, -1]
        design = transform[runs.kept] - transform[runs.kept].mean(axis=0)
        contrasts = weights.contrasts_of(members)
        regression = _regression(design, contrasts.T)
        if spread == 1 or "transform" not in memory:
            # With more members than unknowns, what is not linear counts here as noise.
            whole = (regression @ grams @ regression.T)[None]
            memory["transform"] = weights.square_root(whole, np.zeros((1, members, 1)))[0]
            if "posterior" not in memory or not memory.get("rough"):
                # A tighter ensemble would take a rough model's noise for information.
                memory["posterior"] = memory["transform"]
        if self.span.shape[1] < members - 1:
            regression = _regression(design, self.span)
        regression = self.span.T @ regression
        size = len(regression)
        return Basis(
            self.directions,
            regression @ grams @ regression.T,
            -regression @ sides,
            (members - 1) * np.eye(size),
            (members - 1) * memory.get("weights", np.zeros(size)),
        )

    def accept(self, coefficients: np.ndarray, old: Point, new: Point) -> None:
        self.memory["weights"] = self.memory.get("weights", 0) + coefficients

    def errors(self, state: np.ndarray) -> Matrix:
        return self.anomalies.combine(self.memory["posterior"])


class LocalWeightSearch(Search):
    """The same with localization: every column has weights of its own.

    The localized covariance has no inverse at hand. The prior term is the sum of the columns'
    ``½ (members − 1) ‖w‖²``, each by its share of the region that it overlaps.
    """

    def basis(self, point: Point, iteration: int, spread: float) -> Basis | None:
        problem, memory, members = self.problem, self.memory, self.problem.members
        anomalies, update = self.anomalies, problem.updater()
        assert isinstance(update, LocalUpdate)
        size = spread * (1.0 if self.published else memory.get("contraction", 1.0))
        runs = problem.run_members(anomalies.map(partial(np.multiply, size)).shifted(point.state))
        observed = runs.observed(update.partition)
        problem.describe(observed)
        lift = np.zeros((members + 1, len(runs.kept) + 1))
        lift[:-1, :-1], lift[-1, -1] = self._to_anomalies(runs.kept, size), 1
        responses = problem.fit.responses(observed, point.observed).combine(lift)
        field = memory.get("weights") or anomalies.map(np.zeros_like)
        solver = weights.increment_and_transform
        rows = update(solver, anomalies, responses, start=field, count=2 * members + 1)
        direction, memory["change"] = rows.take(slice(1)), rows.take(slice(members + 1, None))
        if spread == 1 or "errors" not in memory:
            memory["errors"] = rows.take(slice(1, members + 1))
            ratios = spread_of(memory["errors"]) * reciprocal(spread_of(anomalies))
            memory["contraction"] = float(np.sqrt(np.mean(ratios[ratios > 0] ** 2)))
        prior = (members - 1) * memory["change"].sum(_prior_terms, field, update.tiling.shares)
        _, response = self.along(point, direction)
        if response is None:
            return None
        return Basis(direction, *self.quadratic(point, response), prior[:1, None], prior[1:])

    def longest(self, metric: np.ndarray) -> float:
        # Beyond the local solutions, the columns' free weights would only overfit.
        return float(np.sqrt(metric[0, 0]))

    def accept(self, coefficients: np.ndarray, old: Point, new: Point) -> None:
        if not self.published:
            change = self.memory.pop("change").map(partial(np.multiply, coefficients[0]))
            field = self.memory.get("weights")
            self.memory["weights"] = change if field is None else field.map(np.add, change)

    def errors(self, state: np.ndarray) -> Matrix:
        return self.memory["errors"]

    def onward(self, keep: list[int]) -> Matrix | None:
        """One more step about the iterate, made on the members' runs and not at their start.

        An error that leaves the taper within the window, such as a fast wave, is out of reach at
        the start. Left alone, it would build up from cycle to cycle.
        """
        problem, memory = self.problem, self.memory
        if "weights" not in memory:
            return None
        size = memory["contraction"] if problem.setup.free is None else 1.0
        anomalies, update = self.anomalies.map(partial(np.multiply, size)), problem.updater()
        assert isinstance(update, LocalUpdate)
        runs = problem.run_members(problem.ensemble_about(memory["start"], anomalies), keep=keep)
        widen = self._to_anomalies(runs.kept, size) + 1 / len(runs.kept)
        states = runs.states(problem.setup.partition)
        prior = states.combine(widen)
        responses = problem.fit.responses(runs.observed(update.partition).combine(widen))
        analysed = update(
            weights.square_root, prior, responses, about_mean=True, start=memory["weights"]
        )
        return problem.thawed(problem.relaxed(analysed, prior), problem.whole(states))

    def _to_anomalies(self, kept: np.ndarray, size: float) -> np.ndarray:
        """From the members that ran, at ``size`` times the anomalies, to the anomalies."""
        members = self.problem.members
        design = size * (np.eye(members)[kept] - np.isin(range(members), kept) / len(kept))
        return _regression(design, weights.contrasts_of(members).T)


def _regression(design: np.ndarray, span: np.ndarray) -> np.ndarray:
    """From the responses of members that are ``design @ anomalies`` to the anomalies' own."""
    return span @ np.linalg.pinv(design @ span, rcond=1e-12)


def _correlations(anomalies: np.ndarray) -> np.ndarray:
    return gram(anomalies * reciprocal(np.abs(anomalies).max(axis=0)))


def _differences(observed: np.ndarray, given: np.ndarray) -> np.ndarray:
    return (observed - given[0]) * given[1]


def _with_innovation(responses: np.ndarray, innovation: np.ndarray) -> np.ndarray:
    return np.column_stack([gram(responses), responses @ innovation])


def _prior_terms(change: np.ndarray, field: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.array([np.sum(change * change * shares), np.sum(change * field * shares)])
