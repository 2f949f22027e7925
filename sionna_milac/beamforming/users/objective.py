"""The users' objectives, the sum rate and the harmonic mean of the SINRs, with their gradients.

``effective`` is ``[..., subcarrier, output, stream]`` over the noise's amplitude, with the powers.
Each output decides on its own stream alone.
"""

import math
from typing import NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, eye, scale_by
from sionna_milac.beamforming.linear import with_power
from sionna_milac.beamforming.power import allocate
from sionna_milac.signals.detection import stream_model

# Below this SINR a user has no channel, and fairness would spend everything on it in vain.
_DEAD = 1e-40
# A user who is switched off keeps this share, from which it can come back.
_LEAST_POWER = 1e-12
# Gains over the noise are brought within this range, where double precision can serve them.
_WEAKEST, _STRONGEST = 1e-8, 1e12


class Prices(NamedTuple):
    """The objective's derivatives by the signal power, and minus those by the interference."""

    signal: Array  # [..., subcarrier, output]
    leakage: Array  # of the other streams
    sinr: Array


def over_noise(h: Array, no: Array) -> Array:
    """``h`` over the amplitude of ``no``, which is ``[..., 1]``."""
    xp = namespace(h)
    strongest = xp.max(row_gains(h), axis=-1)
    strongest = xp.stop_gradient(xp.where(strongest > 0, strongest, 1.0))
    snr = xp.clip(strongest / xp.clip(no, 1e-280, None), _WEAKEST, _STRONGEST)
    return scale_by(h, xp.sqrt(snr / strongest)[..., None, None])


def row_gains(h: Array) -> Array:
    """Each user's gain with all the antennas, ``[..., 1, user]``."""
    xp = namespace(h)
    return xp.mean(xp.sum(abs2(h), axis=-1), axis=-2, keepdims=True)


def equally_strong(h: Array) -> Array:
    """Each user's channel at unit gain."""
    xp, gains = namespace(h), row_gains(h)
    return scale_by(h, 1 / xp.sqrt(xp.where(gains > 0, gains, 1.0))[..., None])


def effective_channel(heard: Array, power: Array, uplink: bool) -> Array:
    """From ``h @ f``."""
    return with_power(namespace(heard).swap(heard) if uplink else heard, power)


def sum_rate_of(effective: Array) -> Array:
    """In bit/s/Hz, ``[...]``."""
    return score(effective, fair=False)[..., 0] / math.log(2)


def score(effective: Array, fair: bool) -> Array:
    """The sum rate in nats, or with ``fair`` the harmonic mean of the SINRs, ``[..., 1]``."""
    xp, (gain, disturbance) = namespace(effective), stream_model(effective, 1.0)
    rates = xp.mean(xp.log1p(abs2(gain) / disturbance), axis=-2, keepdims=True)
    if not fair:
        return xp.sum(rates, axis=-1)
    return 1 / (xp.mean(_inverse_sinr(rates), axis=-1) + 1e-100)


def prices(effective: Array, fair: bool) -> Prices:
    """Scaled so that a user's signal is weight 1 on average."""
    xp, (gain, disturbance) = namespace(effective), stream_model(effective, 1.0)
    sinr = abs2(gain) / disturbance
    weight = 1 / (1 + sinr)
    if fair:
        inverse = _inverse_sinr(xp.mean(xp.log1p(sinr), axis=-2, keepdims=True))
        weight = weight * inverse * (1 + inverse)
    total = xp.mean(weight * sinr, axis=(-2, -1), keepdims=True)
    signal = weight / xp.where(total > 0, total, 1.0) / disturbance
    return Prices(signal, signal * sinr, sinr)


def priced_gradient(effective: Array, price: Prices) -> Array:
    """The objective's gradient by ``conj(effective)`` on each subcarrier."""
    own = eye(int(effective.shape[-1]), price.sinr)
    return scale_by(effective, price.signal[..., None] * own - price.leakage[..., None] * (1 - own))


def sum_rate_gradient(effective: Array) -> Array:
    """The gradient of the band's sum rate in nats."""
    gain, disturbance = stream_model(effective, 1.0)
    sinr = abs2(gain) / disturbance
    signal = 1 / ((1 + sinr) * disturbance * int(sinr.shape[-2]))
    return priced_gradient(effective, Prices(signal, signal * sinr, sinr))


def power_without_interference(gains: Array, fair: bool) -> Array:
    """The best shares for users who do not disturb each other."""
    xp = namespace(gains)
    if not fair:
        return allocate(gains, "waterfilling")
    return _shares(xp.where(gains > _DEAD, 1 / xp.sqrt(xp.clip(gains, _DEAD, None)), 0.0))


def better_power(effective: Array, power: Array, fair: bool) -> Array:
    """A multiplicative KKT update of a downlink's shares, ``p <- p s / (i + mu p)``.

    Here ``s`` and ``i`` are the objective's derivatives by ``ln p`` through a user's own signal
    and, negated, through its interference. ``mu`` is the multiplier of the power constraint.
    """
    xp, price, received = namespace(effective), prices(effective, fair), abs2(effective)
    others = 1 - eye(int(received.shape[-1]), received)
    by_signal, by_interference = (
        xp.mean(x, axis=-2, keepdims=True)
        for x in (
            price.signal * xp.diagonal(received),
            xp.sum(price.leakage[..., None] * received * others, axis=-2),
        )
    )
    power_multiplier = xp.clip(
        xp.sum(by_signal - by_interference, axis=-1, keepdims=True), 1e-12, None
    )
    ratio = xp.clip(by_signal / (by_interference + power_multiplier * power), 1e-4, 1e4)
    return _shares(power * (xp.sqrt(ratio) if fair else ratio))


def _shares(sizes: Array) -> Array:
    xp = namespace(sizes)
    sizes = sizes + _LEAST_POWER * xp.sum(sizes, axis=-1, keepdims=True) + 1e-100
    return sizes / xp.sum(sizes, axis=-1, keepdims=True)


def _inverse_sinr(rates: Array) -> Array:
    """Of a flat channel with these rates in nats, and zero for a user without a channel."""
    xp = namespace(rates)
    sinr = xp.where(rates > 1e-6, xp.exp(rates) - 1, rates)
    return xp.where(sinr > _DEAD, 1 / xp.clip(sinr, _DEAD, None), 0.0)
