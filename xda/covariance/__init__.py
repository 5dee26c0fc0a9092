"""Background-error covariances."""

from xda.covariance.base import BoundCovariance, Covariance
from xda.covariance.binding import bind, digest, fingerprint, fingerprint_on
from xda.covariance.ensemble import EnsembleCovariance
from xda.covariance.static import DiagonalCovariance, GaussianCovariance

__all__ = [
    "BoundCovariance",
    "Covariance",
    "DiagonalCovariance",
    "EnsembleCovariance",
    "GaussianCovariance",
    "bind",
    "digest",
    "fingerprint",
    "fingerprint_on",
]
