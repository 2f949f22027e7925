"""The best beams of a lossless network: an F whose singular values are at most 1.

What F does not radiate is reflected, and counts against the power that is supplied. The search is
ADMM, with the constraint that unconstrained beams X equal F. X takes a Newton step on the augmented
Lagrangian, F is the projection that clips singular values, and the dual variable takes up X - F.
"""

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, eye, safe_sqrt, scale_by, unit_phase
from sionna_milac.beamforming.band import centre_of, receiving_beams
from sionna_milac.beamforming.beams import Beams, singular_beams
from sionna_milac.beamforming.options import AMPLITUDE, Options, check_users
from sionna_milac.beamforming.users import contraction, objective
from sionna_milac.beamforming.users.digital import regularised_zero_forcing
from sionna_milac.beamforming.users.newton import newton_step
from sionna_milac.beamforming.users.search import STEPS, Best, search
from sionna_milac.beamforming.users.selection import with_user_selection
from sionna_milac.channels.response import Dense

# On a band the search keeps to the users' strongest directions: this many, or so many for each.
_DIRECTIONS, _FOR_EACH_USER = 64, 4
_OVER_RELAXATION = 1.5


def user_beams(options: Options, h: Array, no: Array) -> tuple[Beams, Array]:
    """:func:`passive_beams` for a link's own channel."""
    uplink = options.ends == "rx"
    h = namespace(h).swap(h) if uplink else h
    check_sizes(options, *Dense(h).shape[1:])
    scaled = objective.over_noise(h, no / AMPLITUDE[options.convention] ** 2)
    f, power = passive_beams(scaled, uplink, options.objective == "fair")
    return as_beams(h, f, uplink), power


def subspace_beams(options: Options, h: Array) -> Beams:
    """Orthonormal beams that keep the users' subspace, for a digital stage to tell them apart."""
    xp, uplink = namespace(h), options.ends == "rx"
    h = xp.swap(h) if uplink else h
    check_sizes(options, *Dense(h).shape[1:])
    f = front_end(objective.equally_strong(h) if options.balance_users else h, options.num_chains)
    gains = safe_sqrt(xp.sum(abs2(h @ f), axis=-2))
    rms_gains = safe_sqrt(xp.mean(gains**2, axis=-2, keepdims=True))
    return as_beams(xp.swap(f), f, uplink)._replace(gains=rms_gains)


def front_end(h: Array, chains: int) -> Array:
    """Orthonormal beams for the rows of ``h`` over its band, ``[..., 1, antenna, chain]``."""
    return namespace(h).conj(receiving_beams(namespace(h).swap(h), h.shape[-3] > 1, chains).u)


def check_sizes(options: Options, users: int, antennas: int) -> None:
    check_users(users, antennas)
    if users != options.num_streams:
        kind = "column" if options.ends == "rx" else "row"
        raise ValueError(
            f"With ends={options.ends!r}, each {kind} of h is a user with one stream, but h has "
            f"{users} {kind}s and num_streams is {options.num_streams}."
        )


def passive_beams(h: Array, uplink: bool, fair: bool, steps: int = STEPS) -> tuple[Array, Array]:
    """F, ``[..., 1, antenna, user]``, and the shares of the power, which an uplink keeps equal.

    Each user's own gain is real and positive, on a band at its centre.
    """
    xp, (subcarriers, users, antennas) = namespace(h), Dense(h).shape
    size = min(subcarriers * users, max(_DIRECTIONS, _FOR_EACH_USER * users))
    basis = _strongest_directions(h, size) if size < antennas else None
    reduced = h if basis is None else Dense(h).between(None, basis)

    rows = reduced if subcarriers == 1 else _strongest_rows(reduced)

    def best_for(served: Array) -> Best:
        gains = objective.row_gains(scale_by(rows, served))
        power = objective.power_without_interference(gains, fair)
        if uplink:
            power = xp.ones_like(gains) / users
        start = gains[..., 0], regularised_zero_forcing(scale_by(rows, served)), power
        return Best(*xp.opaque(_improved, start, (scale_by(reduced, served),), uplink, fair, steps))

    if uplink or fair:
        _, f, power = best_for(xp.ones_like(xp.real(rows[..., :1])))
    else:
        _, f, power = with_user_selection(best_for, rows)
    f = f * xp.conj(unit_phase(xp.diagonal(centre_of(reduced) @ f)))[..., None, :]
    return f if basis is None else basis @ f, power


