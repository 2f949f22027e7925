"""Converters on OFDM samples, as a linear receiver sees them: a gain, and more noise.

Signals are spectra on the used subcarriers, ``[batch, symbol, subcarrier, converter]``, and
channels ``[batch, symbol, subcarrier, output, input]``. Distortion on a guard carrier harms nobody.
"""

from typing import NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, scale_by
from sionna_milac.signals import qam
from sionna_milac.signals.converters import dac, in_time

_GRID = (1, 2)


class Distortion(NamedTuple):
    """Bussgang's split of a converter's output, each ``[batch, 1, 1, converter]``."""

    gain: Array
    power: Array  # of the rest, which is uncorrelated with the input


def measured(before: Array, after: Array) -> Distortion:
    """What a converter did to this very signal."""
    xp = namespace(before)
    before, after = xp.stop_gradient(before), xp.stop_gradient(after)
    size = xp.mean(abs2(before), axis=_GRID, keepdims=True)
    overlap = xp.mean(xp.real(after * xp.conj(before)), axis=_GRID, keepdims=True)
    gain = xp.where(size > 0, overlap / xp.where(size > 0, size, 1.0), 1.0)
    rest = after - scale_by(before, gain)
    return Distortion(gain, xp.mean(abs2(rest), axis=_GRID, keepdims=True))


def of_remote_dacs(bits: int, fft_size: int, used: tuple[int, ...], like: Array) -> Distortion:
    """What DACs do to symbols of unit power, for a receiver that cannot measure it."""
    gain, power = (
        namespace(like).table(_dac_sample, bits, fft_size, used, part, like=like) for part in (0, 1)
    )
    return Distortion(gain, power)


def _dac_sample(bits: int, fft_size: int, used: tuple[int, ...], part: int) -> np.ndarray:
    symbols = max(8, 2**15 // fft_size)
    grid = np.zeros((1, symbols, fft_size, 1), complex)
    choice = np.random.RandomState(0).randint(16, size=(symbols, len(used)))
    grid[0, :, :, 0][:, used] = qam.constellation(4)[choice]
    converted = in_time(grid, -2, lambda samples: dac(samples, bits, _GRID))
    return np.asarray(measured(grid[:, :, used], converted[:, :, used])[part])


def as_white_noise(channel: Array, dacs: Distortion, noise: Array) -> Array:
    """``noise`` plus the white noise that harms an LMMSE equaliser as much as the DACs do.

    Their distortion comes through the channel as the signal does, so combining the outputs does not
    average it away. Sionna's receivers take one noise power for each output, which therefore has to
    be more than the distortion's own, or less where the channel fades.

    Args:
        channel: From the DACs' outputs to the receiver's.
        noise: At each output, ``[batch, 1, 1, output]``.
    """
    xp = namespace(channel)
    channel = xp.stop_gradient(channel)
    signal = scale_by(channel, dacs.gain[..., None, :])
    distortion = scale_by(channel, xp.sqrt(dacs.power)[..., None, :])
    arriving = xp.mean(xp.sum(abs2(distortion), axis=-1), axis=_GRID, keepdims=True)
    total = noise + arriving
    for _ in range(4):
        equalizer = _lmmse(signal, total)
        true = xp.sum(abs2(equalizer @ distortion), axis=(1, 2, 3, 4))
        if_white = xp.sum(abs2(equalizer) * arriving[..., None, :], axis=(1, 2, 3, 4))
        total = noise + arriving * (true / (if_white + 1e-300))[:, None, None, None]
    return total


def _lmmse(channel: Array, noise: Array) -> Array:
    xp = namespace(channel)
    floor = 1e-12 * xp.mean(abs2(channel), axis=(1, 2, 3, 4))[:, None, None, None] + 1e-300
    matched = scale_by(adjoint(channel), 1 / (noise + floor)[..., None, :])
    return xp.solve(matched @ channel + eye(int(channel.shape[-1]), channel), matched)
