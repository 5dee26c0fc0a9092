"""The 4D-EnKF in the leading modes of the ensemble."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.methods.enkf4d import EnKF4D
from xda.subspace.problem import Problem
from xda.subspace.scales import layer_weights, leading_modes, spread_of
from xda.subspace.truncation import check_energy


@dataclass(frozen=True, kw_only=True)
class POD4DEnKF(EnKF4D):
    """`EnKF4D` within the leading singular vectors of the anomalies, stacked over the window.

    ``energy`` is the share of the sum of the singular values to keep. With 1.0 it is `EnKF4D`.
    """

    energy: float = 0.95
    _reads_all_times: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_energy(self.energy)

    def _modes(self, problem: Problem, states: Matrix) -> np.ndarray:
        spread = spread_of(states.at(0).centred())
        scales = layer_weights(problem.setup.layout, problem.background, spread)
        return leading_modes(states, scales, self.energy)