def _strongest_directions(h: Array, count: int) -> Array:
    """The ``count`` directions that hold most of all users' channels, ``[..., 1, antenna, count]``.

    Each user counts alike, however weak.
    """
    root = Dense(objective.equally_strong(h)).covariance_root()
    return singular_beams(root, count).v[..., None, :, :]


def as_beams(h: Array, f: Array, uplink: bool) -> Beams:
    """With the identity at the users' end, and each user's RMS gain on this ``h``."""
    xp = namespace(h)
    own = xp.sum(h * xp.swap(f), axis=-1)
    gains = safe_sqrt(xp.mean(abs2(own), axis=-2, keepdims=True) if f.shape[-3] == 1 else abs2(own))
    wires = eye(int(f.shape[-1]), f) + xp.zeros_like(f[..., :1, :])
    return Beams(xp.conj(f), gains, wires) if uplink else Beams(wires, gains, f)


def _strongest_rows(h: Array) -> Array:
    """The one row that is nearest to each user's over the band."""
    xp, subcarriers = namespace(h), int(h.shape[-3])
    _, gains, v = singular_beams(xp.swap(h, -2, -3), 1)
    return scale_by(xp.conj(v[..., 0]), gains / subcarriers**0.5)[..., None, :, :]


def _improved(
    _: Array, f: Array, power: Array, h: Array, uplink: bool, fair: bool, steps: int
) -> Best:
    xp, channel = namespace(h), Dense(h)

    def effective(f: Array, power: Array) -> Array:
        return objective.effective_channel(channel.between(None, f), power, uplink)

    def step(free: Array, f: Array, dual: Array, power: Array) -> tuple[tuple[Array, ...], Best]:
        """One ADMM iteration, where ``free`` is X and ``rho`` the penalty parameter."""
        price = objective.prices(effective(free, power), fair)
        rho = _penalty_parameter(price)
        penalty_gradient = scale_by(f - free, rho) - dual
        free = free + newton_step(h, free, power, price, penalty_gradient, rho, uplink, fair)
        relaxed = _OVER_RELAXATION * free - (_OVER_RELAXATION - 1) * f + scale_by(dual, 1 / rho)
        f = contraction.clipped(relaxed)
        if not uplink:
            power = objective.better_power(effective(free, power), power, fair)
        return (free, f, scale_by(relaxed - f, rho), power), rated(f, power)

    def rated(f: Array, power: Array) -> Best:
        return Best(objective.score(effective(f, power), fair), f, power)

    # Scaling keeps the nulls that a high SNR needs. Clipping keeps the gain that a low one needs.
    clipped, scaled = contraction.clipped(f), contraction.scaled(f)
    start = rated(clipped, power).or_better(rated(scaled, power))
    everyone = power if fair else xp.ones_like(power) / int(power.shape[-1])
    return search(step, (f, clipped, xp.zeros_like(f), everyone), start, steps)


def _penalty_parameter(price: objective.Prices) -> Array:
    """ADMM's rho: between the curvature along a beam, near 1, and across it, near the SINR."""
    xp = namespace(price.sinr)
    weight = xp.stop_gradient(price.sinr / (1 + price.sinr))
    typical = xp.sum(weight * xp.log1p(xp.stop_gradient(price.sinr)), axis=(-2, -1), keepdims=True)
    typical = typical / (xp.sum(weight, axis=(-2, -1), keepdims=True) + 1e-100)
    return (2 + xp.exp(typical / 2))[..., None]
