"""What a MiLAC is measured against: digital SVD and hybrid beamforming."""

import math
from dataclasses import dataclass

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import (
    abs2,
    adjoint,
    eye,
    generic,
    phasor,
    safe_sqrt,
    unit_phase,
)
from sionna_milac.beamforming.beams import Beams, receiving_beams, singular_beams
from sionna_milac.beamforming.design import Beamformer
from sionna_milac.beamforming.options import AMPLITUDE

_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Hybrid(Beamformer):
    """Phase shifters and a digital stage: ``f = f_analog @ f_digital``, and ``g`` in reverse."""

    f_analog: Array  # [..., num_tx_ant, num_rf_chains]
    f_digital: Array
    g_analog: Array  # [..., num_rf_chains, num_rx_ant]
    g_digital: Array


def digital_design(beams: Beams, power: Array, convention: str) -> Beamformer:
    """Linear precoding and combining with the singular vectors themselves."""
    scale = AMPLITUDE[convention]
    return Beamformer(scale * beams.v, scale * adjoint(beams.u), power, convention, beams)


def hybrid_stages(
    h: Array, beams: Beams, num_rf_chains: int, phase_bits: int | None
) -> tuple[Beams, tuple[Array, ...]]:
    """The beams that fully-connected phase shifters reach, and the four stages that form them.

    The phase shifters approximate ``beams``. The digital stages then diagonalise the channel
    that is left between them, with orthonormal beams overall, so no power is lost or gained.
    """
    tx, rx = (_phase_shifters(end, num_rf_chains, phase_bits) for end in (beams.v, beams.u))
    tx_white, rx_white = _whitener(tx), _whitener(rx)
    inner = singular_beams(adjoint(rx @ rx_white) @ h @ (tx @ tx_white), int(beams.v.shape[-1]))
    f_digital, w_digital = tx_white @ inner.v, rx_white @ inner.u
    reached = Beams(rx @ w_digital, inner.gains, tx @ f_digital)
    return reached, (tx, f_digital, adjoint(rx), adjoint(w_digital))


def hybrid_combiner(
    arriving: Array, band: bool, num_rf_chains: int, phase_bits: int | None
) -> tuple[Array, Array]:
    """The analog and the digital stage of a combiner that is tuned to the precoded channel."""
    rx = _phase_shifters(receiving_beams(arriving, band).u, num_rf_chains, phase_bits)
    white = _whitener(rx)
    inner = receiving_beams(adjoint(rx @ white) @ arriving, band=False)
    return adjoint(rx), adjoint(white @ inner.u)


def hybrid_design(beams: Beams, stages: tuple[Array, ...], power: Array, convention: str) -> Hybrid:
    d, scale = digital_design(beams, power, convention), AMPLITUDE[convention]
    f_analog, f_digital, g_analog, g_digital = stages
    parts = f_analog, scale * f_digital, g_analog, scale * g_digital
    return Hybrid(d.f, d.g, d.power, d.convention, beams, *parts)


def _phase_shifters(target: Array, chains: int, bits: int | None) -> Array:
    """Unit-modulus ``analog`` that minimises ``|target - analog @ digital|``.

    This is the alternating minimisation of Yu, Shen, Zhang and Letaief (IEEE JSTSP, 2016), with
    least squares for the digital stage. Their analog step searches a manifold; here each RF
    chain's phases are solved exactly in turn, which also holds for a finite resolution.
    """
    xp = namespace(target)

    def improve(_: Array, analog: Array) -> Array:
        digital = xp.solve(_gram(analog), adjoint(analog) @ target)
        error = target - analog @ digital
        columns = []
        for chain in range(chains):
            row = digital[..., chain : chain + 1, :]
            error = error + analog[..., chain : chain + 1] * row
            columns.append(_nearest_phase(error @ adjoint(row), bits))
            error = error - columns[-1] * row
        return xp.concatenate(columns, -1)

    return xp.repeat(_ROUNDS, improve, _nearest_phase(_start(target, chains), bits))


def _start(target: Array, chains: int) -> Array:
    """Two phasors sum to any entry exactly, so streams take two RF chains while these last."""
    xp = namespace(target)
    antennas, streams = (int(size) for size in target.shape[-2:])
    paired = min(chains - streams, streams)
    size = abs2(target[..., :paired])
    share = size / xp.max(size, axis=-2, keepdims=True)
    opening = xp.complex(safe_sqrt(share), safe_sqrt(1 - share))
    phase = unit_phase(target)
    spare = generic(antennas, chains, 6, target)[:, streams + paired :] + 0 * target[..., :1]
    twins = [phase[..., :paired] * turn for turn in (opening, xp.conj(opening))]
    return xp.concatenate([*twins, phase[..., paired:], spare], -1)


def _nearest_phase(x: Array, bits: int | None) -> Array:
    if bits is None:
        return unit_phase(x)
    xp, step = namespace(x), 2 * math.pi / 2**bits
    return phasor(step * xp.round(xp.arctan2(xp.imag(x), xp.real(x)) / step))


def _gram(analog: Array) -> Array:
    # Coarse phase shifters can make two RF chains identical.
    return adjoint(analog) @ analog + 1e-11 * int(analog.shape[-2]) * eye(
        int(analog.shape[-1]), analog
    )


def _whitener(analog: Array) -> Array:
    """``w`` for which ``analog @ w`` has orthonormal columns."""
    xp = namespace(analog)
    lower = xp.cholesky(_gram(analog))
    return adjoint(xp.solve(lower, eye(int(lower.shape[-1]), lower) + 0 * lower))
