"""What all methods take, and what they give back."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, ClassVar, Literal

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.errors import InputError
from xda.subspace.localization import Localization
from xda.subspace.problem import Point, Problem
from xda.subspace.weights import rotation

MAX_MEMBERS = 10_000  # tasks hold members × members matrices
Memory = dict[str, Any]  # numbers, vectors and matrices: all that a next iteration needs


@dataclass(frozen=True)
class Iteration:
    """Where a method stands after an iteration. Iteration 0 is the background."""

    point: Point
    cost: float
    trajectory: np.ndarray | None = None  # None if it has not changed
    ensemble: Matrix | None = None  # the posterior at the window's start, if it has changed
    rho: float = np.nan
    radius: float = np.nan
    accepted: bool = True
    stop: str | None = None
    memory: Memory = field(default_factory=dict)

    def record(self, problem: Problem) -> dict[str, Any]:
        return {
            "cost": self.cost,
            "observation_cost": problem.fit.cost(self.point.observed),
            "rho": self.rho,
            "radius": self.radius,
            "accepted": self.accepted,
            "model_runs": problem.model_runs,
            "failed_runs": problem.setup.launcher.failed,
        }


@dataclass(frozen=True)
class Cycle:
    """One window of many."""

    records: list[dict[str, Any]]
    iterates: list[np.ndarray]
    trajectory: np.ndarray  # at the window's times, valid from its newest part on
    background: np.ndarray  # the observed values before the analysis
    analysis: np.ndarray  # and after it
    once: np.ndarray  # and after the observations were used once
    carried: Matrix  # the ensemble at the next window's start
    final: Matrix  # and at this one's end


@dataclass(frozen=True, kw_only=True)
class Method:
    """The settings that every method takes."""

    members: int | None = None
    localization: Localization | Literal["auto"] | None = None
    inflation: float | Literal["adaptive"] = 1.0
    _reuses_observations: ClassVar[bool] = False  # in every iteration

    def __post_init__(self) -> None:
        if self.members is not None:
            check_members(self.members)
        automatic = isinstance(self.localization, str) and self.localization == "auto"
        if not automatic and not isinstance(self.localization, Localization | None):
            raise InputError(
                'localization must be like xda.Localization(km=600), or "auto", '
                f"not {self.localization!r}."
            )
        if not isinstance(self.inflation, str):
            check_positive("inflation", self.inflation)
        elif self.inflation != "adaptive":
            raise InputError(
                f'inflation must be a positive number or "adaptive", not {self.inflation!r}.'
            )

    def _limit(self) -> int:
        """The most iterations that it makes."""
        return 1

    def _iterate(self, problem: Problem, last: Iteration | None, done: int) -> Iterator[Iteration]:
        """The iterations after ``last``, which was number ``done``; or all from the background."""
        raise NotImplementedError

    def _onward(self, problem: Problem, last: Iteration, keep: list[int]) -> Matrix | None:
        """The posterior members at the times ``keep``, if not by running them from the start."""
        return None

    def _cycle(self, problem: Problem, newest: int, carry: int) -> Cycle:
        """Iterate, then run the posterior ensemble through the window.

        The observations follow the time of index ``newest``; the next window starts at ``carry``.
        """
        records, iterates, observed, trajectory, ensemble = [], [], [], None, None
        for iteration in self._iterate(problem, None, 0):
            observed.append(iteration.point.observed)
            records.append(iteration.record(problem))
            iterates.append(iteration.point.state)
            trajectory = trajectory if iteration.trajectory is None else iteration.trajectory
            ensemble = iteration.ensemble or ensemble
        assert trajectory is not None
        keep = sorted({carry, *range(newest + bool(problem.cycle), len(trajectory))})
        if (states := self._onward(problem, iteration, keep)) is not None:
            trajectory = trajectory.copy()
            trajectory[keep] = problem.setup.bounds.clip(states.mean())
            observed[-1] = problem.window.observe(trajectory[None])[0]
            states = rotated(problem, states.at([keep.index(carry), -1]))
        else:
            if ensemble is None:
                ensemble = problem.prior_ensemble()
            elif problem.relaxation:
                ensemble = problem.relaxed(ensemble, problem.prior_ensemble())
            runs = problem.run_members(rotated(problem, ensemble), keep=[carry, -1])
            states = problem.whole(runs.states(problem.setup.partition))
        records[-1] |= {
            "model_runs": problem.model_runs,
            "failed_runs": problem.setup.launcher.failed,
        }
        return Cycle(
            records=records,
            iterates=iterates,
            trajectory=trajectory,
            background=observed[0],
            analysis=observed[-1],
            once=observed[:2][-1] if self._reuses_observations else observed[-1],
            carried=states.at(0),
            final=states.at(1),
        )


def rotated(problem: Problem, members: Matrix) -> Matrix:
    """The members mixed at random: a square root left alone grows outliers over many cycles."""
    if problem.setup.free is not None:
        return members  # they would lose their own frozen values
    return members.combine(rotation(members.count, problem.rng("rotation")))


def check_members(members: Any) -> None:
    if not isinstance(members, Integral) or not 2 <= int(members) <= MAX_MEMBERS:
        raise InputError(
            f"members must be a whole number, at least 2 and at most {MAX_MEMBERS:,}, "
            f"not {members!r}."
        )


def check_positive(name: str, value: Any) -> None:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def check_iterations(iterations: Any) -> None:
    if not isinstance(iterations, Integral) or int(iterations) < 1:
        raise InputError(f"iterations must be a whole number, at least 1, not {iterations!r}.")
