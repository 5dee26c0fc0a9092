"""The factor on the prior anomalies of each cycle."""

from typing import Any

import numpy as np

from xda.methods.base import Memory
from xda.subspace.responses import Fit


class Inflation:
    def __init__(self, setting: Any, memory: Memory) -> None:
        self.factor = float(setting)

    def learn(self, fit: Fit, analysis: np.ndarray) -> None:
        """A fixed factor learns nothing."""
