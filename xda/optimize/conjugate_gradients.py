"""Conjugate gradients for a cost whose prior term is known only by products with ``B``."""

from collections.abc import Callable

import numpy as np


def conjugate_gradients(
    curvature: Callable[[np.ndarray], np.ndarray],
    multiply: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    steps: int,
) -> np.ndarray:
    """Solve ``(B⁻¹ + curvature) x = residual``, preconditioned by B and without inverting it."""
    solution, direction, dual = np.zeros((3, len(residual)))  # direction = B dual
    first = previous = None
    for _ in range(steps):
        smoothed = multiply(residual)
        norm = residual @ smoothed
        first = norm if first is None else first
        if norm <= 1e-10 * first:
            break
        memory = 0 if previous is None else norm / previous
        direction, dual, previous = smoothed + memory * direction, residual + memory * dual, norm
        response = dual + curvature(direction)
        length = norm / (direction @ response)
        solution, residual = solution + length * direction, residual - length * response
    return np.asarray(solution)
