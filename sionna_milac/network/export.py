"""One network as a table of parts, Touchstone S-parameters and a SPICE subcircuit.

The files number the ports from 1, in the topology's order.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from sionna_milac.backend import Array
from sionna_milac.network.antennas import Antennas
from sionna_milac.network.components import Components, actual_settings
from sionna_milac.network.matrices import admittance_to_scattering, nodal_matrix
from sionna_milac.network.reference import Y0
from sionna_milac.network.topology import Topology
from sionna_milac.support.folders import write_whole
from sionna_milac.support.memory import process_limit

# Below this many siemens a part is rounding noise, and is left out.
_OPEN = 1e-15
_MOST_PINS = 1004
# A Touchstone file is dense: this many entries are 750 MB.
_MOST_ENTRIES, _BYTES_TO_SOLVE = 2**24, 128


class _Network(Protocol):
    """What is read of a single ``Network`` in NumPy."""

    @property
    def topology(self) -> Topology: ...
    @property
    def components(self) -> Components: ...
    @property
    def values(self) -> Array: ...
    @property
    def errors(self) -> Array | None: ...
    @property
    def antennas(self) -> Antennas | None: ...
    def component_admittances(self, frequency: Array | None = None) -> Array: ...


@dataclass(frozen=True)
class _Parts:
    """A single network's components as capacitors, inductors and resistors."""

    network: _Network
    carrier: float

    @property
    def tuning(self) -> np.ndarray:
        """Susceptances, or a varactor's capacitances."""
        network = self.network
        return np.asarray(actual_settings(network.components, network.values, network.errors))

    def admittances(self, frequency: float) -> np.ndarray:
        """Components that ignore frequency in a design are capacitors and inductors here too."""
        element = self.network.components.element
        return np.asarray(element.off_carrier(self.tuning, frequency, self.carrier))

    def matrix(self, frequency: float) -> np.ndarray:
        return np.asarray(nodal_matrix(self.network.topology, self.admittances(frequency)))

    def rows(self) -> list[tuple[int, int, complex, str, float]]:
        """Ports (0 is ground), admittance at the carrier, kind of part, and farads or henries."""
        rows = []
        ports = self.network.topology.component_ports + 1
        for (a, b), y, tuning in zip(
            ports.tolist(),
            self.admittances(self.carrier).tolist(),
            self.tuning.tolist(),
            strict=True,
        ):
            if self.network.components.varactor is not None:
                part = "varactor", tuning
            else:
                part = _reactive_part(tuning, self.carrier)
            rows.append((a, 0 if a == b else b, y, *part))
        return sorted(rows, key=lambda row: row[:2])


class _Wrapper(NamedTuple):
    """What surrounds the parts of a netlist."""

    opening: list[str]
    nodes: list[str]  # by port number
    scope: str  # for the parts' names
    closing: list[str]


def export_network(
    network: _Network, path: Path, carrier: float | None, frequencies: Array | None, overwrite: bool
) -> list[Path]:
    parts = _Parts(network, _carrier(network, carrier))
    points = np.unique(np.asarray(parts.carrier if frequencies is None else frequencies, float))
    if not (points.size and np.all(np.isfinite(points) & (points > 0))):
        raise ValueError(f"frequencies must be positive, in hertz, got {frequencies!r}.")
    texts: dict[str, Iterable[str]] = {
        ".csv": _table(parts),
        f".s{network.topology.num_ports}p": _touchstone(
            _header(parts), points.tolist(), parts.matrix
        ),
        ".cir": _spice(parts, path.name),
    }
    if not touchstone_fits(network.topology.num_ports, len(points)):
        del texts[f".s{network.topology.num_ports}p"]
    if network.antennas is not None:
        texts |= _antenna_files(network.antennas, parts.carrier, f"{path.name}_antennas")
    files = [path.with_name(path.name + suffix) for suffix in texts]
    for file in files:
        if file.exists() and not overwrite:
            raise FileExistsError(f"{file} exists already. Use another name, or overwrite=True.")
    path.parent.mkdir(parents=True, exist_ok=True)
    for file, lines in zip(files, texts.values(), strict=True):
        write_whole(file, (f"{line}\n".encode("ascii") for line in lines))
    return files


