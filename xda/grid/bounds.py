"""Limits on the values of variables."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from xda.errors import InputError
from xda.grid.layout import Layout

Limits = Mapping[str, tuple[float | None, float | None]]


class Bounds:
    def __init__(self, limits: Limits | None, layout: Layout) -> None:
        self.limits: dict[str, tuple[float, float]] = {}
        if not isinstance(limits, Mapping | None):
            raise InputError(f"bounds= must be like {{'q': (0, None)}}, not {limits!r}.")
        for name, pair in (limits or {}).items():
            if name not in layout.fields:
                raise InputError(
                    f"bounds= names {name!r}, but the state has {list(layout.fields)}."
                )
            is_pair = isinstance(pair, tuple | list) and len(pair) == 2
            if not is_pair or not all(each is None or isinstance(each, Real) for each in pair):
                raise InputError(f"The bounds of {name!r} must be a pair such as (0, None).")
            low = -np.inf if pair[0] is None else float(pair[0])
            high = np.inf if pair[1] is None else float(pair[1])
            if not low < high:
                raise InputError(f"The lower bound of {name!r} must be below the upper: {pair}.")
            self.limits[name] = low, high
        self._slices = [(layout.fields[name].slice, pair) for name, pair in self.limits.items()]

    def clip(self, vectors: np.ndarray) -> np.ndarray:
        if not self._slices:
            return vectors
        vectors = vectors.copy()
        for part, (low, high) in self._slices:
            values = vectors[..., part]
            np.clip(values, low, high, out=values, where=np.isfinite(values))
        return vectors
