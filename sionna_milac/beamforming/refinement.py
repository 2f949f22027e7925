"""Maximise the rate over the component values, within what the components allow.

Projected Adam runs on the structured circuits, with gradients from a second, reciprocal solve.
It starts from small values at a low SNR, which is raised as it goes: started at the full SNR, or
from the closed form, it settles on large values and a lower rate. Values are in units of Y0.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, eye, scale_by
from sionna_milac.beamforming import ascent
from sionna_milac.beamforming.linear import with_power
from sionna_milac.beamforming.power import iterative_waterfilling
from sionna_milac.beamforming.rates import sum_rate
from sionna_milac.network import blocks
from sionna_milac.network.antennas import Coupling
from sionna_milac.network.components import Components, loss, nearest_setting
from sionna_milac.network.loaded import circuit_of
from sionna_milac.network.reference import Y0
from sionna_milac.network.topology import Topology
from sionna_milac.signals.detection import stream_model

_KNEE = 0.5  # below this root of an SINR, the objective is a straight line
_PHASE = 0.3  # weight of the penalty on a gain's phase

_REPAIR = ascent.Stage(0.03, 1.0, 0.9, 0.0)


class _State(NamedTuple):
    circuits: list[blocks.Circuit]
    voltages: list[Array]  # at each circuit's ports, driven from its streams
    f: Array
    g: Array  # the transpose of G
    slope: Array  # of each component's conductance by its value


@dataclass(frozen=True)
class _Problem:
    """The networks of one end, or of both. An end without a network is the identity."""

    topologies: tuple[Topology, ...]
    components: Components
    coupling: Coupling
    h: Array  # [..., 1, num_rx_ant, num_tx_ant]: the axis before the matrix holds rival values
    weights: Array  # [..., 1, num_streams]: stream power over noise power
    amplitude: Array  # [..., 1]: root of the best stream's ideal SNR

    def respond(self, values: Array) -> _State:
        xp = namespace(values)
        conductance, slope = loss(self.components, values * Y0)
        admittances = ascent.split(self.topologies, xp.complex(conductance * (1 / Y0), values))
        circuits, voltages, beams = [], [], {}
        for topology, parts in zip(self.topologies, admittances, strict=True):
            circuits.append(circuit_of(topology, parts, self.coupling.at(topology.side)))
            voltages.append(circuits[-1].drive_streams(topology))
            beams[topology.side] = 2 * blocks.rows_of(topology, voltages[-1])
        if len(beams) == 1:
            identity = eye(self.topologies[0].num_streams, self.h)
            beams = {"tx": identity, "rx": identity, **beams}
        return _State(circuits, voltages, beams["tx"], beams["rx"], slope)

    def rate(self, values: Array, in_phase: bool = False) -> Array:
        """The expected rate; with ``in_phase``, only a gain's positive real part counts."""
        return ascent.expected(self, lambda built: self._rate(built, in_phase), values)

    def waterfilled_rate(self, values: Array) -> Array:
        """The expected rate once the power is shared out anew, over the streams as built."""
        xp, (_, _, f, g, _) = namespace(values), self.respond(values)
        total = xp.sum(self.weights, axis=-1, keepdims=True)
        effective = with_power(xp.swap(g) @ self.h @ f, total)
        shares = iterative_waterfilling(effective[..., None, :, :], equalizes=False)[..., 0, :]
        return replace(self, weights=shares * total).rate(values)

    def _rate(self, values: Array, in_phase: bool) -> Array:
        xp = namespace(values)
        _, _, f, g, _ = self.respond(values)
        gain, disturbance = stream_model(with_power(xp.swap(g) @ self.h @ f, self.weights), 1.0)
        if in_phase:
            return sum_rate(
                xp.clip(xp.real(gain), 0.0, None) ** 2 / (disturbance + xp.imag(gain) ** 2)
            )
        return sum_rate(abs2(gain) / disturbance)

    def gradient(self, values: Array, level: Array) -> Array:
        """Gradient of the rate, with the channel scaled by ``level``.

        Only the real part of a stream's gain counts as signal, and the imaginary part as noise.
        Below the knee the rate continues as a straight line, which turns negative gains round.
        """
        xp = namespace(values)
        circuits, voltages, f, g, slope = self.respond(values)
        scale = xp.complex(xp.sqrt(self.weights) * level[..., None])[..., None, :]
        sent, heard = self.h @ f, xp.swap(xp.swap(g) @ self.h)
        effective = (xp.swap(g) @ sent) * scale
        identity = eye(int(effective.shape[-1]), values)
        signal = xp.real(xp.diagonal(effective))[..., None]
        rest = effective - xp.complex(signal * identity)
        noise = 1 + xp.sum(abs2(rest), axis=-1, keepdims=True)
        x = signal / xp.sqrt(noise)
        above = xp.clip(x, _KNEE, None)
        steepness = above / (1 + above**2)
        # The rate hardly depends on a weak stream's phase, so that has a penalty of its own.
        twist = xp.imag(xp.diagonal(effective))[..., None]
        floor = (0.1 * level * self.amplitude)[..., None, None] ** 2
        twist = _PHASE * twist / (signal**2 + twist**2 + floor)
        pull = xp.complex(steepness / xp.sqrt(noise) * identity, steepness * twist * identity)
        pull = (pull - scale_by(xp.conj(rest), steepness * xp.abs(x) / noise)) * scale
        by_side = {"tx": heard @ pull, "rx": sent @ xp.swap(pull)}
        weights = [by_side[topology.side] for topology in self.topologies]
        ends = zip(self.topologies, circuits, voltages, weights, strict=True)
        change = xp.concatenate([blocks.sensitivity(*end) for end in ends], -1)
        return xp.real(change) * slope - xp.imag(change)