def touchstone_fits(ports: int, frequencies: int) -> bool:
    """If not, a warning says so. The table and the netlist grow only with the components."""
    entries, memory = ports**2 * frequencies, _BYTES_TO_SOLVE * ports**2
    if entries <= _MOST_ENTRIES and memory < process_limit() / 2:
        return True
    warnings.warn(
        f"No Touchstone file is written for {ports:,} ports: it would take "
        f"{45 * entries / 1e9:.1f} GB of disk and {memory / 1e9:.1f} GB of memory. The table and "
        "the netlist are complete.",
        stacklevel=1,
    )
    return False


def _carrier(network: _Network, carrier: float | None) -> float:
    parts = network.components
    if parts.varactor is not None or parts.carrier_frequency is not None:
        if carrier not in (None, parts.carrier):
            raise ValueError(
                f"carrier_frequency = {carrier:g} Hz, but the "
                f"{'varactors' if parts.varactor else 'components'} were tuned for "
                f"{parts.carrier:g} Hz."
            )
        return parts.carrier
    if carrier is None or not 1e6 <= carrier < math.inf:
        raise ValueError(f"carrier_frequency must be in hertz, as in 3.5e9, got {carrier!r}.")
    return float(carrier)


def _port_names(topology: Topology) -> list[str]:
    """Names by port number, with ground as port 0."""
    streams = [f"stream{index + 1}" for index in range(topology.num_streams)]
    antennas = [f"ant{index + 1}" for index in range(topology.num_ant)]
    return ["ground", *(streams + antennas if topology.side == "tx" else antennas + streams)]


def _header(parts: _Parts) -> list[str]:
    topology = parts.network.topology
    streams, antennas = topology.stream_ports, topology.antenna_ports
    return [
        f"MiLAC {'precoder' if topology.side == 'tx' else 'combiner'} from sionna-milac, "
        f"tuned for {parts.carrier:.12g} Hz and {1 / Y0:g} ohm ports",
        f"Streams are ports {streams.start + 1} to {streams.stop}, "
        f"antennas are ports {antennas.start + 1} to {antennas.stop}",
    ]


def _table(parts: _Parts) -> Iterator[str]:
    names = _port_names(parts.network.topology)
    yield "port_a,port_b,name_a,name_b,susceptance_s,conductance_s,part,capacitance_f,inductance_h"
    for a, b, y, kind, value in parts.rows():
        sizes = (value if kind in ("C", "varactor") else "", value if kind == "L" else "")
        yield ",".join(map(str, [a, b, names[a], names[b], y.imag, y.real + 0.0, kind, *sizes]))


def _touchstone(
    header: list[str], frequencies: Iterable[float], admittance: Callable[[float], np.ndarray]
) -> Iterator[str]:
    yield from (f"! {line}" for line in header)
    yield f"# Hz S RI R {1 / Y0:g}"
    for frequency in frequencies:
        scattering = admittance_to_scattering(admittance(frequency))
        # Version 1 has a two-port on one line, and otherwise at most four entries of a row.
        rows = scattering.T.reshape(1, 4) if len(scattering) == 2 else scattering
        lead = repr(frequency)
        for row in map(np.ndarray.tolist, rows):
            for start in range(0, len(row), 4):
                entries = (f"{s.real!r} {s.imag!r}" for s in row[start : start + 4])
                yield " ".join([lead, *entries])
                lead = ""


