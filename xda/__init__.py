"""Ensemble-variational data assimilation for xarray. Importing it adds ``Dataset.da``."""

from xda import accessor as _accessor  # noqa: F401
from xda import diagnostics, experiments, models, plot
from xda.covariance import Covariance, DiagonalCovariance, EnsembleCovariance, GaussianCovariance
from xda.errors import InputError, ModelError, StoreError
from xda.methods import ISM, EnKF, EnKF4D, POD4DEnKF, TR4DEnKF
from xda.observations import Observations, read_observations
from xda.result import Result, open_result
from xda.subspace.localization import Localization
from xda.version import __version__

__all__ = [
    "ISM",
    "Covariance",
    "DiagonalCovariance",
    "EnKF",
    "EnKF4D",
    "EnsembleCovariance",
    "GaussianCovariance",
    "InputError",
    "Localization",
    "ModelError",
    "Observations",
    "POD4DEnKF",
    "Result",
    "StoreError",
    "TR4DEnKF",
    "__version__",
    "diagnostics",
    "experiments",
    "models",
    "open_result",
    "plot",
    "read_observations",
]
