"""A Gaussian of the chord distance, plus a nugget, on a horizontal grid."""

import math

import numpy as np
import scipy.fft
from scipy.spatial.distance import cdist

from xda.covariance.factors import (
    DENSE_LIMIT,
    POWERS,
    REACH,
    Dense,
    Factor,
    Operation,
    shared,
    with_nugget,
)
from xda.errors import InputError
from xda.grid.layout import Field
from xda.grid.sphere import EARTH_RADIUS_KM, unit_vectors

_RING_LIMIT = 2**27  # values in the matrices of all wavenumbers, which then take 1 GB
_SAME_DEGREES = 1e-4  # above the rounding of a longitude in single precision


def on_sphere(field: Field, length_km: float, nugget: float) -> Factor:
    """By FFT on a whole globe; else dense if that is small; else by FFT on a grid around it."""
    assert field.lat is not None and field.lon is not None
    lat, lon, length = field.lat, field.lon, length_km / EARTH_RADIUS_KM
    valid = np.ones(lat.size, bool) if field.valid is None else field.valid
    points = np.asarray(valid.reshape(-1, lat.size).any(axis=0))
    ring = _ring(lat, lon, length)
    is_small = points.sum() <= DENSE_LIMIT
    if ring and (not is_small or (ring[0] == lon.shape[1] and points.all())):
        return shared(_Rings, tuple(lat[:, 0].tolist()), lon.shape[1], *ring, length, nugget)
    if not is_small:
        raise InputError(
            f"{field.name!r} has {points.sum()} horizontal points. GaussianCovariance takes "
            f"length_km on up to {DENSE_LIMIT} points of any grid, and on latitude-longitude "
            "grids with evenly spaced longitudes up to about 0.45 degrees on the globe. Give "
            f"lengths= in grid steps along {field.horizontal}, or use an EnsembleCovariance."
        )
    places = np.stack([lat.ravel()[points], lon.ravel()[points]])
    if not np.isfinite(places).all():
        raise InputError(f"{field.name!r} has values where its latitude or longitude is NaN.")
    return shared(_Scattered, places.tobytes(), points.tobytes(), length, nugget)


def _ring(lat: np.ndarray, lon: np.ndarray, length: float) -> tuple[int, float] | None:
    """The size and step of a periodic row of longitudes that holds the grid's, if there is one."""
    if lat.ndim != 2 or lon.shape[1] < 2 or (lat != lat[:, :1]).any() or (lon != lon[0]).any():
        return None
    row = np.unwrap(lon[0], period=360)
    count, step = len(row), abs(row[-1] - row[0]) / (len(row) - 1)
    if step == 0 or np.abs(row - np.linspace(row[0], row[-1], count)).max() > _SAME_DEGREES:
        return None
    rings = []
    circle = round(360 / step)
    if circle >= count and abs(360 / circle - step) * count < 2 * _SAME_DEGREES:
        rings.append((circle, 360 / circle))
    # A region needs only as many more columns as it takes for the correlation to vanish.
    half_chord = REACH * length / 2 / np.cos(np.radians(lat)).clip(1e-9).min()
    if half_chord < 1:
        reach = math.ceil(2 * math.degrees(math.asin(half_chord)) / step)
        size = scipy.fft.next_fast_len(max(count + reach, 2 * reach), real=True)
        if size * step <= 360:
            rings.append((size, float(step)))
    return min((r for r in rings if (r[0] // 2 + 1) * len(lat) ** 2 <= _RING_LIMIT), default=None)


def _gaussian(first: np.ndarray, second: np.ndarray, length: float) -> np.ndarray:
    exponent = cdist(first, second, "sqeuclidean")
    exponent *= -0.5 / length**2
    exponent[exponent < -(REACH**2)] = -np.inf  # subnormal numbers would slow every product
    return np.exp(exponent, out=exponent)


class _Scattered(Dense):
    """Any points. Its arguments are bytes so that they can be hashed."""

    def __init__(self, places: bytes, points: bytes, length: float, nugget: float) -> None:
        self.points = np.frombuffer(points, bool)
        vectors = unit_vectors(*np.frombuffer(places).reshape(2, -1))
        matrix = _gaussian(vectors, vectors, length)
        matrix *= 1 - nugget
        np.fill_diagonal(matrix, 1)
        super().__init__(matrix)

    def apply(self, operation: Operation, values: np.ndarray) -> np.ndarray:
        rows = values.reshape(len(values), -1)
        result = np.zeros(rows.shape)
        result[:, self.points] = super().apply(operation, rows[:, self.points])
        return result.reshape(values.shape)


class _Rings(Factor):
    """An FFT in longitude leaves one symmetric matrix between latitudes for each wavenumber."""

    def __init__(
        self, lat: tuple[float], count: int, size: int, step: float, length: float, nugget: float
    ) -> None:
        self.count, self.size, self.padding = count, size, size - count
        offsets = step * np.minimum(np.arange(size), size - np.arange(size))
        grid = unit_vectors(np.array(lat), offsets[:, None])
        self.vectors = np.empty((size // 2 + 1, len(lat), len(lat)))
        for row, point in enumerate(grid[0]):
            correlations = _gaussian(grid.reshape(-1, 3), point[None], length).reshape(size, -1)
            self.vectors[:, row] = scipy.fft.rfft(correlations, axis=0).real
        eigenvalues = np.empty(self.vectors.shape[:2])
        for wavenumber, matrix in enumerate(self.vectors):
            eigenvalues[wavenumber], matrix[:] = np.linalg.eigh(matrix)
        self.eigenvalues = with_nugget(eigenvalues, nugget)[..., None]

    def apply(self, operation: Operation, values: np.ndarray) -> np.ndarray:
        waves = np.ascontiguousarray(scipy.fft.rfft(values, self.size).T).view(float)
        modal = self.vectors.mT @ waves * self.eigenvalues ** POWERS[operation]
        return scipy.fft.irfft((self.vectors @ modal).view(complex).T, self.size)[..., : self.count]
