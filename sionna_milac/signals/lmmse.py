"""LMMSE combining of ADC outputs, with their distortion modelled by Bussgang's theorem.

Referred to its input, a bank of ADCs gives ``r = B s + n + q``, where the distortion ``q`` is
uncorrelated with the signal and the noise. Matrices are ``[batch, subcarrier, row, column]``. A
covariance matrix that is diagonal is kept as one real column, ``[..., row, 1]``.
"""

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, scale_by
from sionna_milac.signals.converters import distortion_ratio

# The arcsine law takes a dense solve at each SNR. With more ADCs, the distortion counts as
# uncorrelated between them.
MOST_CORRELATED_ADCS = 128


def noise_and_distortion(channel: Array, noise: Array, bits: int, in_use: np.ndarray) -> Array:
    r"""The covariance of ``n + q``, for Gaussian inputs and an AGC at each ADC.

    An ADC with the input power :math:`P_i` adds :math:`\rho P_i`, where :math:`\rho` is
    :func:`distortion_ratio`. With OFDM that is spread over the unused subcarriers too. For 1-bit
    ADCs on a flat channel, the arcsine law also gives the correlation between the ADCs.

    Args:
        channel: ``B``, from symbols of unit power to the ADCs.
        noise: The covariance of ``n``.
        in_use: Which subcarriers carry data.
    """
    xp, count = namespace(channel), int(channel.shape[-2])
    power = xp.sum(abs2(channel), axis=-1, keepdims=True) + variances_of(noise)
    if bits == 1 and len(in_use) == 1 and count <= MOST_CORRELATED_ADCS:
        signal = channel @ adjoint(channel)
        return _arcsine_law(signal + _as_matrix(noise), power) - signal
    in_band_share = float(in_use.mean())
    distortion = distortion_ratio(bits) * in_band_share * xp.mean(power, axis=-3, keepdims=True)
    return noise + (distortion if _is_diagonal(noise) else _as_matrix(distortion))


def lmmse_combiner(
    channel: Array, covariance: Array, noise: Array, output_noise: Array, idle_rows: Array
) -> Array:
    r"""The rows of :math:`(I + B^H C^{-1} B)^{-1} B^H C^{-1}`, each scaled for a known noise power.

    Args:
        channel: ``B``.
        covariance: ``C``, of everything but the streams.
        noise: The covariance of the thermal noise alone.
        output_noise: The power of that noise at each output.
        idle_rows: Stand in for the rows of streams that do not arrive.
    """
    xp = namespace(channel)
    # Diagonal loading keeps dependent RF chains and a rank-deficient channel solvable at any SNR.
    strongest = xp.max(abs2(channel), axis=(-2, -1), keepdims=True)
    floor = 1e-13 * (strongest + xp.max(variances_of(covariance), axis=-2, keepdims=True)) + 1e-300
    if _is_diagonal(covariance):
        whitened = scale_by(channel, 1 / (covariance + floor))
    else:
        loading = scale_by(eye(int(channel.shape[-2]), channel), floor)
        whitened = xp.solve(covariance + loading, channel)
    gram = adjoint(channel) @ whitened
    rows = xp.solve(gram + eye(int(gram.shape[-1]), gram), adjoint(whitened))

    passed = variances_of(output_covariance(rows, noise))
    scaled = scale_by(rows, xp.sqrt(output_noise / xp.where(passed > 0, passed, 1.0)))
    return xp.where(passed > 0, scaled, idle_rows)


def each_users_combiner(
    channel: Array,
    covariance: Array,
    noise: Array,
    output_noise: Array,
    idle_rows: Array,
    users: int,
) -> Array:
    """:func:`lmmse_combiner` for users who share the antennas and streams equally and in order.

    Each combines its own antennas alone, and counts the other users' streams as noise.
    """
    xp, (antennas, streams) = namespace(channel), (int(size) for size in channel.shape[-2:])
    own = scale_by(channel, xp.table(same_user, antennas, streams, users, like=channel))
    interference = (channel - own) @ adjoint(channel - own)
    at_one_user = xp.table(same_user, antennas, antennas, users, like=channel)
    covariance = scale_by(interference + _as_matrix(covariance), at_one_user)
    return lmmse_combiner(own, covariance, noise, output_noise, idle_rows)


def same_user(rows: int, columns: int, users: int) -> np.ndarray:
    """Ones where a row and a column belong to the same user, who share both equally."""
    return np.kron(np.eye(users), np.ones((rows // users, columns // users)))


def output_covariance(combiner: Array | None, covariance: Array) -> Array:
    """``W C W^H``, where a combiner of ``None`` is the identity."""
    if combiner is None:
        return covariance
    if _is_diagonal(covariance):
        return combiner @ scale_by(adjoint(combiner), covariance)
    return combiner @ covariance @ adjoint(combiner)


def with_variances(covariance: Array, variances: Array, share: float) -> Array:
    """A covariance with this diagonal, and this share of the correlation coefficients."""
    if _is_diagonal(covariance):
        return variances
    scale = namespace(covariance).sqrt(variances / (variances_of(covariance) + 1e-300))
    rescaled = scale_by(covariance, scale * namespace(scale).swap(scale))
    return share * rescaled + (1 - share) * _as_matrix(variances)


def _arcsine_law(covariance: Array, power: Array) -> Array:
    """The covariance of the signs of a Gaussian vector, over their squared Bussgang gain."""
    xp = namespace(covariance)
    scale = xp.sqrt(power * xp.swap(power)) + 1e-300

    def arcsine(part: Array) -> Array:
        return xp.arcsin(xp.clip(part / scale, -1.0, 1.0)) * scale

    return xp.complex(arcsine(xp.real(covariance)), arcsine(xp.imag(covariance)))


def _is_diagonal(covariance: Array) -> bool:
    return not namespace(covariance).dtype_name(covariance).startswith("complex")


def variances_of(covariance: Array) -> Array:
    """The diagonal, as a column."""
    xp = namespace(covariance)
    return covariance if _is_diagonal(covariance) else xp.real(xp.diagonal(covariance))[..., None]


def _as_matrix(covariance: Array) -> Array:
    if not _is_diagonal(covariance):
        return covariance
    diagonal = covariance * eye(int(covariance.shape[-2]), covariance)
    return namespace(covariance).asarray(diagonal, "complex128")
