"""A covariance as users see it, on Datasets, and as the methods do, on vectors."""

from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

import numpy as np
import xarray as xr

from xda.grid.layout import Field, Layout


@runtime_checkable
class Covariance(Protocol):
    """A background-error covariance ``B``. It may also have ``multiply(ds)``, for ``B ds``."""

    def sample(self, like: xr.Dataset, rng: np.random.Generator, /) -> xr.Dataset:
        """One draw from ``N(0, B)`` on the grid of ``like``."""

    def solve(self, ds: xr.Dataset, /) -> xr.Dataset:
        """``B⁻¹ ds``."""


class BoundCovariance(ABC):
    """``B`` on the vectors of one layout. Frozen and masked entries are 0 in every output."""

    can_multiply = True
    length_km: float | None = None

    @property
    @abstractmethod
    def std(self) -> np.ndarray:
        """The square root of the diagonal."""

    @property
    def rank(self) -> int:
        """The number of independent directions."""
        return int(np.count_nonzero(self.std))

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """One draw from ``N(0, B)``."""

    @abstractmethod
    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """``B⁺ v`` for one vector or each row."""

    @abstractmethod
    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """``B v`` for one vector or each row."""


class BuiltIn(ABC):
    """Gives the `Covariance` protocol to a class that can bind itself to a layout."""

    @abstractmethod
    def _bind(self, layout: Layout, fields: list[Field]) -> BoundCovariance:
        """The covariance of ``fields``, the variables that are not frozen."""

    def sample(self, like: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """One draw from ``N(0, B)`` on the grid of ``like``, a single state."""
        layout, bound = self._on(like)
        return layout.unflatten(bound.sample(np.random.default_rng(rng)))

    def solve(self, ds: xr.Dataset) -> xr.Dataset:
        """``B⁻¹ ds``."""
        layout, bound = self._on(ds)
        return layout.unflatten(bound.solve(layout.flatten(ds)))

    def multiply(self, ds: xr.Dataset) -> xr.Dataset:
        """``B ds``."""
        layout, bound = self._on(ds)
        return layout.unflatten(bound.multiply(layout.flatten(ds)))

    def _on(self, state: xr.Dataset) -> tuple[Layout, BoundCovariance]:
        layout = Layout(state)
        return layout, self._bind(layout, list(layout.fields.values()))