def refine_values(
    topologies: tuple[Topology, ...],
    components: Components,
    coupling: Coupling,
    h: Array,
    gains: Array,
    weights: Array,
    unrefined: list[Array] | None,
    effort: bool | int,
    waterfills: bool,
) -> tuple[list[Array], Array]:
    """Each network's values in siemens, and where the ``unrefined`` ones were better and are kept.

    Args:
        h: ``[..., num_rx_ant, num_tx_ant]``. With one network, it includes the other end. It acts
            on the antennas' voltages.
        gains: Its singular values, ``[..., num_streams]``.
        weights: Stream power over noise power, ``[..., num_streams]``.
        effort: ``True``, or the number of steps.
        waterfills: Whether the link will share out the power over the streams as built.
    """
    xp = namespace(h)
    h, gains, weights = (xp.stop_gradient(x) for x in (h, gains, weights))
    amplitude = xp.sqrt(xp.max(gains**2 * weights, axis=-1, keepdims=True)) + 1e-100
    problem = _Problem(
        topologies, components, coupling, h[..., None, :, :], weights[..., None, :], amplitude
    )
    steps = ascent.steps_for(components, effort)

    values = xp.table(ascent.small_values, topologies, like=h) + xp.zeros_like(amplitude[..., None])
    values = ascent.ascend(problem, values, steps * 5 // 6, ascent.search_for(components).stage)
    values = ascent.finish(problem, values, steps)
    if unrefined is None:
        values = nearest_setting(components, values * Y0)
        return ascent.split(topologies, values[..., 0, :]), amplitude[..., 0] < 0

    fallback = xp.stop_gradient(xp.concatenate(unrefined, -1))[..., None, :] + xp.zeros_like(values)
    # With nearly ideal parts, or few antennas, the closed form is the better start.
    rival = (problem.rate(fallback / Y0) > 0.9 * problem.rate(values))[..., None]

    def with_rival() -> Array:
        start = fallback / Y0
        far = ascent.ascend(problem, start, steps, _REPAIR)
        ends = [ascent.finish(problem, near, steps) for near in (start, far)]
        best = _best(problem, xp.concatenate([values, *ends], -2))
        return xp.where(rival, best, values)

    refined = xp.if_any(rival, with_rival, values)
    final_rate = problem.waterfilled_rate if waterfills else problem.rate
    kept = final_rate(fallback / Y0) > final_rate(refined)
    chosen = xp.where(kept[..., None], fallback, nearest_setting(components, refined * Y0))
    return ascent.split(topologies, chosen[..., 0, :]), kept[..., 0]


def _best(problem: _Problem, values: Array) -> Array:
    xp = namespace(values)
    best = xp.argmin(-problem.rate(values, in_phase=True), axis=-1)[..., None, None]
    starts = xp.table(np.arange, int(values.shape[-2]), like=values)[:, None]
    return xp.sum(xp.where(starts == best, values, 0.0), axis=-2, keepdims=True)
