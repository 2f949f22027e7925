"""Checks on the matrices that a user's function returns, in NumPy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint
from sionna_milac.beamforming.kinds.setup import Setup
from sionna_milac.beamforming.stages import (
    MATRICES,
    Stages,
    applied,
    noise_shaping,
    noise_whitener,
    product,
    wires,
)
from sionna_milac.support.checks import checked_count
from sionna_milac.support.user_code import UserCode

# Single precision leaves this much above a limit that is met.
_SLACK = 1 + 1e-4
# A measurement of a passive network may show this much gain.
_CALIBRATION_DB = 0.1


def checked_stages(setup: Setup, stages: Stages, h: np.ndarray) -> Stages:
    """The stages with the leading axes ``[batch, subcarrier]``, once their sizes chain up."""
    checked_count(stages.tunable_parts, "tunable_parts", 0)
    stages = replace(stages, **{n: _checked_matrix(getattr(stages, n), n, h) for n in MATRICES})
    sizes = setup.num_streams, setup.num_tx_ant, setup.num_rx_ant, setup.num_streams
    _check_chain(stages.digital_precoder, stages.analog_precoder, *sizes[:2], "precoder f")
    _check_chain(stages.analog_combiner, stages.digital_combiner, *sizes[2:], "combiner g")
    if setup.tunes_to_precoded and stages.analog_combiner is not None:
        raise ValueError("receiver = 'precoded' cannot tune a function's analog combiner.")
    # An end without a beamformer has a stream on each antenna.
    if stages.f is None:
        stages = replace(stages, analog_precoder=wires(setup.num_streams, h))
    if stages.g is None:
        stages = replace(stages, analog_combiner=wires(setup.num_streams, h))
    if setup.users:
        _check_users_are_alone(stages.f if setup.is_uplink else stages.g)
    if stages.passive:
        stages = _passive(stages)
    if stages.nonlinear_precoder is None:
        return stages
    if stages.digital_precoder is None:
        raise ValueError("nonlinear_precoder needs digital_precoder, as its linear model.")
    return replace(stages, nonlinear_precoder=_guarded(stages, setup.amplitude))


def _passive(stages: Stages) -> Stages:
    """Without the trace of gain that a measurement leaves in a passive network."""
    if stages.analog_combiner is None:
        raise ValueError("passive needs an analog_combiner whose singular values are at most 1.")
    combiner, gain_db = _without_gain(stages.analog_combiner)
    if gain_db > _CALIBRATION_DB:
        raise ValueError(
            "passive needs an analog_combiner whose singular values are at most 1, but its largest "
            f"is {10 ** (gain_db / 20):.4g}, a gain of {gain_db:.2f} dB. Up to {_CALIBRATION_DB} "
            "dB counts as measurement error."
        )
    stages = replace(stages, analog_combiner=combiner)
    if stages.analog_precoder is None:
        return stages
    precoder, gain_db = _without_gain(stages.analog_precoder)
    return replace(stages, analog_precoder=precoder) if gain_db <= _CALIBRATION_DB else stages


def _without_gain(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The nearest matrix with singular values of at most 1, and the largest one's gain in dB."""
    u, sizes, vh = np.linalg.svd(matrix, full_matrices=False)
    excess = np.where(sizes > 1 + 5e-7, sizes - 1, 0.0)
    return matrix - (u * excess[..., None, :]) @ vh, float(20 * np.log10(max(sizes.max(), 1.0)))


def with_users_unprocessed(setup: Setup, stages: Stages) -> Stages:
    """A user's diagonal entry as an analog gain, so that its converters see its own symbols."""
    if not setup.users or stages.nonlinear_precoder is not None:
        return stages
    if setup.is_uplink:
        return replace(stages, digital_precoder=None, analog_precoder=stages.f)
    if stages.passive:
        return stages
    return replace(stages, analog_combiner=stages.g, digital_combiner=None)


def with_white_noise(setup: Setup, stages: Stages) -> Stages:
    """The combiner, rescaled so that its outputs carry the noise that the receiver assumes."""
    if noise_shaping(stages) is None:
        return stages
    whitener = noise_whitener(noise_shaping(stages), setup.equalizes)
    if stages.digital_combiner is None and not setup.equalizes:
        return replace(stages, analog_combiner=whitener @ stages.analog_combiner)
    return replace(stages, digital_combiner=product(whitener, stages.digital_combiner))


