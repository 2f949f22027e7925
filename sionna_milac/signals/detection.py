"""Each stream's equivalent scalar channel at the receiver, and the LLRs that follow.

Signals are ``[..., subcarrier, symbol, stream]``. LLRs have Sionna's sign, ``log(P(1) / P(0))``,
and its bit order.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, eye, scale_by
from sionna_milac.signals import qam
from sionna_milac.signals.lmmse import lmmse_combiner

_Weights: TypeAlias = Sequence[Array]


class Streams(NamedTuple):
    """Each stream as ``gain * symbol`` plus Gaussian noise, ``[..., subcarrier, 1, stream]``."""

    gain: Array
    noise: Array

    @property
    def sinr(self) -> Array:
        return abs2(self.gain) / self.noise


def stream_model(effective: Array, noise: Array) -> tuple[Array, Array]:
    """Each stream's complex gain, and its interference-plus-noise power.

    Args:
        effective: ``G H F P^(1/2)``, ``[..., num_streams, num_streams]``.
        noise: Noise power at each output, broadcast to ``[..., num_streams]``.
    """
    xp = namespace(effective)
    power = abs2(effective)
    interference = xp.sum(power * (1 - eye(int(power.shape[-1]), power)), axis=-1)
    return xp.diagonal(effective), interference + noise


def linear_streams(effective: Array, noise: Array, equalize: bool) -> tuple[Streams, Array | None]:
    """The streams of an unquantised link, and the LMMSE equaliser that leads to them if asked.

    Args:
        effective: ``G H F P^(1/2)``, ``[..., subcarrier, stream, stream]``.
        noise: Power of the white noise at each output, a scalar.
    """
    equalizer = None
    if equalize:
        white = noise + namespace(effective).zeros_like(abs2(effective[..., :1]))
        identity = eye(int(effective.shape[-1]), effective)
        equalizer = lmmse_combiner(effective, white, white, noise, identity)
        effective = equalizer @ effective
    gain, interference_plus_noise = stream_model(effective, noise)
    return Streams(gain[..., None, :], interference_plus_noise[..., None, :]), equalizer


def num_pilots(num_subcarriers: int) -> int:
    """Pilot symbols for :func:`measured_streams`. They count in no rate and no Eb/N0."""
    return max(32, 256 // num_subcarriers)


def measured_streams(linear: Streams, pilots: Array, ideal: Array, received: Array) -> Streams:
    """The Bussgang gain and distortion of the converters, estimated from pilots.

    Args:
        linear: The streams without converters.
        pilots: The symbols sent.
        ideal: What the same pilots and noise give without converters. As a control variate, it
            removes the estimation noise as the resolution grows.
        received: What they give with converters.
    """
    xp, count, g = namespace(received), int(pilots.shape[-2]), linear.gain
    # Each signal below is a linear combination of the pilots, the noise and the quantisation error.
    noise = ideal - xp.asarray(g, xp.dtype_name(ideal)) * pilots
    correlations = _Correlations(pilots, noise, received - ideal)
    clean, unconverted, converted = (g, 0, 0), (g, 1, 0), (g, 1, 1)

    bussgang_gain = correlations.projection(converted, unconverted)
    distortion = (g * (1 - bussgang_gain), 1 - bussgang_gain, 1)
    distortion_power = correlations.power(distortion)
    # An LMMSE estimate of the DACs' gain, whose prior has mean 1 and standard deviation 0.2.
    prior_energy = 0.2**2 * count * xp.sum(correlations.power(clean), axis=-3, keepdims=True)
    error_power = xp.mean(distortion_power, axis=-3, keepdims=True)
    shrinkage = prior_energy / xp.where(prior_energy > 0, prior_energy + error_power, 1.0)
    gain = g * (bussgang_gain + scale_by(correlations.projection(distortion, clean), shrinkage))

    residual, tiny = correlations.power((g - gain, 1, 1)), 1e-30 * linear.noise
    expected, drawn = (
        distortion_power + abs2(bussgang_gain) * power + tiny
        for power in (linear.noise, correlations.power((0, 1, 0)))
    )
    return Streams(gain, residual * expected / drawn + tiny)


class _Correlations:
    """Sample correlations over the pilots, ``[..., subcarrier, 1, stream]``.

    An argument is a linear combination, with one weight for each signal. The samples are read once.
    """

    def __init__(self, *signals: Array) -> None:
        xp, count = namespace(signals[0]), int(signals[0].shape[-2])
        ones, order = xp.ones_like(signals[0][..., None, :, 0]), range(len(signals))
        conjugates = [xp.conj(signal) for signal in signals]
        # A product sums over the pilots faster than a sum does.
        upper = {
            (row, column): xp.asarray(ones @ (conjugates[row] * signals[column]), "complex128")
            / count
            for row in order
            for column in order[row:]
        }
        self._products = [
            [
                upper[row, column] if row <= column else xp.conj(upper[column, row])
                for column in order
            ]
            for row in order
        ]

    def correlation(self, first: _Weights, second: _Weights) -> Array:
        """The mean of ``conj(first) * second``."""
        xp = namespace(self._products[0][0])
        return _weighted_sum(
            [weight if isinstance(weight, int) else xp.conj(weight) for weight in first],
            [_weighted_sum(second, row) for row in self._products],
        )

    def power(self, x: _Weights) -> Array:
        correlation = self.correlation(x, x)
        xp = namespace(correlation)
        return xp.clip(xp.real(correlation), 0.0, None)

    def projection(self, x: _Weights, onto: _Weights) -> Array:
        """The least-squares coefficient of ``x`` on ``onto``, one for the whole band."""
        xp = namespace(self._products[0][0])
        size = xp.sum(self.power(onto), axis=-3, keepdims=True)
        correlation = xp.sum(self.correlation(onto, x), axis=-3, keepdims=True)
        return scale_by(correlation, 1 / xp.where(size > 0, size, 1.0))


def _weighted_sum(weights: _Weights, parts: list[Array]) -> Array:
    pairs = zip(weights, parts, strict=True)
    return sum([w * part for w, part in pairs if not (isinstance(w, int) and w == 0)])


def equalized(z: Array, streams: Streams) -> tuple[Array, Array]:
    """Unbiased symbol estimates and their noise power, finite for a stream of zero gain too."""
    xp = namespace(z)
    power = abs2(streams.gain) + 1e-30 * streams.noise
    return z * scale_by(xp.conj(streams.gain), 1 / power), streams.noise / power


def gaussian_llrs(z: Array, streams: Streams, bits_per_symbol: int) -> np.ndarray:
    """LLRs of unquantised NumPy samples, ``[..., bits_per_symbol]``, one axis at a time."""
    estimate, noise = equalized(z, streams)
    if bits_per_symbol == 2:
        llrs = np.ascontiguousarray(estimate * (-math.sqrt(8) / noise))
        return np.asarray(llrs.view(float).reshape(*z.shape, 2))
    parts = np.stack([estimate.real, estimate.imag])
    levels = qam.axis_levels(bits_per_symbol // 2).reshape(-1, *[1] * parts.ndim)
    llrs = bit_llrs((parts - levels) ** 2 * (-1 / noise))
    return np.moveaxis(llrs.reshape(bits_per_symbol, *z.shape), 0, -1)


def clip_llrs(llrs: Array, before_adcs: Streams, count: int = 1) -> Array:
    """LLR clipping for QPSK, at the LLR of ``count`` hard decisions that share the streams' SINR.

    Behind a few 1-bit ADCs the combiner's output lies near a symbol whether it is right or wrong,
    so Gaussian LLRs are far too confident. The same holds for many ADCs that are highly correlated.
    """
    xp = namespace(llrs)
    probability = xp.clip(xp.erfc(xp.sqrt(before_adcs.sinr / (2 * count))) / 2, 1e-300, None)
    limit = xp.asarray(count * xp.log(1 / probability - 1)[..., None], xp.dtype_name(llrs))
    return xp.clip(llrs, -limit, limit)


def point_logits(z: Array, streams: Streams, points: Array, bits: int | None, step: Array) -> Array:
    """Log-likelihood of each of ``points``, ``[..., points]``, given the output ``z`` of an ADC.

    With one bit and QPSK, these are the likelihoods of a binary symmetric channel.
    """
    xp = namespace(z)
    means = streams.gain[..., None] * points
    if bits is None:
        return -abs2(z[..., None] - means) / streams.noise[..., None]
    noise_std, step = xp.sqrt(streams.noise)[..., None], step[..., None]
    parts = xp.real, xp.imag
    return sum(
        [_axis_logits(part(z)[..., None], part(means), noise_std, bits, step) for part in parts]
    )


def _axis_logits(level: Array, mean: Array, noise_std: Array, bits: int, step: Array) -> Array:
    """The log-probability that one axis of a noisy point falls in this level's quantiser cell."""
    xp, offset = namespace(level), (level - mean) / noise_std
    edge = (2.0 ** (bits - 1) - 1) * step
    low = xp.where(level < -edge, -1e30, offset - step / 2 / noise_std)
    high = xp.where(level > edge, 1e30, offset + step / 2 / noise_std)
    # The nearer tail avoids cancellation in the difference.
    flip = low + high < 0
    near, far = xp.where(flip, -high, low), xp.where(flip, -low, high)
    probability = xp.clip((xp.erfc(near) - xp.erfc(far)) / 2, 1e-300, None)
    return xp.where(near < 25, xp.log(probability), -(near**2) - 4.5)


