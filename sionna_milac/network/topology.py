"""The graph of a MiLAC: which ports are joined by a tunable component."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sionna_milac.support.checks import check_choice, checked_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

StemAntennas: TypeAlias = str | Sequence[int]


@dataclass(frozen=True)
class Topology:
    """A centre graph: each central port is joined to every port, and each port to ground.

    Stem-connected and fully-connected networks are both centre graphs. Ports count from 0 in
    the paper's order: streams then antennas at a transmitter, antennas then streams at a receiver.

    Args:
        num_ant: Number of antenna ports.
        num_streams: Number of stream ports, one per RF chain.
        centre: The central ports.
        side: ``"tx"`` or ``"rx"``.

    Example:
        >>> import sionna_milac as sm
        >>> sm.Topology.stem(64, 4).num_components, sm.Topology.fully(64, 4).num_components
        (516, 2346)
    """

    num_ant: int
    num_streams: int
    centre: tuple[int, ...]
    side: str = "tx"

    def __post_init__(self) -> None:
        check_choice(self.side, "side", ("tx", "rx"))
        _check_sizes(self.num_ant, self.num_streams)
        object.__setattr__(self, "num_ant", operator.index(self.num_ant))
        object.__setattr__(self, "num_streams", operator.index(self.num_streams))
        centre = _distinct(self.centre, "centre", self.num_ports)
        if not centre:
            raise ValueError("centre must name at least one port, or no signal passes.")
        if len(centre) == self.num_ports - 1:
            # The one port left is joined to all the others as well.
            centre = tuple(range(self.num_ports))
        object.__setattr__(self, "centre", centre)

    @classmethod
    def stem(
        cls,
        num_ant: int,
        num_streams: int,
        stem_antennas: StemAntennas = "spread",
        *,
        side: str = "tx",
        centre_size: int | None = None,
    ) -> "Topology":
        """A stem-connected network, whose centre takes the stream ports first, then antennas.

        Args:
            stem_antennas: The central antennas: ``"spread"`` over the array, the ``"first"``
                ones as in the paper, or their indices.
            centre_size: Number of central ports; by default the paper's ``2 * num_streams - 1``.
        """
        _check_sizes(num_ant, num_streams)
        size = 2 * num_streams - 1 if centre_size is None else centre_size
        checked_count(size, "centre_size", 1, num_ant + num_streams)
        antennas = _stem_antennas(stem_antennas, num_ant, max(size - num_streams, 0))
        first_stream, first_antenna = (0, num_streams) if side == "tx" else (num_ant, 0)
        centre = [first_stream + stream for stream in range(min(size, num_streams))]
        centre += [first_antenna + antenna for antenna in antennas]
        return cls(num_ant, num_streams, tuple(centre), side)

    @classmethod
    def fully(cls, num_ant: int, num_streams: int, *, side: str = "tx") -> "Topology":
        """A fully-connected network."""
        _check_sizes(num_ant, num_streams)
        return cls(num_ant, num_streams, tuple(range(num_ant + num_streams)), side)

    @property
    def num_ports(self) -> int:
        return self.num_ant + self.num_streams

    @property
    def stream_ports(self) -> range:
        return range(self.num_streams) if self.side == "tx" else range(self.num_ant, self.num_ports)

    @property
    def antenna_ports(self) -> range:
        return range(self.num_streams, self.num_ports) if self.side == "tx" else range(self.num_ant)

    @property
    def stem_antennas(self) -> tuple[int, ...]:
        """Indices of the antennas whose ports are central."""
        ports = self.antenna_ports
        return tuple(port - ports.start for port in self.centre if ports.start <= port < ports.stop)

    @property
    def component_ports(self) -> np.ndarray:
        """The two ports of each component, ``[num_components, 2]``; equal for one to ground.

        This is the order of :attr:`Network.values`.
        """
        order = np.array(port_order(self))
        core, leaves = order[: core_size(self)], order[core_size(self) :]
        rows, columns = np.triu_indices(len(core))
        first = np.concatenate([np.repeat(core, len(leaves)), leaves, core[rows]])
        second = np.concatenate([np.tile(leaves, len(core) + 1), core[columns]])
        return np.sort(np.stack([first, second], -1), -1)

    @property
    def edges(self) -> np.ndarray:
        """Pairs of joined ports, ``[num_edges, 2]``, in ascending order."""
        ports = self.component_ports
        return np.unique(ports[ports[:, 0] != ports[:, 1]], axis=0)

    @property
    def mask(self) -> np.ndarray:
        """Tunable entries of the admittance matrix, ``[num_ports, num_ports]``."""
        mask = np.eye(self.num_ports, dtype=bool)
        mask[self.centre, :] = mask[:, self.centre] = True
        return mask

    @property
    def num_components(self) -> int:
        """One for each edge, and one from each port to ground."""
        return len(self.component_ports)

    @property
    def is_capacity_achieving(self) -> bool:
        """Whether the graph contains the stem of the paper's Propositions 1 and 2.

        The condition is sufficient. It is not known to be necessary.
        """
        antennas = len(self.stem_antennas)
        return len(self.centre) - antennas == self.num_streams and antennas >= self.num_streams - 1

    def draw(self) -> "Figure":
        """A Matplotlib figure of the graph and the pattern of its susceptance matrix."""
        from sionna_milac.network.drawing import draw_topology

        return draw_topology(self)


def on_side(topology: Topology, side: str) -> Topology:
    """The same wiring and order of components, with its ports numbered for ``side``."""
    if side == topology.side:
        return topology
    shift = topology.num_streams if side == "tx" else topology.num_ant
    centre = tuple((port + shift) % topology.num_ports for port in topology.centre)
    return Topology(topology.num_ant, topology.num_streams, centre, side)


def core_size(topology: Topology) -> int:
    """Ports in the dense block. A complete graph leaves one out, so that no block is empty."""
    return min(len(topology.centre), topology.num_ports - 1)


def port_order(topology: Topology) -> list[int]:
    """Central ports, then the others; in each group streams come before antennas."""
    centre = set(topology.centre)
    ports = [*topology.stream_ports, *topology.antenna_ports]
    return [port for port in ports if port in centre] + [p for p in ports if p not in centre]


def spread(count: int, size: int) -> tuple[int, ...]:
    """The middles of ``count`` equal parts of ``range(size)``."""
    return tuple((2 * index + 1) * size // (2 * count) for index in range(count))


def _check_sizes(num_ant: int, num_streams: int) -> None:
    checked_count(num_ant, "num_ant")
    if checked_count(num_streams, "num_streams") > num_ant:
        raise ValueError(f"num_streams = {num_streams} is more than the {num_ant} antennas.")


def _distinct(indices: Any, name: str, size: int) -> tuple[int, ...]:
    found = [checked_count(index, f"Each index in {name}", 0, size - 1) for index in indices]
    if len(set(found)) < len(found):
        raise ValueError(f"{name} names an index twice: {found}.")
    return tuple(sorted(found))


def _stem_antennas(choice: StemAntennas, num_ant: int, count: int) -> tuple[int, ...]:
    if isinstance(choice, str):
        check_choice(choice, "stem_antennas", ("spread", "first"))
        return tuple(range(count)) if choice == "first" else spread(count, num_ant)
    antennas = _distinct(choice, "stem_antennas", num_ant)
    if len(antennas) != count:
        raise ValueError(f"stem_antennas must name {count} antennas here, got {list(antennas)}.")
    return antennas
