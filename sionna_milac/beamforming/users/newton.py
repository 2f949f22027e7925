"""The Newton step of ADMM's unconstrained beams, with the curvature of their interference."""

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, scale_by
from sionna_milac.beamforming.users import objective
from sionna_milac.beamforming.users.contraction import eigenpairs
from sionna_milac.channels.response import Dense


def newton_step(
    h: Array,
    f: Array,
    power: Array,
    price: objective.Prices,
    gradient: Array,
    rho: Array,
    uplink: bool,
    fair: bool,
) -> Array:
    """For each beam, on the objective plus ADMM's terms: their curvature and their gradient.

    A beam's curvature is that of its leakage into all users, with its own user's part exchanged for
    that of its signal. So one decomposition serves all beams.
    """
    xp, heard = namespace(h), Dense(h).between(None, f)
    by_effective = objective.priced_gradient(
        objective.effective_channel(heard, power, uplink), price
    )
    by_effective = objective.effective_channel(by_effective, power, uplink=False)
    gradient = gradient + _over_the_band(h, xp.swap(by_effective) if uplink else by_effective)

    # The curvature changes the iterates and not their limit, so no gradient need pass through it.
    h, heard, power = (xp.stop_gradient(x) for x in (h, heard, power))
    leakage, sinr = xp.stop_gradient(price.leakage), xp.stop_gradient(price.sinr)
    of_users, of_beams = leakage, power
    if uplink:
        of_users, of_beams = power + 0 * leakage, xp.mean(leakage, axis=-2, keepdims=True)
    values, vectors = eigenpairs(_over_the_band(h, scale_by(h, of_users[..., None])))
    inverse = 1 / (values[..., None] * of_beams[..., None, :] + rho)

    own = xp.diagonal(heard)
    size = xp.mean(of_users * abs2(own), axis=-2, keepdims=True)
    towards = xp.mean(
        scale_by(xp.conj(h) * own[..., None], of_users[..., None]), axis=-3, keepdims=True
    )
    towards = adjoint(vectors) @ xp.swap(towards)
    sinr = xp.mean(sinr, axis=-2, keepdims=True)
    signal_share = 3 / (sinr + 1e-40) if fair else 1 / (1 + sinr)
    exchange = (signal_share - 1) * of_beams / xp.where(size > 0, size, 1.0)

    # The exchange has rank one, which the Sherman-Morrison formula inverts.
    plain, along = scale_by(adjoint(vectors) @ gradient, inverse), scale_by(towards, inverse)
    overlap = xp.sum(xp.conj(towards) * plain, axis=-2)
    rest = xp.clip(1 + exchange * xp.sum(abs2(towards) * inverse, axis=-2), 1e-14, None)
    return vectors @ (plain - along * scale_by(overlap, exchange / rest)[..., None, :])


def _over_the_band(left: Array, right: Array) -> Array:
    """The mean of ``left^H right``."""
    left, right = (Dense(x).covariance_root() for x in (left, right))
    return (adjoint(left) @ right)[..., None, :, :]
