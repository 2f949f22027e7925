"""Refine component values for what the band really gets.

The narrowband refinement aims at the band's beams, at the carrier. From its result, this climbs
the rate of the true channel through the circuits as they respond on each subcarrier.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, scale_by
from sionna_milac.beamforming import ascent
from sionna_milac.beamforming.objectives import Objective
from sionna_milac.network import blocks
from sionna_milac.network.antennas import Coupling
from sionna_milac.network.components import Components, admittance, nearest_setting
from sionna_milac.network.loaded import circuit_of
from sionna_milac.network.reference import Y0
from sionna_milac.network.topology import Topology
from sionna_milac.support.interpolation import chebyshev_blend

# Small values respond smoothly, so the climb solves the circuits at this many frequencies only.
_NODES = 3
# Holds the streams where the narrowband refinement put them: the rate alone would let them turn.
_ANCHOR = 1.0
_NUDGE = 1e-6  # in Y0, for the slope of an admittance

_CLIMB = ascent.Stage(0.02, 0.8, 0.95, 0.0)


class Target(NamedTuple):
    """What the networks are refined for. Leading axes end in that of the subcarriers."""

    h: Array  # [..., subcarrier or 1, rx, tx]. With one network, it includes the other end.
    offsets: tuple[float, ...] | None  # in hertz, if the components follow frequency
    weights: Array  # [..., 1, inputs or 1]: each one's power over the noise power
    objective: Objective
    coupling: Coupling  # with it, h acts on the antennas' voltages


class _End(NamedTuple):
    circuit: blocks.Circuit
    voltages: Array
    beams: Array  # [..., node, num_ant, num_streams]


@dataclass(frozen=True)
class _Problem:
    """Values are ``[..., 1, num_components]``, in units of Y0."""

    topologies: tuple[Topology, ...]
    components: Components
    target: Target
    amplitude: Array
    nodes: Array | None  # in hertz, [node, 1]
    blend: Array  # [subcarrier or 1, node]
    anchors: list[Array]

    def respond(self, values: Array, frequencies: Array | None) -> list[_End]:
        ends, admittances = [], self._admittances(values, frequencies)
        parts = ascent.split(self.topologies, admittances)
        for topology, own in zip(self.topologies, parts, strict=True):
            circuit = circuit_of(topology, own, self.target.coupling.at(topology.side))
            voltages = circuit.drive_streams(topology)
            ends.append(_End(circuit, voltages, 2 * blocks.rows_of(topology, voltages)))
        return ends

    def rate(self, values: Array) -> Array:
        """The expected rate, with the circuits solved on every subcarrier, ``[...]``."""
        return ascent.expected(self, self._rate, values)

    def _rate(self, values: Array) -> Array:
        xp, offsets = namespace(values), self.target.offsets
        frequencies = offsets and self.components.carrier + xp.asarray(
            np.c_[list(offsets)], like=values
        )
        f, g = self._paired([end.beams for end in self.respond(values, frequencies)])
        effective = scale_by(xp.swap(g) @ self.target.h @ f, self._scale)
        return self.target.objective.value(effective)

    def gradient(self, values: Array, level: Array) -> Array:
        xp, h, ends = namespace(values), self.target.h, self.respond(values, self.nodes)
        f, g = self._paired([_mixed(self.blend, end.beams) for end in ends])
        scale = self._scale * level[..., None, None]
        sent, heard = h @ f, xp.swap(xp.swap(g) @ h)
        pull = self.target.objective.gradient(scale_by(xp.swap(g) @ sent, scale))
        pull = xp.conj(scale_by(pull, scale))
        by_side = {"tx": heard @ pull, "rx": sent @ xp.swap(pull)}

        changes = []
        for topology, end, anchor in zip(self.topologies, ends, self.anchors, strict=True):
            weights = self._on_the_nodes(by_side[topology.side])
            weights = weights - self._turning(end.beams, anchor, level)
            changes.append(blocks.sensitivity(topology, end.circuit, end.voltages, weights))
        above, below = (self._admittances(values + n, self.nodes) for n in (_NUDGE, -_NUDGE))
        change = xp.concatenate(changes, -1) * (above - below)
        return xp.sum(xp.real(change), axis=-2, keepdims=True) / (2 * _NUDGE)

    @property
    def _scale(self) -> Array:
        return namespace(self.amplitude).sqrt(self.target.weights)[..., None, :]

    def _admittances(self, values: Array, frequencies: Array | None) -> Array:
        return admittance(self.components, values * Y0, None, frequencies) * (1 / Y0)

    def _paired(self, beams: list[Array]) -> tuple[Array, Array]:
        """F and the transpose of G. An end without a network is the identity."""
        by_side = {topology.side: x for topology, x in zip(self.topologies, beams, strict=True)}
        outputs, inputs = (int(size) for size in self.target.h.shape[-2:])
        f = by_side["tx"] if "tx" in by_side else eye(inputs, beams[0])
        return f, by_side["rx"] if "rx" in by_side else eye(outputs, beams[0])

    def _on_the_nodes(self, weights: Array) -> Array:
        xp = namespace(weights)
        if self.nodes is None:
            return xp.sum(weights, axis=-3, keepdims=True)
        return _mixed(xp.swap(self.blend), weights)

    def _turning(self, beams: Array, anchor: Array, level: Array) -> Array:
        """The gradient of a penalty on how far the beams, on average, have turned among them."""
        xp, nodes = namespace(beams), int(beams.shape[-3])
        overlap = adjoint(anchor) @ xp.mean(beams, axis=-3, keepdims=True)
        snr = (level * self.amplitude)[..., None, None] ** 2
        stiffness = _ANCHOR / nodes * snr / (1 + snr)
        return xp.conj(scale_by(anchor @ (overlap - adjoint(overlap)), stiffness / 2))


def refine_for_band(
    topologies: tuple[Topology, ...],
    components: Components,
    target: Target,
    rivals: list[list[Array]],
    effort: bool | int,
) -> tuple[list[Array], Array]:
    """Each network's values in siemens, and which of the ``rivals`` was kept, or else -1.

    Args:
        rivals: Values for the networks, each ``[..., 1, num_components]``. The climb starts from
            the first, and the best of all is returned.
        effort: ``True``, or the number of steps of the narrowband refinement.
    """
    xp = namespace(target.h)
    target = target._replace(h=xp.stop_gradient(target.h), weights=xp.stop_gradient(target.weights))
    start = xp.stop_gradient(xp.concatenate(rivals[0], -1))
    problem = _problem(topologies, components, target, start / Y0)
    steps = ascent.steps_for(components, effort)
    values = ascent.ascend(problem, start / Y0, steps // 2, _CLIMB)
    best = nearest_setting(components, ascent.finish(problem, values, steps // 2) * Y0)

    to_beat = problem.rate(best / Y0)
    kept = 0 * to_beat - 1
    for index, rival in enumerate(rivals):
        values = xp.stop_gradient(xp.concatenate(rival, -1))
        rate = problem.rate(values / Y0)
        better = rate > to_beat
        best = xp.where(better[..., None, None], values, best)
        to_beat, kept = xp.where(better, rate, to_beat), xp.where(better, float(index), kept)
    return ascent.split(topologies, best), kept[..., None]


def _problem(
    topologies: tuple[Topology, ...], components: Components, target: Target, start: Array
) -> _Problem:
    xp, nodes, blend = namespace(start), None, np.ones((1, 1))
    if target.offsets is not None:
        offsets, blend = chebyshev_blend(np.array(target.offsets), _NODES)
        nodes = xp.asarray(components.carrier + offsets[:, None], like=start)
    blend = xp.asarray(blend, "complex128", start)
    draft = _Problem(topologies, components, target, start, nodes, blend, [])
    anchors = [end.beams for end in draft.respond(start, None)]
    f, g = draft._paired(anchors)
    gains = xp.mean(xp.sum(abs2(xp.swap(g) @ target.h @ f), axis=-2), axis=-2, keepdims=True)
    amplitude = xp.sqrt(xp.max(gains * target.weights, axis=-1)) + 1e-100
    return _Problem(topologies, components, target, amplitude, nodes, blend, anchors)


def _mixed(weights: Array, x: Array) -> Array:
    """Mixtures of the matrices along the last leading axis of ``x``."""
    xp, sizes = namespace(x), (int(x.shape[-2]), int(x.shape[-1]))
    return xp.reshape_tail(weights @ xp.reshape_tail(x, 2, (sizes[0] * sizes[1],)), 1, sizes)
