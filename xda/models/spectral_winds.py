"""Winds from vorticity and divergence, and back, by vector harmonics on a Gaussian grid."""

import numpy as np
from scipy import fft

from xda.grid.sphere import EARTH_RADIUS_KM


class SpectralWinds:
    """For fields ``(..., lat, lon)`` from south to north, truncated at the degree ``highest``."""

    def __init__(self, latitudes: int, highest: int) -> None:
        sine, self.weights = np.polynomial.legendre.leggauss(latitudes)
        cosine, radius = np.sqrt(1 - sine**2), 1e3 * EARTH_RADIUS_KM
        m, n = np.indices((highest + 1, highest + 2))[..., None]
        step = np.sqrt(np.maximum(n**2 - m**2, 0) / np.abs(4 * n**2 - 1))
        p = np.zeros((*m.shape[:2], latitudes))  # orthonormal Legendre functions
        for order, (rows, e) in enumerate(zip(p, step, strict=True)):
            rows[order] = cosine**order / np.sqrt(self.weights @ cosine ** (2 * order))
            for k in range(order, highest + 1):
                rows[k + 1] = (sine * rows[k] - e[k] * rows[k - 1]) / e[k + 1]
        m, n, self.p = m[:, 1:-1], n[:, 1:-1], p[:, 1:-1]  # degree 0 has no wind
        self.north = ((n + 1) * step[:, 1:-1] * p[:, :-2] - n * step[:, 2:] * p[:, 2:]) / cosine
        self.north /= radius
        self.east = 1j * m * self.p / cosine / radius
        self.inverse_laplacian = -(radius**2) / (n * (n + 1)).swapaxes(1, 2)

    def winds(self, vorticity: np.ndarray, divergence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stream, potential = (
            self._waves(each) @ self.p.swapaxes(1, 2) * self.inverse_laplacian
            for each in (vorticity, divergence)
        )
        u = potential @ self.east - stream @ self.north
        v = stream @ self.east + potential @ self.north
        return _field(u, vorticity.shape), _field(v, vorticity.shape)

    def curl_and_divergence(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By parts, so that it undoes `winds` exactly."""
        east, north = self.east.swapaxes(1, 2), self.north.swapaxes(1, 2)
        eastward, northward = self._waves(u), self._waves(v)
        curl, divergence = northward @ east + eastward @ north, eastward @ east - northward @ north
        return _field(curl @ self.p, u.shape), _field(divergence @ self.p, u.shape)

    def _waves(self, field: np.ndarray) -> np.ndarray:
        """``(wavenumber, layer, lat)``, with the quadrature's weights."""
        waves = fft.rfft(field.astype(float).reshape(-1, *field.shape[-2:]))[..., : len(self.p)]
        return np.ascontiguousarray(waves.transpose(2, 0, 1)) * self.weights


def _field(waves: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(fft.irfft(waves.transpose(1, 2, 0), shape[-1])).reshape(shape)
