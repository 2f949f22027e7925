"""Subcarrier frequencies, and mapping to and from the used subcarriers."""

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import gather


def subcarrier_offsets(count: int, spacing: float) -> np.ndarray:
    """Each subcarrier's distance from the carrier, in hertz, as Sionna counts it."""
    return (np.arange(count) - count // 2) * spacing


def with_unused(x: Array, in_use: np.ndarray) -> Array:
    """``[batch, subcarrier, ...]`` on the whole band, with zeros on the unused subcarriers."""
    if in_use.all():
        return x
    xp = namespace(x)
    padded = xp.concatenate([xp.zeros_like(x[:, :1]), x], 1)
    return gather(padded, (in_use.cumsum() * in_use).tolist(), 1)


def in_use_only(x: Array, in_use: np.ndarray) -> Array:
    return x if in_use.all() else gather(x, np.flatnonzero(in_use).tolist(), 1)
