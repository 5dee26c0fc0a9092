"""One window's assimilation problem, as a method sees it: runs, draws and updates."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from xda.ensemble.engine import Engine
from xda.ensemble.matrix import Matrix, Partition
from xda.ensemble.runs import Launcher, Runs
from xda.ensemble.timeline import Timeline, Window
from xda.errors import ModelError
from xda.grid.bounds import Bounds
from xda.grid.layout import Layout
from xda.subspace.automatic import Automatic
from xda.subspace.draws import Sampler
from xda.subspace.responses import Fit
from xda.subspace.update import GlobalUpdate, LocalUpdate, Tiling
from xda.subspace.weights import enlargement


@dataclass(frozen=True)
class Setup:
    """What stays the same from window to window."""

    engine: Engine
    layout: Layout
    timeline: Timeline
    launcher: Launcher
    partition: Partition  # of the state
    tiling: Tiling | None  # if localized
    automatic: Automatic | None  # if the tiling is yet to be chosen
    bounds: Bounds
    free: np.ndarray | None  # False where the state is frozen; None if nothing is
    members: int
    seed: int
    background_check: float | None
    _updates: dict[int, GlobalUpdate] = field(default_factory=dict)

    def global_update(self, size: int) -> GlobalUpdate:
        if size not in self._updates:
            self._updates[size] = GlobalUpdate(self.engine, size, self.members)
        return self._updates[size]


@dataclass(frozen=True)
class Point:
    """An initial state and its run."""

    state: np.ndarray
    observed: np.ndarray
    run: Runs | None = None  # None if it was read from a store

    @cached_property
    def trajectory(self) -> np.ndarray:
        assert self.run is not None
        return self.run.first_states()


class Problem:
    """The prior is a ``background`` with a ``sampler`` of ``B``, or else an ``ensemble``."""

    def __init__(
        self,
        setup: Setup,
        window: Window,
        *,
        background: np.ndarray | None,
        sampler: Sampler | None,
        ensemble: Matrix | None,
        inflation: float,
        relaxation: float = 0.0,
        cycle: int = 0,
    ) -> None:
        self.setup, self.window, self.members = setup, window, setup.members
        self.sampler, self.ensemble, self.cycle = sampler, ensemble, cycle
        self.inflation, self.relaxation = inflation, relaxation
        self._background = background
        located, rows = setup.timeline.located, window.rows
        self.fit = Fit(located.value[rows], located.std[rows], setup.background_check)
        self.localized = setup.tiling is not None
        self.model_runs = 0.0

    @cached_property
    def background(self) -> np.ndarray:
        if self._background is not None:
            return self._background
        assert self.ensemble is not None
        return self.ensemble.mean()

    @property
    def spans_prior(self) -> bool:
        """Whether the anomalies' covariance is the prior itself, and not just a sample of it."""
        return self.sampler is None or self.sampler.rank < self.members

    def rng(self, purpose: str, index: int = 0) -> np.random.Generator:
        """Random numbers that depend on the seed and their purpose, not on what ran before."""
        key = (self.cycle, int.from_bytes(purpose.encode()), index)
        return np.random.default_rng(np.random.SeedSequence(self.setup.seed, spawn_key=key))

    def anomalies(self, iteration: int = 0) -> Matrix:
        """The prior's anomalies, inflated: the ensemble's, or new centred draws."""
        if self.sampler is None:
            return self._own_anomalies
        draws = self.sampler.draw(self.members, self.rng("draws", iteration)).centred()
        draws = self.sampler.exact(draws) if self.spans_prior else draws
        return draws if self.inflation == 1 else draws.map(partial(np.multiply, self.inflation))

    @cached_property
    def _own_anomalies(self) -> Matrix:
        assert self.ensemble is not None
        factor = self.inflation * (1 if self.setup.free is None else self.setup.free)
        anomalies = self.ensemble.centred()
        if isinstance(factor, np.ndarray):
            return anomalies.map(np.multiply, factor)
        return anomalies.map(partial(np.multiply, factor))

    def ensemble_about(self, state: np.ndarray, anomalies: Matrix) -> Matrix:
        """Members about ``state``. Those of a supplied ensemble keep their frozen values."""
        members = anomalies.shifted(state)
        return (
            members
            if self.sampler or self.ensemble is None
            else self.thawed(members, self.ensemble)
        )

    def prior_ensemble(self) -> Matrix:
        return self.ensemble_about(self.background, self.anomalies())

    def localize(self, memory: dict[str, Any]) -> dict[str, float]:
        """Choose the half-widths, if that was asked for, and give them."""
        if (automatic := self.setup.automatic) is None:
            return {}
        if self.window.size:
            located, rng = self.setup.timeline.located, self.rng("localization")
            automatic.choose(self.prior_ensemble(), located, self.window, rng, memory)
        rungs = automatic.chosen(memory, moving=len(self.window.times) > 1)
        self.setup = replace(self.setup, tiling=automatic.tiling(rungs))
        return automatic.ladder.half_widths(rungs)

    def thawed(self, analysed: Matrix, before: Matrix) -> Matrix:
        """``analysed``, with the frozen values as they were ``before``."""
        free = self.setup.free
        return analysed if free is None else analysed.map(_where, before, free)

    def relaxed(self, posterior: Matrix, prior: Matrix) -> Matrix:
        """The ``posterior`` members, with their anomalies part of the way back to the prior's."""
        if not self.relaxation:
            return posterior
        return posterior.map(partial(_relaxed, self.relaxation), prior)

    def whole(self, members: Matrix) -> Matrix:
        """An ensemble that lost members, at its full size again."""
        if members.count == self.members:
            return members
        return members.combine(enlargement(members.count, self.members))

    def updater(self, window: Window | None = None) -> GlobalUpdate | LocalUpdate:
        window, setup = window or self.window, self.setup
        if setup.tiling is None:
            return setup.global_update(window.size)
        return setup.tiling.update(setup.timeline.located, window.rows)

    @property
    def observation_blocks(self) -> Partition:
        return self.setup.global_update(self.window.size).partition

    def run_members(self, members: Matrix, window: Window | None = None, keep: Any = ()) -> Runs:
        window = window or self.window
        self._count(members.count, window)
        return self.setup.launcher.run_members(window, members, keep)

    def run(self, states: Matrix | np.ndarray, keep: Any = ()) -> Runs:
        """Runs through the window of which any may fail."""
        self._count(states.count if isinstance(states, Matrix) else len(states), self.window)
        return self.setup.launcher.run(self.window, states, keep)

    def attempt(self, state: np.ndarray) -> Point | Exception:
        runs = self.run(state[None], range(len(self.window.times)))
        return runs.errors[0] if runs.errors else Point(state, runs.first_observed(), runs)

    def point(self, state: np.ndarray, what: str) -> Point:
        point = self.attempt(state)
        if isinstance(point, Exception):
            cause = f"{type(point).__name__}: {point}"
            raise ModelError(f"The model failed on {what}. {cause}") from point
        return point

    def describe(self, observed: Matrix, first: int = 0) -> None:
        """Note the prior ensemble's observed values, the first time that they are known."""
        self.fit.describe(observed, self.rng("ranks", first), first)

    def screen(self) -> None:
        """Check the observations against the background now, if that was asked for."""
        if self.fit.check is not None:
            runs = self.run_members(self.prior_ensemble())
            self.describe(runs.observed(self.observation_blocks))

    def _count(self, runs: int, window: Window) -> None:
        length = self.window.offsets[-1]
        self.model_runs += runs * (window.offsets[-1] / length if length else 1)


def _where(analysed: np.ndarray, before: np.ndarray, free: np.ndarray) -> np.ndarray:
    return np.where(free, analysed, before)


def _relaxed(share: float, posterior: np.ndarray, prior: np.ndarray) -> np.ndarray:
    back = prior - posterior
    return posterior + share * (back - back.mean(axis=0))
