"""Exact ML detection behind a 1-bit ADC at every antenna, by exhaustive search."""

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.signals import qam

MOST_VECTORS = 4096


def all_vectors(bits_per_symbol: int, num_streams: int) -> np.ndarray:
    """``[vector, stream]``. A vector's index spells its bits, stream after stream."""
    labels = qam.labels(bits_per_symbol * num_streams).reshape(-1, num_streams, bits_per_symbol)
    index = labels.astype(int) @ (1 << np.arange(bits_per_symbol)[::-1])
    return np.asarray(qam.constellation(bits_per_symbol)[index])


def one_bit_ml_llrs(converted: Array, expected: Array, no: Array, num_streams: int) -> Array:
    """LLRs ``[..., symbol, stream, bit]`` of the ADCs' output, ``[..., symbol, antenna]``.

    Args:
        expected: The noiseless received signal for each of :func:`all_vectors`.
        no: The noise power there.
    """
    xp = namespace(converted)
    signs, means = (xp.asarray(xp.side_by_side(x), "float64") for x in (converted, expected))
    margin = xp.abs(means) / xp.sqrt(no)
    flip = xp.clip(xp.erfc(margin) / 2, 1e-300, None)
    kept, flipped = xp.log1p(-flip), xp.where(margin < 25, xp.log(flip), -(margin**2) - 4.5)
    # A sign has one of two log-likelihoods: their mean, plus or minus half their difference.
    logits = xp.sign(signs) @ xp.swap(xp.sign(means) * (kept - flipped))
    logits = (logits + xp.sum(kept + flipped, axis=-1)[..., None, :]) / 2

    bits = int(expected.shape[-2]).bit_length() - 1
    ones = xp.asarray(xp.table(qam.labels, bits, like=logits), "float64")
    probability = xp.exp(xp.clip(logits - xp.max(logits, axis=-1, keepdims=True), -700.0, None))
    llrs = xp.log(probability @ ones) - xp.log(probability @ (1 - ones))
    return xp.reshape_tail(llrs, 1, (num_streams, bits // num_streams))
