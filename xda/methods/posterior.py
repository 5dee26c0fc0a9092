"""Posterior ensembles for a prior that the members only sample."""

from functools import partial

import numpy as np

from xda.ensemble.matrix import Matrix
from xda.subspace import weights
from xda.subspace.problem import Problem
from xda.subspace.scales import reciprocal, spread_of
from xda.subspace.weights import Solver

_LEAST_SHARE = 0.35  # of the first analysis' spread


def held_out(problem: Problem, members: int, index: int = 0) -> Solver:
    noise = problem.rng("posterior", index).standard_normal((members - 1, members - 1))
    return partial(weights.held_out_errors, noise)


def after_further_steps(problem: Problem, errors: Matrix, moved: np.ndarray) -> Matrix:
    """Samples of a first analysis' error, for a later one that has ``moved`` on from it.

    A good step is orthogonal to the error that it leaves, so its square comes off the variance.
    That is a difference of two estimates, so it is taken per variable, and only so far.
    """
    if problem.sampler is None or not moved.any():
        return errors
    scale = reciprocal(problem.sampler.covariance.std)
    variances, squares = (spread_of(errors) * scale) ** 2, (moved * scale) ** 2
    factor = np.ones(len(moved))
    for field in problem.setup.layout.fields.values():
        if (variance := variances[field.slice].sum()) > 0:
            left = 1 - squares[field.slice].sum() / variance
            factor[field.slice] = np.sqrt(max(left, _LEAST_SHARE**2))
    return errors.map(np.multiply, factor)
