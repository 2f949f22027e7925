"""Smooth functions of frequency, from their values at a few nodes."""

import numpy as np
from numpy.polynomial import chebyshev


def chebyshev_interpolation(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """``count`` nodes, and the weights that take values there to ``points``, ``[point, node]``.

    With no more points than that, the nodes are the points themselves.
    """
    low, high = points.min(), points.max()
    if low == high:
        return points[:1], np.ones((len(points), 1))
    if len(points) <= count:
        return points, np.eye(len(points))
    middle, half = (high + low) / 2, (high - low) / 2
    nodes = chebyshev.chebpts1(count)
    at_nodes, at_points = (
        chebyshev.chebvander(x, count - 1) for x in (nodes, (points - middle) / half)
    )
    return middle + half * nodes, np.linalg.solve(at_nodes.T, at_points.T).T
