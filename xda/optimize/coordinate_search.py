"""Coordinate search, which compares values of the cost and never solves a system."""

import numpy as np


def coordinate_search(
    hessian: np.ndarray, gradient: np.ndarray, *, tolerance: float = 1e-4, sweeps: int = 500
) -> np.ndarray:
    """Minimise ``gᵀs + ½ sᵀHs`` for a batch of problems ``(..., k, k)`` and ``(..., k)``.

    Each sweep tries a step either way along each coordinate, and takes it if the cost falls. A
    coordinate's step doubles when it succeeds and halves when it fails. A problem is done when
    its steps are ``tolerance`` times the first.
    """
    size = gradient.shape[-1]
    point = np.zeros_like(gradient)
    slope = gradient.copy()
    curvature = np.diagonal(hessian, axis1=-2, axis2=-1)
    first = np.abs(gradient / curvature).max(axis=-1, initial=0)
    steps = np.repeat(first[..., None], size, axis=-1)
    for _ in range(sweeps):
        active = steps.max(axis=-1, initial=0) > tolerance * first
        if not active.any():
            break
        for axis in range(size):
            step = steps[..., axis]
            forward = step * (0.5 * curvature[..., axis] * step + slope[..., axis])
            backward = step * (0.5 * curvature[..., axis] * step - slope[..., axis])
            move = active * np.where(forward < 0, step, np.where(backward < 0, -step, 0))
            point[..., axis] += move
            slope += move[..., None] * hessian[..., axis, :]
            steps[..., axis] *= np.where(move != 0, 2, 0.5)
    return point
