"""Square QAM of unit energy, with Sionna's Gray labels, for code that runs without Sionna."""

import math

import numpy as np

from sionna_milac.backend import Array, namespace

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


def bit_error_rates(sinr: Array, axis_bits: int) -> Array:
    r"""The exact error rate of each bit of an axis in Gaussian noise, ``[..., axis_bits]``.

    Each is a weighted sum of :math:`Q((2n + 1) d \sqrt{2 \gamma})`, over the distances to the
    decision boundaries, where :math:`d` is :func:`half_spacing` and :math:`\gamma` the SINR.
    """
    xp = namespace(sinr)
    distances = xp.table(_boundary_distances, axis_bits, like=sinr)
    tails = xp.erfc(distances * xp.sqrt(sinr)[..., None]) / 2
    return xp.sum(tails[..., None] * xp.table(_boundary_weights, axis_bits, like=sinr), axis=-2)


def _boundary_distances(axis_bits: int) -> np.ndarray:
    return half_spacing(axis_bits) * np.arange(1.0, 2 ** (axis_bits + 1) - 1, 2)


def _boundary_weights(axis_bits: int) -> np.ndarray:
    """By how much crossing a boundary at each distance changes each bit's error, on average."""
    rising = labels(axis_bits)[np.argsort(axis_levels(axis_bits))]
    weights = np.zeros((len(rising) - 1, axis_bits))
    for sent, label in enumerate(rising):
        errors = np.abs(rising - label)
        for outwards in (errors[sent:], errors[sent::-1]):
            weights[: len(outwards) - 1] += np.diff(outwards, axis=0)
    return weights / len(rising)


def _levels(bits: np.ndarray) -> np.ndarray:
    level = np.zeros(len(bits))
    for depth, column in enumerate(bits.T[::-1]):
        level = (1 - 2 * column) * (2**depth - level)
    return level * half_spacing(bits.shape[1])
