"""The circuit with coupled antennas as its load. They join the leaves, so it is solved densely."""

from typing import NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import eye
from sionna_milac.network import blocks
from sionna_milac.network.antennas import Antennas, converted
from sionna_milac.network.topology import Topology


class Loaded(NamedTuple):
    """What :class:`blocks.MatchedCircuit` is for matched antennas."""

    matrix: Array  # the circuit and its loads, in units of Y0 and in port_order

    @classmethod
    def of(cls, topology: Topology, parts: Array, antennas: Antennas, y0: float) -> "Loaded":
        xp = namespace(parts)
        unit = 1.0 if xp.dtype_name(parts).startswith("complex") else 1j
        core, spokes, leaves = blocks.to_blocks(topology, xp.asarray(parts, "complex128"))
        diagonal = leaves[..., None] * eye(int(leaves.shape[-1]), leaves)
        rows = xp.concatenate([core, -spokes], -1), xp.concatenate([-xp.swap(spokes), diagonal], -1)
        circuit = xp.concatenate(rows, -2) * (unit / y0)

        columns = blocks.from_antenna_rows(topology, antennas.matrix("admittance", circuit))
        loads = blocks.from_antenna_rows(topology, xp.swap(columns))
        loads = loads + xp.table(_stream_loads, topology, like=circuit)
        # As in MatchedCircuit, one hopeless circuit must not stop the whole batch.
        size = xp.max(xp.abs(xp.stop_gradient(circuit)), axis=(-2, -1), keepdims=True)
        guard = xp.complex(xp.clip(1e-14 * size - 1, 0.0, None)) * eye(topology.num_ports, circuit)
        return cls(circuit + loads + guard)

    def solve(self, core: Array, leaves: Array) -> Array:
        xp = namespace(self.matrix)
        return xp.solve(self.matrix, xp.concatenate([core, leaves], -2))

    def drive_streams(self, topology: Topology) -> Array:
        xp = namespace(self.matrix)
        return xp.solve(self.matrix, xp.table(blocks.stream_currents, topology, like=self.matrix))


def circuit_of(
    topology: Topology, parts: Array, antennas: Antennas | None, y0: float = 1.0
) -> blocks.Circuit:
    if antennas is None:
        return blocks.MatchedCircuit.of(topology, parts, y0)
    return Loaded.of(topology, parts, antennas, y0)


def transfer(
    topology: Topology, parts: Array, antennas: Antennas | None, signal: str, y0: float = 1.0
) -> Array:
    """The antennas' ``signal`` for a unit wave into each stream, ``[..., antenna, stream]``."""
    voltages = circuit_of(topology, parts, antennas, y0).drive_streams(topology)
    return converted(antennas, 2 * blocks.rows_of(topology, voltages), "voltage", signal)


def _stream_loads(topology: Topology) -> np.ndarray:
    return np.diag(blocks.stream_currents(topology).sum(1))
