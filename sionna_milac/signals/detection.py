"""What a receiver knows of each stream, and the bit likelihoods that follow.

Signals are ``[..., subcarrier, symbol, stream]``. LLRs have Sionna's sign, ``log(P(1) / P(0))``,
and its bit order.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, scale_by
from sionna_milac.signals import qam


class Streams(NamedTuple):
    """Each stream as ``gain * symbol`` plus Gaussian noise, ``[..., subcarrier, 1, stream]``."""

    gain: Array
    noise: Array

    @property
    def sinr(self) -> Array:
        return abs2(self.gain) / self.noise


def stream_model(effective: Array, noise: Array) -> tuple[Array, Array]:
    """Each stream's complex gain, and the power of the noise and the other streams.

    Args:
        effective: ``G H F P^(1/2)``, ``[..., num_streams, num_streams]``.
        noise: Noise power at each output, broadcast to ``[..., num_streams]``.
    """
    xp = namespace(effective)
    power = abs2(effective)
    others = xp.sum(power * (1 - eye(int(power.shape[-1]), power)), axis=-1)
    return xp.diagonal(effective), others + noise


def linear_streams(effective: Array, noise: Array, equalize: bool) -> tuple[Streams, Array | None]:
    """The streams of an unquantised link, and the LMMSE equaliser that leads to them if asked.

    Args:
        effective: ``G H F P^(1/2)``, ``[..., subcarrier, stream, stream]``.
        noise: Power of the white noise at each output, a scalar.
    """
    xp, equalizer = namespace(effective), None
    if equalize:
        identity = eye(int(effective.shape[-1]), effective)
        gram = adjoint(effective) @ effective
        # The second term keeps a rank-deficient channel solvable at any SNR.
        load = noise + 1e-13 * xp.max(xp.abs(gram), axis=(-2, -1), keepdims=True)
        equalizer = xp.solve(gram + scale_by(identity, load), adjoint(effective))
        size = xp.sum(abs2(equalizer), axis=-1, keepdims=True)
        unit = scale_by(equalizer, 1 / xp.sqrt(xp.where(size > 0, size, 1.0)))
        equalizer = xp.where(size > 0, unit, identity)
        effective = equalizer @ effective
    gain, disturbance = stream_model(effective, noise)
    return Streams(gain[..., None, :], disturbance[..., None, :]), equalizer


def num_pilots(num_subcarriers: int) -> int:
    """Pilot symbols for :func:`measured_streams`. They count in no rate and no Eb/N0."""
    return max(32, 256 // num_subcarriers)


def measured_streams(linear: Streams, pilots: Array, ideal: Array, received: Array) -> Streams:
    """The gain and distortion that converters leave, measured on pilots.

    Args:
        linear: The streams without converters.
        pilots: The symbols sent.
        ideal: What the same pilots and noise give without converters. Measuring against it
            leaves no estimation noise once the converters are fine.
        received: What they give with converters.
    """
    xp = namespace(received)
    clean = linear.gain * pilots
    shrink = _projection(received, ideal)
    distortion = received - shrink * ideal
    # The DACs' own gain is within about 0.2 of 1. Pilots deep in noise cannot improve on that.
    evidence = 0.2**2 * xp.sum(abs2(clean), axis=(-3, -2), keepdims=True)
    doubt = xp.mean(abs2(distortion), axis=(-3, -2), keepdims=True)
    trust = evidence / xp.where(evidence > 0, evidence + doubt, 1.0)
    gain = linear.gain * (shrink + scale_by(_projection(distortion, clean), trust))
    seen, added, passed = (
        xp.mean(abs2(part), axis=-2, keepdims=True)
        for part in (received - gain * pilots, distortion, ideal - clean)
    )
    tiny = 1e-30 * linear.noise
    correction = (added + abs2(shrink) * linear.noise + tiny) / (
        added + abs2(shrink) * passed + tiny
    )
    return Streams(gain, seen * correction + tiny)


def equalized(z: Array, streams: Streams) -> tuple[Array, Array]:
    """Unbiased symbol estimates and their noise power, finite for a dead stream too."""
    xp = namespace(z)
    power = abs2(streams.gain) + 1e-30 * streams.noise
    return z * scale_by(xp.conj(streams.gain), 1 / power), streams.noise / power


def gaussian_llrs(z: Array, streams: Streams, bits_per_symbol: int) -> np.ndarray:
    """LLRs of unquantised NumPy samples, ``[..., bits_per_symbol]``, one axis at a time."""
    estimate, noise = equalized(z, streams)
    parts = np.stack([estimate.real, estimate.imag], -1)
    if bits_per_symbol == 2:
        return parts * (-math.sqrt(8) / noise[..., None])
    levels = qam.axis_levels(bits_per_symbol // 2)
    llrs = bit_llrs(-((parts[..., None] - levels) ** 2) / noise[..., None, None])
    return llrs.swapaxes(-1, -2).reshape(*z.shape, bits_per_symbol)


def point_logits(z: Array, streams: Streams, points: Array, bits: int | None, step: Array) -> Array:
    """Log-likelihood of each of ``points``, ``[..., points]``, given the output ``z`` of an ADC.

    With one bit and QPSK, these are the likelihoods of a binary symmetric channel.
    """
    xp = namespace(z)
    means = streams.gain[..., None] * points
    if bits is None:
        return -abs2(z[..., None] - means) / streams.noise[..., None]
    spread, step = xp.sqrt(streams.noise)[..., None], step[..., None]
    total = 0.0
    for part in (xp.real, xp.imag):
        level = part(z)[..., None]
        offset = (level - part(means)) / spread
        edge = (2.0 ** (bits - 1) - 1) * step
        low = xp.where(level < -edge, -1e30, offset - step / 2 / spread)
        high = xp.where(level > edge, 1e30, offset + step / 2 / spread)
        # Taken in the nearer tail, the difference keeps its digits.
        flip = low + high < 0
        near, far = xp.where(flip, -high, low), xp.where(flip, -low, high)
        chance = xp.clip((xp.erfc(near) - xp.erfc(far)) / 2, 1e-300, None)
        total = total + xp.where(near < 25, xp.log(chance), -(near**2) - 4.5)
    return total


def exact_llrs(
    z: np.ndarray, streams: Streams, points: np.ndarray, bits: int | None, step: np.ndarray
) -> np.ndarray:
    """LLRs of an ADC's NumPy output on a flat channel, ``[batch, 1, symbol, stream, bit]``."""
    if bits is None or 4**bits > z.shape[-2]:
        return bit_llrs(point_logits(z, streams, points, bits, step))
    # There are fewer outputs than symbols, so each output's LLRs are found once.
    count = 2**bits
    levels = np.arange(count) - (count - 1) / 2
    outputs = (levels[:, None] + 1j * levels).reshape(-1, 1) * step
    table = bit_llrs(point_logits(outputs, streams, points, bits, step))

    channels, num_streams = len(z), z.shape[-1]
    # Levels lie in the middle of their cells, so truncation finds the cell.
    re, im = ((part * (1 / step) + count // 2).astype(int) for part in (z.real, z.imag))
    first_rows = np.arange(channels).reshape(-1, 1, 1, 1) * count**2
    rows = (first_rows + re * count + im) * num_streams + np.arange(num_streams)
    return np.take(table.reshape(-1, table.shape[-1]), rows, axis=0)


def bit_llrs(logits: np.ndarray) -> np.ndarray:
    """LLR of each bit of a point's index, from NumPy log-probabilities ``[..., points]``."""
    count = logits.shape[-1].bit_length() - 1
    top = logits.max(-1, keepdims=True)
    # Far beyond any decoder's range, the floor only caps an LLR near 700.
    chance = np.exp(np.maximum(logits - top, -700.0))
    labels = qam.labels(count)
    return np.log(chance @ labels) - np.log(chance @ (1 - labels))


def _projection(x: Array, onto: Array) -> Array:
    xp = namespace(x)
    size = xp.sum(abs2(onto), axis=(-3, -2), keepdims=True)
    overlap = xp.sum(x * xp.conj(onto), axis=(-3, -2), keepdims=True)
    return scale_by(overlap, 1 / xp.where(size > 0, size, 1.0))