def needs_no_equalizer(stages: Stages, effective: np.ndarray, no: float) -> bool:
    """Whether the LMMSE equaliser of these outputs is diagonal, as behind SVD or LMMSE combining.

    Args:
        effective: ``G H F P^(1/2)``, on the channel that the stages were made for.
    """
    shaping, identity = noise_shaping(stages), np.eye(effective.shape[-1])
    assert shaping is not None
    covariance = effective @ adjoint(effective) + no * shaping @ adjoint(shaping)
    sizes = np.abs(adjoint(effective) @ np.linalg.pinv(covariance, hermitian=True))
    return bool((sizes * (1 - identity) <= 1e-4 * sizes.max((-2, -1), keepdims=True)).all())


def in_convention(setup: Setup, stages: Stages) -> Stages:
    precoder = "analog_precoder" if stages.digital_precoder is None else "digital_precoder"
    combiner = "digital_combiner" if stages.analog_combiner is None else "analog_combiner"
    scaled = {name: setup.amplitude * getattr(stages, name) for name in (precoder, combiner)}
    return replace(stages, **scaled)


def _checked_matrix(matrix: Any, name: str, h: np.ndarray) -> Array:
    if matrix is None:
        return None
    matrix = np.asarray(namespace(matrix).to_numpy(matrix), complex)
    given, (batch, subcarriers) = matrix.shape, h.shape[:2]
    matrix = matrix[None] if matrix.ndim == 2 else matrix
    matrix = matrix[:, None] if matrix.ndim == 3 else matrix
    if matrix.ndim != 4 or len(matrix) not in (1, batch) or matrix.shape[1] not in (1, subcarriers):
        raise ValueError(f"The {name} has shape {given}: it needs the leading axes of h.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"The {name} has NaN or infinite entries.")
    return np.broadcast_to(matrix, (batch, *matrix.shape[1:]))


def _check_chain(first: Array, second: Array, inputs: int, outputs: int, name: str) -> None:
    shapes = [matrix.shape[-2:] for matrix in (first, second) if matrix is not None]
    given = [inputs] + [rows for rows, _ in shapes]
    taken = [columns for _, columns in shapes] + [outputs]
    if given != taken:
        found = " times ".join(map(str, shapes[::-1])) or "no matrix"
        raise ValueError(f"The {name} must have shape [..., {outputs}, {inputs}], got {found}.")


def _check_users_are_alone(matrix: np.ndarray) -> None:
    if np.any(matrix * (1 - np.eye(matrix.shape[-1]))):
        raise ValueError(
            "Users cannot mix each other's signals: the matrix at their end must be diagonal."
        )


def check_power(f: np.ndarray, shares: np.ndarray) -> None:
    radiated = np.sum(np.sum(abs2(f), axis=-2) * shares, axis=-1).mean(-1).max()
    if radiated > _SLACK:
        raise ValueError(
            f"The precoder radiates {radiated:.4g} times the power limit. The streams share a "
            "power of 1 before it, so its columns may have a mean squared norm of 1."
        )


def _guarded(stages: Stages, amplitude: float) -> Callable[[Array], Array]:
    """The non-linear precoder, with the checks that a matrix gets."""
    assert stages.nonlinear_precoder is not None
    function = UserCode(stages.nonlinear_precoder)

    def precode(symbols: Array) -> Array:
        xp = namespace(symbols)
        given = np.array(xp.to_numpy(symbols))
        expected = (*given.shape[:-1], stages.digital_precoder.shape[-2])
        sent = np.sum(abs2(given), axis=-1).mean()
        x = np.asarray(function(given), complex)
        if x.shape != expected or not np.isfinite(x).all():
            raise ValueError(f"The nonlinear_precoder must give finite {expected}, got {x.shape}.")
        radiated = np.sum(abs2(applied(stages.analog_precoder, x)), axis=-1).mean()
        # A finite block has a little more or less than its mean power.
        if radiated > max(sent, 1.0) * (1 + 3 / np.sqrt(given[..., 0].size)):
            raise ValueError(
                f"The nonlinear_precoder radiates {radiated:.4g} times the power limit."
            )
        return xp.asarray(amplitude * x, like=symbols)

    return precode
