"""What a receiver learns from demodulation pilots, which pass the whole link as data does.

Signals are ``[batch, subcarrier, symbol, port]``.
"""

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, scale_by, unit_phase
from sionna_milac.signals.detection import Streams, point_logits

_SNRS_DB = np.arange(-20.0, 45.0, 1.5)


def estimated_channel(
    pilots: Array, received: Array, prior: Array | None
) -> tuple[Array, Array, Array]:
    """The channel ``[..., port, stream]``, each port's noise power, and that of the error.

    It is the least-squares estimate, shrunk towards a multiple of ``prior`` as far as their
    difference looks like noise (James-Stein). The powers are ``[batch, 1, port, 1]``.
    """
    xp, (count, streams) = namespace(received), (int(size) for size in pilots.shape[-2:])
    pilots, received = (xp.asarray(x, "complex128") for x in (pilots, received))
    # The loading serves the rare block of pilots whose streams are linearly dependent.
    gram = adjoint(pilots) @ pilots + 1e-9 * eye(streams, pilots)
    channel = xp.swap(xp.solve(gram, adjoint(pilots) @ received))
    residual = xp.mean(abs2(received - pilots @ xp.swap(channel)), axis=(1, 2), keepdims=True)
    noise = xp.swap(residual) * count / (count - streams)
    error = noise * streams / (count - streams)
    if prior is None:
        return channel, noise, error

    floor = 1e-12 * xp.sum(abs2(channel), axis=-1, keepdims=True) + 1e-200

    def total(x: Array) -> Array:
        """Each port counts relative to its own noise."""
        per_port = xp.sum(x, axis=-1, keepdims=True) / (noise + floor)
        return xp.mean(per_port, axis=(1, 2), keepdims=True)

    prior = scale_by(
        prior, total(xp.real(channel * xp.conj(prior))) / (total(abs2(prior)) + 1e-300)
    )
    weight = xp.clip(1 - total(error) / (total(abs2(channel - prior)) + 1e-300), 0.0, None)
    # Even where all of the difference looks like noise, some of it is not.
    weight = weight + (1 - weight) / 4
    return prior + scale_by(channel - prior, weight), noise, weight * error


def streams_behind_adcs(
    pilots: Array, levels: Array, power: Array, thermal: Array, bits: int, step: Array
) -> Streams:
    """The gain and noise before ADCs that each see one stream, from the levels that they gave.

    The AGC knows the total ``power``, and the correlation with the pilots gives the phase. How the
    power splits into signal and noise is the posterior mean over a grid of SNRs, under the exact
    likelihood of the levels. The noise is at least ``thermal``.
    """
    xp = namespace(levels)
    pilots, levels = (xp.asarray(x, "complex128") for x in (pilots, levels))
    phase = unit_phase(xp.sum(levels * xp.conj(pilots), axis=-2, keepdims=True))
    pilot_power = xp.mean(abs2(pilots), axis=-2, keepdims=True)

    def split(noise_share: Array) -> Streams:
        noise = power * noise_share
        noise = xp.where(noise < thermal, thermal + 0 * noise, noise)
        signal = xp.clip(power - noise, 0.0, None) + 1e-3 * power / int(pilots.shape[-2])
        return Streams(scale_by(phase, xp.sqrt(signal / pilot_power)), noise)

    shares = xp.table(_noise_shares, like=power)
    logits = point_logits(levels, split(shares), pilots[..., None], bits, step)
    logits = xp.sum(logits[..., 0], axis=-2, keepdims=True)
    posterior = xp.exp(logits - xp.max(logits, axis=0, keepdims=True))
    return split(xp.sum(posterior * shares, axis=0) / xp.sum(posterior, axis=0))


def _noise_shares() -> np.ndarray:
    return np.asarray(1 / (1 + 10 ** (_SNRS_DB / 10))).reshape(-1, 1, 1, 1, 1)
