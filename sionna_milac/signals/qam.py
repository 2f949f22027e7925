"""Square QAM of unit energy, with Sionna's Gray labels, for code that runs without Sionna."""

import math

import numpy as np

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def constellation(bits_per_symbol: int) -> np.ndarray:
    """The points, in the order of their labels."""
    bits = labels(bits_per_symbol)
    return _levels(bits[:, 0::2]) + 1j * _levels(bits[:, 1::2])


def axis_levels(axis_bits: int) -> np.ndarray:
    """The levels of the real or the imaginary part, in the order of their labels."""
    return _levels(labels(axis_bits))


def half_spacing(axis_bits: int) -> float:
    """The smallest level of a grid with ``axis_bits`` bits on each axis."""
    return math.sqrt(1.5 / (4**axis_bits - 1))


def labels(count: int) -> np.ndarray:
    """Every word of ``count`` bits, ``[2**count, count]``, with the highest bit first."""
    return (np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1).astype(float)


def _levels(bits: np.ndarray) -> np.ndarray:
    level = np.zeros(len(bits))
    for depth, column in enumerate(bits.T[::-1]):
        level = (1 - 2 * column) * (2**depth - level)
    return level * half_spacing(bits.shape[1])
