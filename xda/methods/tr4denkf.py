"""The trust-region 4D-EnKF of Nino and Sandu (2014), as published and as corrected."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.errors import InputError
from xda.methods.base import Iteration, Memory, Method, check_iterations, check_positive
from xda.methods.enkf4d import background_of
from xda.methods.sampled_search import SampledSearch
from xda.methods.searches import Basis, LocalWeightSearch, Search, WeightSearch
from xda.optimize.trust_region import Step, Subproblem
from xda.subspace.probe import probe
from xda.subspace.problem import Point, Problem
from xda.subspace.scales import layer_weights, spread_of
from xda.subspace.update import gram

ACCEPT, POOR, GOOD = 0.1, 0.25, 0.75  # thresholds of rho
SHRINK, GROW = 0.5, 1.4  # factors on the radius
_NEGLIGIBLE = 1e-9  # a gain, as a share of the cost
_SETTLED = 1e-2  # a gain that ends a later cycle: a seventh of the posterior's spread
_SMALLEST = 1e-8  # radius, and share of the trace of B
_BASIS = [each.name for each in fields(Basis)]


@dataclass(frozen=True, kw_only=True)
class TR4DEnKF(Method):
    """Minimise the 4D-Var cost in a few directions at a time, within a trust region.

    An ensemble gives directions and the model's response to them. A step is taken only if a run
    of the model confirms the gain that it promised, so the cost never rises.
    """

    iterations: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_iterations(self.iterations)

    @classmethod
    def published(
        cls, *, initial_radius: float = 0.1, max_radius: float = 100.0, **settings: Any
    ) -> "TR4DEnKF":
        """The method as the paper has it. The radii are in layers' standard deviations.

        Each iterate is the next background, ``B`` shrinks, and model noise is ignored. The
        paper's own radii hardly move a large state: scale them to the root of the trace of ``B``.
        """
        return PublishedTR4DEnKF(initial_radius=initial_radius, max_radius=max_radius, **settings)

    def _limit(self) -> int:
        return self.iterations

    def _iterate(self, problem: Problem, last: Iteration | None, done: int) -> Iterator[Iteration]:
        memory: Memory = dict(last.memory) if last else {}
        search = self._search(problem, memory)
        if last is None:
            yield (last := self._start(problem, search))
        for number in range(done, self.iterations):
            if not problem.window.size:
                return
            failed = problem.setup.launcher.failed
            basis = self._basis(search, last.point, number)
            if basis is None:
                self._rejected(search, None)
                last = Iteration(last.point, last.cost, radius=last.radius, accepted=False)
            else:
                last = self._step(search, basis, last)
            if last.stop and problem.setup.launcher.failed > failed:
                last = replace(last, stop=None)  # a lost member's direction is still untried
            memory["moved"] = memory.get("moved", False) or last.accepted or bool(last.stop)
            if last.accepted or last.stop or number == 0 or search.complete:
                members = problem.ensemble_about(memory["start"], self._errors(search, last.point))
                last = replace(last, ensemble=members)
            yield replace(last, stop=last.stop or self._exhausted(memory), memory=dict(memory))
            if last.stop or self._exhausted(memory):
                return

    def _onward(self, problem: Problem, last: Iteration, keep: list[int]) -> Matrix | None:
        return self._search(problem, last.memory).onward(keep)

    def _step(self, search: Search, basis: Basis, last: Iteration) -> Iteration:
        """Solve the subproblem, run the trial, and take the step or leave it."""
        problem, memory, radius = search.problem, search.memory, search.memory["radius"]
        metric = self._metric(search, basis)
        hessian = basis.hessian + basis.prior_hessian
        subproblem = Subproblem(hessian, basis.gradient + basis.prior_gradient, metric)
        full = subproblem.solve(search.longest(metric))
        step = full if full.norm <= radius else subproblem.solve(radius)
        radius = step.norm if radius == np.inf else radius
        stay = Iteration(last.point, last.cost, radius=radius, accepted=False)
        if full.predicted_reduction <= _NEGLIGIBLE * last.cost + 1e-20:
            return replace(stay, stop="converged")
        trial = problem.attempt(last.point.state + basis.directions.vector(step.coefficients))
        s = step.coefficients
        prior_cost = memory["prior_cost"] + s @ (basis.prior_gradient + basis.prior_hessian @ s / 2)
        if isinstance(trial, Exception):
            message = (
                f"A trial run failed, so its step is rejected. {type(trial).__name__}: {trial}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            rho = -np.inf
        else:
            actual_reduction = last.cost - prior_cost - problem.fit.cost(trial.observed)
            rho = float(actual_reduction / step.predicted_reduction)
        memory["radius"] = self._next_radius(radius, rho, step)
        if isinstance(trial, Exception) or not self._accepts(rho):
            self._rejected(search, basis)
            return replace(stay, rho=rho)
        search.accept(s, last.point, trial)
        self._accepted(search, step, full, float(prior_cost))
        memory["start"] = trial.trajectory[0]
        cost = memory["prior_cost"] + problem.fit.cost(trial.observed)
        exact = search.complete and not step.hits_boundary and abs(rho - 1) < 1e-9
        settled = problem.cycle and step is full and step.predicted_reduction < _SETTLED
        done = not search.published and (exact or (settled and not memory["rough"]))
        stop = "converged" if done else None
        return Iteration(trial, cost, trial.trajectory, rho=rho, radius=radius, stop=stop)

    def _search(self, problem: Problem, memory: Memory) -> Search:
        kind: type[Search] = SampledSearch
        if problem.spans_prior:
            sampler = problem.sampler
            all_unknowns = sampler and sampler.rank == np.count_nonzero(sampler.covariance.std)
            kind = LocalWeightSearch if problem.localized and not all_unknowns else WeightSearch
        return kind(problem, memory, published=False)

    def _start(self, problem: Problem, search: Search) -> Iteration:
        """Run the background, and add the model's own noise to the observations' errors."""
        first, fit, memory = background_of(problem), problem.fit, search.memory
        memory |= {"radius": np.inf, "spread": 1.0, "prior_cost": 0.0, "rejections": 0}
        memory["start"] = first.point.trajectory[0]
        if problem.window.size:
            mix = problem.rng("probe").standard_normal(problem.members)
            error = search.anomalies.vector(mix / np.linalg.norm(mix))
            noise, memory["horizon"] = probe(
                problem, first.point, error, horizon=search.wants_horizon()
            )
            memory["rough"] = noise is not None
            if noise is not None:
                fit.weight = (fit.weight > 0) / np.sqrt(fit.std**2 + noise)
        return replace(first, cost=fit.cost(first.point.observed), memory=dict(memory))

    def _basis(self, search: Search, point: Point, number: int) -> Basis | None:
        """A new basis, or after a rejection the same one."""
        memory = search.memory
        if "basis_directions" in memory:
            return Basis(*(memory.pop(f"basis_{name}") for name in _BASIS))
        return search.basis(point, number, memory["spread"])

    def _metric(self, search: Search, basis: Basis) -> np.ndarray:
        return basis.prior_hessian

    def _accepts(self, rho: float) -> bool:
        return rho > ACCEPT

    def _next_radius(self, radius: float, rho: float, step: Step) -> float:
        if rho < POOR:
            return SHRINK * step.norm
        return GROW * radius if rho >= GOOD else radius

    def _accepted(self, search: Search, step: Step, full: Step, prior_cost: float) -> None:
        memory = search.memory
        memory |= {"prior_cost": prior_cost, "rejections": 0}
        if not memory["rough"] and (step is full or step.predicted_reduction > 1):
            # Within the posterior's own spread, only a tighter ensemble gives a true gradient.
            # After a longer step it widens again, to measure the posterior where the state now is.
            widest = 1.0 if search.complete else memory["spread"]
            memory["spread"] = float(np.clip(np.sqrt(step.predicted_reduction), 1e-3, widest))

    def _rejected(self, search: Search, basis: Basis | None) -> None:
        memory = search.memory
        memory["rejections"] += 1
        if basis is not None and memory["rejections"] % 2:
            memory |= {f"basis_{name}": getattr(basis, name) for name in _BASIS}
        else:
            search.forget()
            memory["spread"] = max(memory["spread"] * (0.7 if memory["rough"] else 0.25), 1e-3)

    def _exhausted(self, memory: Memory) -> str | None:
        if memory["radius"] < _SMALLEST:
            return "radius"
        return "trace" if memory["spread"] ** 2 < _SMALLEST else None

    def _errors(self, search: Search, point: Point) -> Matrix:
        return search.errors(point.state) if search.memory["moved"] else search.anomalies


@dataclass(frozen=True, kw_only=True)
class PublishedTR4DEnKF(TR4DEnKF):
    """What `TR4DEnKF.published` makes."""

    initial_radius: float = 0.1
    max_radius: float = 100.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("initial_radius", self.initial_radius)
        check_positive("max_radius", self.max_radius)
        if self.initial_radius > self.max_radius:
            raise InputError("initial_radius must be at most max_radius.")

    def _search(self, problem: Problem, memory: Memory) -> Search:
        kind: type[Search] = SampledSearch
        if problem.sampler is None:
            kind = LocalWeightSearch if problem.localized else WeightSearch
        return kind(problem, memory, published=True)

    def _start(self, problem: Problem, search: Search) -> Iteration:
        first, sampler = background_of(problem), problem.sampler
        spread = spread_of(search.anomalies) if sampler is None else sampler.covariance.std
        search.memory |= {
            "radius": float(self.initial_radius),
            "spread": 1.0,
            "prior_cost": 0.0,
            "start": first.point.trajectory[0],
            "scales": layer_weights(problem.setup.layout, problem.background, spread),
            "reach": 0.0,
        }
        return replace(first, memory=dict(search.memory))

    def _basis(self, search: Search, point: Point, number: int) -> Basis | None:
        spread = search.memory["spread"]
        basis = search.basis(point, number, spread)
        return basis and replace(
            basis,
            prior_hessian=basis.prior_hessian / spread**2,
            prior_gradient=np.zeros(len(basis.gradient)),
        )

    def _metric(self, search: Search, basis: Basis) -> np.ndarray:
        return basis.directions.sum(_euclidean, search.memory["scales"])

    def _next_radius(self, radius: float, rho: float, step: Step) -> float:
        if rho < POOR:
            return SHRINK * radius
        return min(GROW * radius, self.max_radius) if GOOD <= rho <= 1 + 1e-9 else radius

    def _accepted(self, search: Search, step: Step, full: Step, prior_cost: float) -> None:
        memory = search.memory
        memory["reach"] += (1 - memory["reach"]) * step.norm / full.norm
        self._rejected(search, None)

    def _rejected(self, search: Search, basis: Basis | None) -> None:
        """``B`` shrinks after every iteration."""
        shrinkage = self.max_radius / (self.max_radius + search.memory["radius"])
        search.memory["spread"] *= float(np.sqrt(shrinkage))

    def _errors(self, search: Search, point: Point) -> Matrix:
        """A step that goes part of the way leaves that much more of the background's error."""
        errors = search.errors(point.state)
        return errors.map(partial(_blend, search.memory["reach"]), search.anomalies)


def _euclidean(directions: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return gram(directions * scales)


def _blend(share: float, posterior: np.ndarray, prior: np.ndarray) -> np.ndarray:
    return share * posterior + (1 - share) * prior
