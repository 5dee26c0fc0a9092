"""One variable's correlation: a Kronecker product, restricted to the points that have values."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from xda.covariance.factors import Factor, Operation
from xda.errors import InputError
from xda.grid.layout import Field

_TOLERANCE = 1e-11
_MAX_ITERATIONS = 5000


class Correlation:
    """The product of ``factors``, each along its own dimensions of ``field``."""

    def __init__(self, field: Field, factors: list[tuple[tuple[str, ...], Factor]]) -> None:
        self.name, self.shape = field.name, field.shape
        self.valid = None if field.valid is None else field.valid.ravel()
        self.factors = [(tuple(map(field.dims.index, dims)), factor) for dims, factor in factors]
        # The inverse of a restricted matrix is not the restriction of its inverse.
        self.is_restricted = any(
            factor.padding or not _covers(factor, axes, field.valid)
            for axes, factor in self.factors
        )

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """One draw, flat. Masked points hold arbitrary values."""
        shape = list(self.shape)
        for axes, factor in self.factors:
            shape[axes[-1]] += factor.padding
        return self._product("root", rng.standard_normal((1, *shape))).ravel()

    def apply(self, operation: Operation, rows: np.ndarray) -> np.ndarray:
        """The product or the inverse for ``(k, size)``, whose masked points are 0."""
        if operation == "inverse" and self.is_restricted:
            return np.stack([self._solve(row) for row in rows])
        return self._product(operation, rows.reshape(-1, *self.shape)).reshape(rows.shape)

    def _product(self, operation: Operation, values: np.ndarray) -> np.ndarray:
        for axes, factor in self.factors:
            own, last = [axis + 1 for axis in axes], range(-len(axes), 0)
            moved = np.moveaxis(values, own, last)
            result = factor.apply(operation, moved.reshape(-1, *moved.shape[-len(axes) :]))
            result = result.reshape(*moved.shape[: -len(axes)], *result.shape[1:])
            values = np.moveaxis(result, last, own)
        return values

    def _solve(self, row: np.ndarray) -> np.ndarray:
        """Conjugate gradients, preconditioned by the inverse on the whole grid."""

        def restricted(operation: Operation) -> LinearOperator:
            def apply(vector: np.ndarray) -> np.ndarray:
                result = self._product(operation, vector.reshape(1, *self.shape)).ravel()
                return result if self.valid is None else result * self.valid

            return LinearOperator((row.size, row.size), apply, dtype=float)

        if not np.isfinite(row).all():
            return np.full(row.shape, np.nan)
        solution, unconverged = cg(
            restricted("product"),
            row,
            M=restricted("inverse"),
            rtol=_TOLERANCE,
            maxiter=_MAX_ITERATIONS,
        )
        if unconverged:
            raise InputError(
                f"The covariance of {self.name!r} is too close to singular to invert on this "
                "grid. Raise the nugget or shorten the lengths."
            )
        return solution


def _covers(factor: Factor, axes: tuple[int, ...], valid: np.ndarray | None) -> bool:
    """Whether every slice along ``axes`` has values at exactly the factor's points, or nowhere."""
    if valid is None:
        return True
    slices = np.moveaxis(valid, axes, range(-len(axes), 0))
    slices = slices.reshape(-1, np.prod(slices.shape[-len(axes) :]))
    return bool((slices[slices.any(axis=1)] == factor.points).all())
