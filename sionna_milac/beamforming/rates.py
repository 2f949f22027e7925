"""Achievable rate and capacity, in bit/s/Hz."""

import math
from typing import TYPE_CHECKING

from sionna_milac.backend import Array, namespace, no_autograph
from sionna_milac.backend.helpers import (
    abs2,
    check_broadcast,
    check_choice,
    checked_matrix,
    checked_noise,
    eye,
    is_single,
    safe_sqrt,
    scale_by,
    with_precision,
)
from sionna_milac.beamforming.beams import singular_beams
from sionna_milac.beamforming.options import AMPLITUDE, check_streams
from sionna_milac.beamforming.power import allocate, full_power_snr

if TYPE_CHECKING:
    from sionna_milac.beamforming.design import Beamformer

CHANNEL_AXES = ("num_rx_ant", "num_tx_ant")


@no_autograph
def rate(h: Array, d: "Beamformer", no: Array) -> Array:
    """The paper's rate for Gaussian signals, with the other streams counted as noise.

    A passive combiner makes up in thermal noise what it removes of the antennas' noise, so each
    output carries ``no`` (``no / 4`` in the voltage convention), however lossy the circuit is.

    Args:
        h: The channel that is used, ``[..., num_rx_ant, num_tx_ant]``.
        d: A design, for this channel or for an estimate of it.
        no: Noise power at one receive antenna, broadcast to the leading axes.

    Returns:
        Bit/s/Hz, ``[...]``.
    """
    if not hasattr(d, "convention"):
        raise ValueError(f"rate takes (h, d, no), where d is a design, got a {type(d).__name__}.")
    xp = namespace(h, d.f)
    channel = checked_matrix(xp.asarray(h, like=d.f), "h", CHANNEL_AXES)
    f, g = (xp.asarray(matrix, "complex128", channel) for matrix in (d.f, d.g))
    if tuple(channel.shape[-2:]) != (g.shape[-1], f.shape[-2]):
        raise ValueError(
            f"h has shape {tuple(channel.shape)}, but the design is for {g.shape[-1]} receive "
            f"and {f.shape[-2]} transmit antennas."
        )
    if f.shape[-1] != g.shape[-2]:
        raise ValueError(
            f"The rate pairs each output with one stream, but this combiner has {g.shape[-2]} "
            f"outputs for the {f.shape[-1]} columns of h. Design it for h @ f, what is sent."
        )
    no = checked_noise(no, channel)
    check_broadcast(h=channel.shape[:-2], design=d.power.shape[:-1], no=no.shape)
    effective = with_power(g @ channel @ f, xp.asarray(d.power, "float64", channel))
    noise = no[..., None] * AMPLITUDE[d.convention] ** 2
    gain, disturbance = stream_model(effective, noise)
    return with_precision(sum_rate(abs2(gain) / disturbance), is_single(h))


@no_autograph
def capacity(h: Array, num_streams: int, no: Array, convention: str = "power") -> Array:
    """The highest rate of ``num_streams`` streams: water-filling over the singular values.

    Args:
        h: ``[..., num_rx_ant, num_tx_ant]``.
        no: Noise power at one receive antenna, broadcast to the leading axes.
        convention: ``"power"``, or ``"voltage"`` for the paper's factor of 1/4 in the SNR.

    Returns:
        Bit/s/Hz, ``[...]``.
    """
    check_choice(convention, "convention", tuple(AMPLITUDE))
    channel = checked_matrix(h, "h", CHANNEL_AXES)
    check_streams(num_streams, int(channel.shape[-1]), int(channel.shape[-2]))
    no = checked_noise(no, channel)
    check_broadcast(h=channel.shape[:-2], no=no.shape)
    snr = full_power_snr(singular_beams(channel, num_streams).gains, no, convention)
    return with_precision(water_filled_rate(snr), is_single(h))


def water_filled_rate(snr: Array) -> Array:
    return sum_rate(snr * allocate(snr, "waterfilling"))


def sum_rate(sinr: Array) -> Array:
    xp = namespace(sinr)
    return xp.sum(xp.log1p(sinr), axis=-1) / math.log(2)


def with_power(matrix: Array, power: Array) -> Array:
    """``matrix`` with each stream's column scaled to its share of the power."""
    return scale_by(matrix, safe_sqrt(power)[..., None, :])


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
