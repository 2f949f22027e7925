"""Any passive F as orthonormal beams, behind a transformer and a shunt at the stream ports.

With ``F = U S W^H``, a lossless network must reflect ``R = conj(W) D sqrt(I - S^2) W^H``, for any
diagonal phases D. Unit voltages at the streams then put ``F (I + R)^-1`` on the antennas. That
matrix has a real Gram matrix, so it is orthonormal beams times a real matrix: the transformer. It
and the shunt touch only the stream ports, which are central, so the paper's stem holds them too.
"""

from typing import NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import (
    adjoint,
    eye,
    generic,
    orthonormalize,
    safe_sqrt,
    scale_by,
)
from sionna_milac.network.blocks import Blocks, to_blocks, to_values
from sionna_milac.network.topology import Topology, core_size

# A weaker mode radiates this amplitude instead, or rounding would decide its beam.
_MIN_SINGULAR_VALUE = 1e-6


class StreamSide(NamedTuple):
    """Each is ``[..., num_streams, num_streams]``."""

    rotation: Array  # unitary: the orthonormal beams are U times it
    transformer: Array  # real
    shunt: Array  # real and symmetric, in units of Y0


def stream_side(singular_values: Array, w: Array, phases: Array) -> StreamSide:
    """For the singular values and right singular vectors of F, and the diagonal of D."""
    xp, streams = namespace(w), int(w.shape[-1])
    singular_values, identity = xp.clip(singular_values, _MIN_SINGULAR_VALUE, 1.0), eye(streams, w)
    reflected = scale_by(phases, safe_sqrt(1 - singular_values**2))
    reflection = (xp.conj(w) * reflected[..., None, :]) @ adjoint(w)
    per_volt = xp.solve(identity + reflection, identity)
    radiated = scale_by(adjoint(w), singular_values[..., None]) @ per_volt
    # After a generic real rotation, Gram-Schmidt meets the weak modes last.
    mix = xp.qr(xp.real(generic(streams, streams, 8, w)))[0]
    turn = orthonormalize(radiated @ xp.complex(mix))
    return StreamSide(turn, xp.real(adjoint(turn) @ radiated), 2 * xp.imag(per_volt))


def absorb_stream_side(side: StreamSide, topology: Topology, values: Array) -> Array:
    """The values of the orthonormal beams' network, with ``side`` absorbed into its core."""
    xp, (core, spokes, leaves) = namespace(values), to_blocks(topology, values)
    streams, central = topology.num_streams, core_size(topology)
    # The streams are the first of the central ports.
    embed = eye(central, core)[:streams]
    transformer = eye(central, core) + xp.swap(embed) @ (side.transformer @ embed - embed)
    core = xp.swap(transformer) @ core @ transformer + xp.swap(embed) @ side.shunt @ embed
    return to_values(Blocks((core + xp.swap(core)) / 2, xp.swap(transformer) @ spokes, leaves))
