"""Where the trust-region method looks, when the members only sample the prior ``B``."""

import os
from functools import partial

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.methods.posterior import after_further_steps, held_out
from xda.methods.searches import Basis, Search
from xda.subspace import weights
from xda.subspace.draws import Sampler, inner
from xda.subspace.localization import Taper
from xda.subspace.problem import Point
from xda.subspace.update import LocalUpdate

_TAPERS = (Taper(levels=2, other_variables=0), Taper(levels=2), Taper())
_STEPS_KEPT = 8
_WORTH_SPANNING = 20  # unknowns per member, up to which the anomalies themselves are of use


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
        problem, memory, fit = self.problem, self.memory, self.problem.fit
        window = problem.window.until(memory["horizon"]) if self.wants_horizon() else problem.window
        size = spread * (1.0 if self.published else self._remaining(point))
        anomalies = problem.anomalies(iteration).map(partial(np.multiply, size))
        runs = problem.run_members(anomalies.shifted(point.state), window, keep=[0])
        update = problem.updater(window)
        observed = runs.observed(update.partition)
        problem.describe(observed)
        responses = fit.responses(observed, point.observed)
        # The model may project its input, and what it drops cannot be learnt.
        projected = runs.states(problem.setup.partition).at(0).centred()
        if problem.setup.free is not None:
            projected = projected.map(np.multiply, problem.setup.free)
        tapers = self._tapers() if isinstance(update, LocalUpdate) else []
        if "errors" not in memory:
            options = {"taper": tapers[len(tapers) // 2]} if tapers else {}
            errors = update(held_out(problem, projected.count), projected, responses, **options)
            memory["errors"] = problem.whole(errors)

        pairs: list[tuple[Matrix, Matrix]] = []
        if not self.wants_horizon():
            if tapers:
                observed = runs.observed(problem.observation_blocks)
            whitened = (
                fit.responses(observed).take(slice(-1)) if tapers else responses.take(slice(-1))
            )
            pairs.append((anomalies.take(runs.kept).centred(), whitened))
        if isinstance(update, LocalUpdate):
            first, *rest = [
                update(weights.increments, projected, responses, taper=taper, count=1)
                for taper in tapers
            ]
            directions = self.sampler.project(first.stack(*rest))
            kept, measured = self.along(point, directions)
            if measured is not None:
                pairs.append((directions.take(kept), measured))
        if "steps" in memory:
            pairs.append((memory["steps"], memory["step_responses"]))
        if not pairs:
            return None
        directions, measured = (first.stack(*rest) for first, *rest in zip(*pairs, strict=True))
        solved = self.sampler.solve(directions)
        prior = solved.sum(_prior_terms, directions, point.state - problem.background)
        prior /= problem.inflation**2
        hessian = (prior[:, :-1] + prior[:, :-1].T) / 2
        return Basis(directions, *self.quadratic(point, measured), hessian, prior[:, -1])

    def accept(self, coefficients: np.ndarray, old: Point, new: Point) -> None:
        problem, memory = self.problem, self.memory
        memory.setdefault("first", new.state)
        if self.published:
            return
        rows = {
            "steps": Matrix.of(problem.setup.partition, (new.state - old.state)[None]),
            "step_responses": Matrix.of(
                problem.observation_blocks,
                ((new.observed - old.observed) * problem.fit.weight)[None],
            ),
        }
        for name, row in rows.items():
            memory[name] = (
                memory[name].take(slice(1 - _STEPS_KEPT, None)).stack(row)
                if name in memory
                else row
            )

    def forget(self) -> None:
        self.memory.pop("steps", None)
        self.memory.pop("step_responses", None)

    def errors(self, state: np.ndarray) -> Matrix:
        moved = state - self.memory.get("first", state)
        return after_further_steps(self.problem, self.memory["errors"], moved)

    def _remaining(self, point: Point) -> float:
        """The error that is left, as a share of the background's, judged by the innovations."""
        fit = self.problem.fit
        excess = max(2 * fit.cost(point.observed) - np.count_nonzero(fit.weight), 0)
        initial = self.memory.setdefault("excess", excess)
        if initial == excess:
            return 1.0
        return float(
            np.clip(np.sqrt(excess / max(initial, 1e-9)), float(os.environ.get("FLOOR", 0.3)), 1)
        )

    def _tapers(self) -> list[Taper]:
        """Those that differ on this state."""
        fields = self.problem.setup.layout.fields.values()
        levels = any(field.level_dim for field in fields)
        tapers = eval(os.environ["TAPERS"]) if "TAPERS" in os.environ else _TAPERS
        distinct = {
            Taper(
                taper.levels if levels else np.inf, taper.other_variables if len(fields) > 1 else 1
            ): None
            for taper in tapers
        }
        return list(distinct)


def _prior_terms(solved: np.ndarray, directions: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return np.column_stack([inner(solved, directions), solved @ offset])