def exact_llrs(
    z: np.ndarray, streams: Streams, points: np.ndarray, bits: int | None, step: np.ndarray
) -> np.ndarray:
    """LLRs of an ADC's NumPy output on a flat channel, ``[batch, 1, symbol, stream, bit]``."""
    if bits is None or 2**bits > z.shape[-2]:
        logits = np.moveaxis(point_logits(z, streams, points, bits, step), -1, 0)
        return np.moveaxis(bit_llrs(logits), 0, -1)
    # There are fewer levels than symbols, so each level's likelihoods are found once.
    count, half = 2**bits, 2 ** (bits - 1)
    gain, noise_std, steps = (
        x.ravel() for x in np.broadcast_arrays(streams.gain, streams.noise**0.5, step)
    )
    levels = (np.arange(half, count) - half + 0.5)[:, None] * steps
    means = points[:, None, None] * gain
    upper = [
        _axis_logits(levels, part, noise_std, bits, steps) for part in (means.real, means.imag)
    ]
    # By symmetry, P(-level | point) = P(level | -point).
    opposite = np.arange(len(points)) ^ (3 * len(points) // 4)
    # Each is [point, level, link].
    by_re, by_im = (np.concatenate([x[opposite, ::-1], x], 1) for x in upper)

    # Levels lie in the middle of their cells, so truncation finds the cell.
    if bits == 1:
        re, im = ((part > 0).view(np.uint8) for part in (z.real, z.imag))
    else:
        re, im = ((part * (1 / step) + half).astype(np.intp) for part in (z.real, z.imag))
    link = np.arange(len(gain)).reshape(streams.gain.shape)
    if count**2 > z.shape[-2]:
        return np.moveaxis(bit_llrs(by_re[:, re, link] + by_im[:, im, link]), 0, -1)
    table = bit_llrs(by_re[:, :, None] + by_im[:, None])
    table = np.ascontiguousarray(table.transpose(3, 1, 2, 0)).reshape(-1, len(table))
    return np.take(table, link * count**2 + (re * count + im), axis=0)


def bit_llrs(logits: np.ndarray) -> np.ndarray:
    """LLRs of a point's index, ``[bit, ...]``, from NumPy log-probabilities ``[point, ...]``."""
    labels = qam.labels(len(logits).bit_length() - 1).T
    # Far beyond any decoder's range, the floor only caps an LLR near 700.
    probability = np.exp(np.maximum(logits - logits.max(0), -700.0)).reshape(len(logits), -1)
    llrs = np.log(labels @ probability) - np.log((1 - labels) @ probability)
    return np.asarray(llrs.reshape(-1, *logits.shape[1:]))
