"""Distances on the Earth."""

import numpy as np

EARTH_RADIUS_KM = 6371.0


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Points in degrees as ``(..., 3)`` on the unit sphere."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def eastward_order(lon: np.ndarray) -> np.ndarray:
    """Indices that sort longitudes eastward: from a region's west edge, or from 0 on a globe."""
    order = np.argsort(lon % 360, kind="stable")
    ordered = lon[order] % 360
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    widest = int(gaps.argmax())
    others = np.delete(gaps, widest)
    is_regional = others.size > 0 and gaps[widest] > 1.5 * others.max()
    return np.roll(order, -widest) if is_regional else order


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes that rise from a region's west edge to its east edge, also across a seam."""
    distinct = np.unique(lon[np.isfinite(lon)])
    gaps = np.diff(distinct, prepend=distinct[-1] - 360)
    if gaps.max() <= 1.5 * gaps[0] or gaps.max() < 30:  # a seam in the open, or a whole globe
        return lon
    west = distinct[gaps.argmax()]
    return np.where(lon < west, lon + 360, lon) - (360 if west > 180 else 0)
