"""The trust-region subproblem, solved exactly."""

from typing import NamedTuple

import numpy as np

_RANK_TOLERANCE = 1e-11


class Step(NamedTuple):
    coefficients: np.ndarray
    norm: float
    predicted_reduction: float
    hits_boundary: bool


class Subproblem:
    """Minimise ``gᵀs + ½ sᵀHs`` subject to ``sᵀMs ≤ radius²``.

    ``H`` and the metric ``M`` are positive semi-definite Gram matrices of a basis. Combinations of
    its directions that have no length, as in a rank-deficient basis, are left out.
    """

    def __init__(self, hessian: np.ndarray, gradient: np.ndarray, metric: np.ndarray) -> None:
        lengths = np.sqrt(np.maximum(np.diag(metric), 0))
        scale = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        values, vectors = np.linalg.eigh(scale[:, None] * metric * scale)
        kept = values > _RANK_TOLERANCE * values.max(initial=0)
        orthonormal = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        curvatures, vectors = np.linalg.eigh(orthonormal.T @ hessian @ orthonormal)
        self._curvatures = np.maximum(curvatures, 1e-16 * curvatures.max(initial=1e-100))
        self._basis = orthonormal @ vectors
        self._slopes = self._basis.T @ gradient

    def solve(self, radius: float) -> Step:
        step = -self._slopes / self._curvatures
        norm = float(np.sqrt(step @ step))
        hits_boundary = norm > radius
        multiplier = 0.0
        # Newton's method on 1/norm, which is concave in the Lagrange multiplier: it cannot
        # overshoot (Moré and Sorensen, 1983).
        for _ in range(100):
            if norm <= radius * (1 + 1e-13):
                break
            slope = step @ (step / (self._curvatures + multiplier))
            multiplier += (norm / radius - 1) * norm**2 / slope
            step = -self._slopes / (self._curvatures + multiplier)
            norm = float(np.sqrt(step @ step))
        reduction = -float(step @ (self._slopes + 0.5 * self._curvatures * step))
        return Step(self._basis @ step, norm, reduction, hits_boundary)