def _subcircuit(name: str, header: list[str], nodes: list[str]) -> _Wrapper:
    """For these nodes, of which the first is ground."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", name)
    name = name if name[:1].isalpha() else f"milac_{name}"
    lines = [f"* {line}" for line in header]
    lines.append("* Inductor loops have no DC solution: in ngspice, use .option noopac")
    if len(nodes) - 1 > _MOST_PINS:
        lines.append(f"* ngspice takes at most {_MOST_PINS} pins, so this is no subcircuit.")
        lines.append(f"* Include it once, and connect to its nodes, such as {name}_ant1.")
        return _Wrapper(lines, ["0", *(f"{name}_{node}" for node in nodes[1:])], f"{name}_", [])
    lines.append(f".subckt {name}")
    lines += ["+ " + " ".join(nodes[at : at + 8]) for at in range(1, len(nodes), 8)]
    return _Wrapper(lines, ["0", *nodes[1:]], "", [".ends"])


def _antenna_files(antennas: Antennas, carrier: float, name: str) -> dict[str, Iterable[str]]:
    """The load that the network was tuned for, by the suffixes of its files."""
    admittance = np.linalg.inv(antennas.impedances)
    header = [f"Coupled antennas from sionna-milac, which hold at {carrier:.12g} Hz alone"]
    pins = ["ground", *(f"ant{index + 1}" for index in range(antennas.count))]
    lines, nodes, scope, closing = _subcircuit(name, header, pins)
    lines.append("* Some resistors are negative, but the whole is passive.")
    for a, b in zip(*np.triu_indices(antennas.count), strict=True):
        y = complex(admittance[a].sum() if a == b else -admittance[a, b])
        other = 0 if a == b else b + 1
        tag, ends = f"{scope}{a + 1}_{other}", f"{nodes[a + 1]} {nodes[other]}"
        kind, value = _reactive_part(y.imag, carrier)
        lines += [f"{kind}{tag} {ends} {value!r}"] * (kind != "open")
        lines += [f"R{tag} {ends} {1 / y.real!r}"] if abs(y.real) > _OPEN else []
    return {
        f"_antennas.s{antennas.count}p": _touchstone(header, [carrier], lambda _: admittance),
        "_antennas.cir": lines + closing,
    }


def _reactive_part(susceptance: float, carrier: float) -> tuple[str, float]:
    """Its kind, and its farads or henries."""
    omega = 2 * math.pi * carrier
    if abs(susceptance) < _OPEN:
        return "open", 0.0
    return ("C", susceptance / omega) if susceptance > 0 else ("L", -1 / (susceptance * omega))


def _spice(parts: _Parts, name: str) -> list[str]:
    varactor, pins = parts.network.components.varactor, _port_names(parts.network.topology)
    lines, nodes, scope, closing = _subcircuit(name, _header(parts), pins)
    for a, b, y, kind, value in parts.rows():
        tag, ends = f"{scope}{a}_{b}", f"{nodes[a]} {nodes[b]}"
        if varactor is not None:
            winding = varactor.winding_resistance
            parallel = {"LP": varactor.l1, "RP": winding(varactor.l1)}
            diode = {"R": varactor.resistance, "LS": varactor.l2, "RS": winding(varactor.l2)}
            for inner, branch in (("p", parallel), ("n", diode | {"C": value})):
                lines += _in_series(branch, tag, nodes[a], nodes[b], inner)
            continue
        if kind != "open":
            lines.append(f"{kind}{tag} {ends} {value!r}")
        if y.real > 0:
            lines.append(f"R{tag} {ends} {1 / y.real!r}")
    return lines + closing


def _in_series(sizes: dict[str, float], tag: str, start: str, end: str, inner: str) -> list[str]:
    """Those of these parts that are not zero, by the prefix of their names."""
    parts = [(prefix, size) for prefix, size in sizes.items() if size > 0]
    path = [start, *(f"{inner}{tag}_{index}" for index in range(1, len(parts))), end]
    return [
        f"{prefix}{tag} {path[index]} {path[index + 1]} {size!r}"
        for index, (prefix, size) in enumerate(parts)
    ]
