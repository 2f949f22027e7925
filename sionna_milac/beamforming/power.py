"""Sharing the transmit power among the streams."""

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, gather, scale_by
from sionna_milac.beamforming.options import AMPLITUDE
from sionna_milac.channels.response import spread_sample

_WATERFILLING_STEPS = 8
_MOST_SUBCARRIERS = 32


def full_power_snr(gains: Array, no: Array, convention: str) -> Array:
    """SNR of each ideal stream if it had all the power, ``[..., num_streams]``."""
    return (AMPLITUDE[convention] * gains) ** 2 / no[..., None]


def allocate(snr: Array, rule: str) -> Array:
    """Shares that sum to 1, equal or by water-filling over :func:`full_power_snr`."""
    xp = namespace(snr)
    if rule == "equal":
        return xp.ones_like(snr) / int(snr.shape[-1])
    floor = 1 / xp.clip(snr, 1e-100, None)
    # Measured from the lowest floor, a unit of water is not lost in rounding.
    floor = xp.clip(floor - xp.min(floor, axis=-1, keepdims=True), None, 2.0)
    # Filling just the lowest floors gives a level; the true level is the lowest of these.
    rising = xp.take_along_axis(floor, xp.argsort(floor, axis=-1), -1)
    levels = (1 + xp.cumsum(rising, -1)) / xp.cumsum(xp.ones_like(rising), -1)
    return xp.clip(xp.min(levels, axis=-1, keepdims=True) - floor, 0.0, None)


def iterative_waterfilling(effective: Array, equalizes: bool) -> Array:
    r"""The shares that maximise the rate of streams that interfere, or that vary over a band.

    A stream alone, with the gain :math:`g` and the share :math:`p`, has the marginal rate
    :math:`m = \partial R / \partial p = g / (1 + g p)`. Each step water-fills over the gains
    :math:`m / (1 - m p)` that have the link's true marginal rates, so a fixed point meets the KKT
    conditions. One run starts from equal power, and one from the strongest stream alone. The best
    shares that either meets are returned, so they are never worse than equal ones.

    Args:
        effective: ``G H F`` over the noise's amplitude, ``[..., subcarrier, output, stream]``.
        equalizes: Whether an LMMSE equaliser follows, or each output decides alone.

    Returns:
        ``[..., 1, stream]``, the same on every subcarrier. They carry no gradient.
    """
    xp = namespace(effective)
    effective = xp.stop_gradient(effective)
    equal = allocate(xp.real(effective[..., :1, 0, :]), "equal")
    sample = gather(effective, spread_sample(int(effective.shape[-3]), _MOST_SUBCARRIERS), -3)
    (found,) = xp.opaque(_best_shares, (equal,), (sample,), equalizes)
    # The search saw only a sample of the band.
    found_rate, equal_rate = (_rate_and_slopes(effective, p, equalizes)[0] for p in (found, equal))
    return xp.where(found_rate >= equal_rate * (1 - 1e-12), found, equal)


def _best_shares(equal: Array, effective: Array, equalizes: bool) -> tuple[Array]:
    xp = namespace(effective)

    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, slopes, best, best_rate = state
        slopes = xp.clip(slopes, 0.0, None)
        filled = allocate(slopes / xp.clip(1 - slopes * power, 1e-15, None), "waterfilling")
        # Interference can make full steps oscillate, so later ones are damped.
        damping = xp.clip(xp.asarray(index, "float64", power) - 1, 0.0, 0.5)
        power = xp.where(filled > 0, filled + damping * (power - filled), 0.0)
        power = power / xp.sum(power, axis=-1, keepdims=True)
        rate, slopes = _rate_and_slopes(effective, power, equalizes)
        better = rate > best_rate
        return power, slopes, xp.where(better, power, best), xp.where(better, rate, best_rate)

    _, gains = _rate_and_slopes(effective, xp.zeros_like(equal), equalizes)
    strongest = xp.take(eye(int(gains.shape[-1]), gains), xp.argmin(-gains, axis=-1), 0)
    best, best_rate = equal, xp.zeros_like(equal[..., :1])
    for start in (equal, strongest):
        rate, slopes = _rate_and_slopes(effective, start, equalizes)
        better = rate > best_rate
        state = start, slopes, xp.where(better, start, best), xp.where(better, rate, best_rate)
        _, _, best, best_rate = xp.repeat(_WATERFILLING_STEPS, step, state)
    return (best,)


def _rate_and_slopes(effective: Array, power: Array, equalizes: bool) -> tuple[Array, Array]:
    """The band's mean rate in nats, ``[..., 1, 1]``, and its derivative by each share.

    The equaliser is optimal, so its own change does not enter the derivative.
    """
    xp = namespace(effective)
    if equalizes:
        covariance = scale_by(effective, power[..., None, :]) @ adjoint(effective)
        noise = 1 + 1e-13 * xp.max(xp.abs(covariance), axis=(-2, -1), keepdims=True)
        identity = eye(int(covariance.shape[-1]), covariance)
        rows = adjoint(xp.solve(covariance + scale_by(identity, noise), effective))
        gains = abs2(rows @ effective) / (xp.sum(abs2(rows), axis=-1, keepdims=True) + 1e-300)
    else:
        gains = abs2(effective)
    leakage = gains * (1 - eye(int(gains.shape[-1]), gains))
    signal = xp.diagonal(gains) * power
    disturbance = 1 + xp.sum(leakage * power[..., None, :], axis=-1)
    sinr = signal / disturbance
    gained = xp.diagonal(gains) / (signal + disturbance)
    lost = xp.sum(leakage * (sinr / (signal + disturbance))[..., None], axis=-2)
    rate = xp.sum(xp.log1p(sinr), axis=-1, keepdims=True)
    return xp.mean(rate, axis=-2, keepdims=True), xp.mean(gained - lost, axis=-2, keepdims=True)
