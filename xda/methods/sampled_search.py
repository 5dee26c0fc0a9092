"""Where the trust-region method looks, when the members only sample the prior ``B``."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.ensemble.runs import Runs
from xda.methods.posterior import after_further_steps, held_out
from xda.methods.searches import Basis, Search
from xda.subspace import weights
from xda.subspace.draws import Sampler, inner
from xda.subspace.localization import Taper
from xda.subspace.problem import Point
from xda.subspace.surrogate import Surrogate
from xda.subspace.update import LocalUpdate

# At the start B alone relates the variables, often not at all. Later the model mixes them.
_AT_START = Taper(levels=1, other_variables=0)
_THROUGHOUT = (Taper(levels=1, other_variables=0), Taper(levels=2))
_STEPS_KEPT = 8
_WORTH_SPANNING = 20  # unknowns per member, up to which the anomalies themselves are of use
_LEAST_SPREAD = 0.3


class _Local(NamedTuple):
    """One way to localize."""

    update: LocalUpdate
    responses: Matrix
    taper: Taper


class SampledSearch(Search):
    """The basis holds new anomalies, localized increments and the earlier steps.

    A localized increment is only a direction: a run along it gives its response, and ``B⁻¹`` its
    prior term, so the cost itself is never tapered.
    """

    @property
    def sampler(self) -> Sampler:
        assert self.problem.sampler is not None
        return self.problem.sampler

    def wants_horizon(self) -> bool:
        many = self.sampler.rank > _WORTH_SPANNING * self.problem.members
        return self.problem.localized and many and not self.published

    def basis(self, point: Point, iteration: int, spread: float) -> Basis | None:
        problem, memory = self.problem, self.memory
        size = spread * (1.0 if self.published else self._remaining(point))
        anomalies = problem.anomalies(iteration).map(partial(np.multiply, size))
        window = problem.window.until(self._horizon)
        runs = problem.run_members(anomalies.shifted(point.state), window, keep=[0])
        # The model may project its input, and what it drops cannot be learnt.
        projected = runs.states(problem.setup.partition).at(0).centred()
        if problem.setup.free is not None:
            projected = projected.map(np.multiply, problem.setup.free)
        parts: list[tuple[Matrix, Matrix]] = []  # directions, and their responses
        if problem.localized:
            parts += self._localized(point, runs, projected)
        if not self.wants_horizon():
            observed = runs.observed(problem.observation_blocks)
            problem.describe(observed)
            responses = problem.fit.responses(observed)
            parts.append((anomalies.take(runs.kept).centred(), responses.take(slice(-1))))
            if "errors" not in memory:
                update = problem.setup.global_update(window.size)
                errors = update(held_out(problem, projected.count), projected, responses)
                memory["errors"] = problem.whole(errors)
        if "steps" in memory:
            parts.append((memory["steps"], memory["step_responses"]))
        if not parts:
            return None
        directions, responses = (first.stack(*rest) for first, *rest in zip(*parts, strict=True))
        offset = point.state - problem.background
        prior = self.sampler.solve(directions).sum(_prior_terms, directions, offset)
        prior /= problem.inflation**2
        hessian = (prior[:, :-1] + prior[:, :-1].T) / 2
        return Basis(directions, *self.quadratic(point, responses), hessian, prior[:, -1])

    def accept(self, coefficients: np.ndarray, old: Point, new: Point) -> None:
        problem, memory = self.problem, self.memory
        memory.setdefault("first", new.state)
        if self.published:
            return
        step = Matrix.of(problem.setup.partition, (new.state - old.state)[None])
        change = (new.observed - old.observed) * problem.fit.weight
        response = Matrix.of(problem.observation_blocks, change[None])
        for name, row in (("steps", step), ("step_responses", response)):
            recent = slice(1 - _STEPS_KEPT, None)
            memory[name] = memory[name].take(recent).stack(row) if name in memory else row

    def forget(self) -> None:
        self.memory.pop("steps", None)
        self.memory.pop("step_responses", None)

    def errors(self, state: np.ndarray) -> Matrix:
        if "errors" not in self.memory:
            return self.anomalies
        moved = state - self.memory.get("first", state)
        return after_further_steps(self.problem, self.memory["errors"], moved)

    @property
    def _horizon(self) -> int:
        last = len(self.problem.window.times) - 1
        return self.memory["horizon"] if self.wants_horizon() else last

    @cached_property
    def _surrogate(self) -> Surrogate | None:
        surrogate = Surrogate(self.problem, self.memory) if self.wants_horizon() else None
        return surrogate if surrogate and surrogate.wanted else None

    @cached_property
    def _tapers(self) -> list[tuple[LocalUpdate, list[Taper]]]:
        """The observations up to the horizon and those at the start, with tapers that differ."""
        problem = self.problem
        fields = problem.setup.layout.fields.values()
        levels, several = any(field.level_dim for field in fields), len(fields) > 1
        times = {self._horizon: list(_THROUGHOUT)}
        if problem.window.ends[0]:
            times.setdefault(0, []).append(_AT_START)
        choices = []
        for time, tapers in times.items():
            update = problem.updater(problem.window.until(time))
            assert isinstance(update, LocalUpdate)
            plain = [
                Taper(t.levels if levels else np.inf, t.other_variables if several else 1)
                for t in tapers
            ]
            choices.append((update, list(dict.fromkeys(plain))))
        return choices

    def _localized(
        self, point: Point, runs: Runs, anomalies: Matrix
    ) -> list[tuple[Matrix, Matrix]]:
        problem, memory, ways = self.problem, self.memory, []
        # After a first step, the observations at the start alone are not worth a whole run.
        later = "steps" in memory and self.wants_horizon()
        for update, tapers in self._tapers[: 1 if later else None]:
            observed = runs.observed(update.partition)
            problem.describe(observed)
            responses = problem.fit.responses(observed, point.observed)
            ways += [_Local(update, responses, taper) for taper in tapers]
        found = [
            update(weights.increments, anomalies, responses, taper=taper, count=1)
            for update, responses, taper in ways
        ]
        if self._surrogate is not None:
            found.append(self._surrogate.direction(point))
        directions = self.sampler.project(found[0].stack(*found[1:]))
        kept, measured = self.along(point, directions)
        if measured is None:
            return []
        if "errors" not in memory and self.wants_horizon():
            # The posterior is that of the taper whose whole step does most for the fit.
            hessian, gradient = self.quadratic(point, measured)
            costs = (gradient + np.diag(hessian) / 2)[kept < len(ways)]
            best = int(kept[costs.argmin()]) if len(costs) else 0
            update, responses, taper = ways[best]
            errors = update(held_out(problem, anomalies.count), anomalies, responses, taper=taper)
            memory["errors"] = problem.whole(errors)
            memory["first"] = point.state + found[best].gather()[0]
        return [(directions.take(kept), measured)]

    def _remaining(self, point: Point) -> float:
        """The error that is left, as a share of the background's, judged by the innovations."""
        fit = self.problem.fit
        excess = max(2 * fit.cost(point.observed) - int(np.count_nonzero(fit.weight)), 1e-9)
        initial = self.memory.setdefault("excess", excess)
        return float(np.clip(np.sqrt(excess / initial), _LEAST_SPREAD, 1))


def _prior_terms(solved: np.ndarray, directions: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return np.column_stack([inner(solved, directions), solved @ offset])
