"""Linear interpolation along one coordinate."""

from typing import NamedTuple

import numpy as np

from xda.grid.sphere import eastward_order

ROUNDING = float(np.finfo(np.float32).eps)


class Corners(NamedTuple):
    """Each of m points as a weighted sum of c values: both arrays are ``(m, c)``."""

    at: np.ndarray
    weight: np.ndarray

    def times(self, other: "Corners", stride: int) -> "Corners":
        """The product with a further dimension, whose values are ``stride`` apart."""
        shape = len(self.at), self.at.shape[1] * other.at.shape[1]
        at = self.at[:, :, None] + stride * other.at[:, None, :]
        weight = self.weight[:, :, None] * other.weight[:, None, :]
        return Corners(at.reshape(shape), weight.reshape(shape))


class Bracket(NamedTuple):
    """Each point lies ``share`` of the way from the node ``low`` to the node ``high``."""

    low: np.ndarray
    high: np.ndarray
    share: np.ndarray
    inside: np.ndarray

    def corners(self) -> Corners:
        if not self.share.any():
            return Corners(self.low[:, None], np.ones((len(self.low), 1)))
        weight = np.stack([1 - self.share, self.share], axis=1)
        return Corners(np.stack([self.low, self.high], axis=1), weight)

    def position(self) -> np.ndarray:
        """The fractional index. Across a periodic seam it runs on past the last node."""
        return self.low + self.share * np.where(self.high == self.low - 1, -1, 1)


def on_nodes(index: np.ndarray) -> Bracket:
    """Points that are the nodes ``index``; a negative one is outside."""
    low = np.maximum(index, 0)
    return Bracket(low, low, np.zeros(len(index)), index >= 0)


def bracket(
    nodes: np.ndarray,
    points: np.ndarray,
    *,
    period: float | None = None,
    log: bool = False,
    magnitude: float = 0.0,
) -> Bracket:
    """Find ``points`` among ``nodes``, which may be in any order.

    A point within float32 rounding of a node (or of a number of size ``magnitude``) is on it.
    A point outside is put on the nearer end.
    """
    nodes, index = np.unique(nodes.astype(float), return_index=True)
    known = np.isfinite(points)
    points = np.where(known, points, nodes[0])
    if period is not None:
        points = nodes[0] + (points - nodes[0]) % period
        if nodes[-1] < nodes[0] + period:
            nodes, index = np.append(nodes, nodes[0] + period), np.append(index, index[0])
    slack = ROUNDING * np.maximum(np.abs(nodes), magnitude)
    if len(nodes) == 1:
        return on_nodes(np.where(known & (np.abs(points - nodes[0]) <= slack[0]), index[0], -1))
    spacing = np.diff(nodes)
    slack = np.clip(slack, 1e-9 * spacing.min(), 0.02 * spacing.min())
    inside = known & (points >= nodes[0] - slack[0]) & (points <= nodes[-1] + slack[-1])
    points = np.clip(points, nodes[0], nodes[-1])
    low = np.searchsorted(nodes - slack, points, side="right") - 1
    high = np.minimum(low + 1, len(nodes) - 1)
    between = np.flatnonzero(points > (nodes + slack)[low])
    scale = np.log if log and nodes[0] > 0 else np.asarray
    start, end = scale(nodes)[low[between]], scale(nodes)[high[between]]
    share = np.zeros(len(points))
    share[between] = (scale(points[between]) - start) / (end - start)
    return Bracket(index[low], index[high], share, inside)


def circles_the_globe(lon: np.ndarray) -> bool:
    """Whether no gap between the longitudes is much wider than the others."""
    ordered = np.unique(lon % 360)
    gaps = np.sort(np.diff(ordered, append=ordered[0] + 360))
    return len(gaps) > 1 and bool(gaps[-1] <= 1.5 * gaps[-2])


def bracket_longitude(nodes: np.ndarray, points: np.ndarray) -> Bracket:
    """`bracket` for degrees east in any convention, across the seam of a global grid."""
    if circles_the_globe(nodes):
        return bracket(nodes % 360, points, period=360, magnitude=360)
    west, east = nodes[eastward_order(nodes)[[0, -1]]]
    cut = west - (360 - (east - west) % 360) / 2
    with np.errstate(invalid="ignore"):
        return bracket((nodes - cut) % 360, (points - cut) % 360, magnitude=360)
