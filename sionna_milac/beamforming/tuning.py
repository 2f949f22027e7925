"""From beams to component values: the closed form, refined where the components ask for it."""

from typing import Any, NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import adjoint, scale_by
from sionna_milac.beamforming.band import Band, centre_of, is_flat
from sionna_milac.beamforming.band_refinement import Target, refine_for_band
from sionna_milac.beamforming.beams import Beams
from sionna_milac.beamforming.conditioning import nan_if_invalid, solve_any, solve_passive
from sionna_milac.beamforming.objectives import LMMSERate, Objective, SumRate
from sionna_milac.beamforming.options import AMPLITUDE, Options
from sionna_milac.beamforming.power import stream_power
from sionna_milac.beamforming.refinement import refine_values
from sionna_milac.channels.response import Dense
from sionna_milac.network.antennas import Coupling
from sionna_milac.network.circuit import Network
from sionna_milac.network.components import nearest_setting
from sionna_milac.network.reference import Y0
from sionna_milac.network.topology import Topology

# Refinement looks at this many of a band's subcarriers.
_MOST_SUBCARRIERS = 48


class Circuits(NamedTuple):
    networks: dict[str, Network]  # by side
    perturbed: Array  # whether the beams had to be moved, [...]


class Subcarriers(NamedTuple):
    """Channels that each have networks of their own, and an equaliser behind them."""

    h: Array


class _Aim(NamedTuple):
    """The arguments of :func:`tune`."""

    options: Options
    h: Any
    beams: Beams
    no: Array
    num_streams: int
    power: Array
    objective: Objective | None

    @property
    def offsets(self) -> tuple[float, ...] | None:
        """The band's, if the components respond otherwise on each of them."""
        follows = isinstance(self.h, Band) and self.options.components.follows_frequency
        return self.h.offsets if follows else None

    @property
    def spans_a_band(self) -> bool:
        """Whether the rate at the carrier, with a stream on each beam, is not the link's."""
        if not isinstance(self.h, Band):
            return False
        return self.h.channel.shape[0] > 1 or self.offsets is not None or self.has_digital_stage

    @property
    def has_digital_stage(self) -> bool:
        return self.num_streams < self.options.num_streams or self.options.objective == "subspace"

    @property
    def weights(self) -> Array:
        """Each stream's power over the noise power."""
        options = self.options
        power = stream_power(options, self.beams, self.no) if self.power is None else self.power
        power = power * options.num_streams / self.num_streams
        return power * AMPLITUDE[options.convention] ** 2 / self.no[..., None]

    def seen_by(self, h: Array, topologies: tuple[Topology, ...], projects: bool = True) -> Array:
        """The channel between these networks' antenna voltages, with any other end ideal."""
        tx, rx = self.options.antennas
        if len(topologies) == 1 and not projects:
            tx, rx = (tx, None) if topologies[0].side == "tx" else (None, rx)
        elif len(topologies) == 1 and topologies[0].side == "tx":
            h, rx = adjoint(self.beams.u) @ h, None
        elif len(topologies) == 1:
            h, tx = h @ self.beams.v, None
        return Coupling(tx, rx).channel(h, "delivered", "voltage")


def tune(
    options: Options,
    h: Array | Band | Subcarriers,
    beams: Beams,
    no: Array,
    num_streams: int | None = None,
    only: str | None = None,
    power: Array = None,
    objective: Objective | None = None,
) -> Circuits:
    """The networks for these beams.

    Args:
        h: What refinement aims at: the channel of each network, or the band that one serves.
        num_streams: If fewer than the beams, a digital stage picks them on each subcarrier.
        only: The one side that is needed. The other is left out where that is possible.
        power: The users' shares, which come with their beams.
        objective: For a base station with a digital stage, what that makes of the users' channel.
    """
    topologies = options.topologies(int(beams.v.shape[-2]), int(beams.u.shape[-2]))
    if options.objective == "subspace" and not isinstance(h, Band | Subcarriers | None):
        h = Subcarriers(h)
    aim = _Aim(options, h, beams, no, num_streams or options.num_streams, power, objective)
    if options.refine and options.phases == "smallest":
        return _tune_together(aim, topologies)
    # Refined together, two networks settle on stream phases that neither end could know alone.
    ends = [
        _tune_together(aim, (topology,)) for topology in topologies if only in (None, topology.side)
    ]
    return Circuits(ends[0].networks | ends[-1].networks, ends[0].perturbed | ends[-1].perturbed)


def _tune_together(aim: _Aim, topologies: tuple[Topology, ...]) -> Circuits:
    beams, components, coupling = aim.beams, aim.options.components, aim.options.antennas
    values, perturbed = None, beams.gains[..., 0] < 0
    if all(topology.is_capacity_achieving for topology in topologies):
        values = []
        for topology in topologies:
            solved, moved = _closed_form(aim.options, topology, beams.of_side(topology.side))
            values.append(nearest_setting(components, solved * Y0))
            perturbed = perturbed | moved

    improvable = not components.is_exact
    if values is None or (aim.options.refine and (improvable or aim.offsets is not None)):
        refine = _refined_for_band if aim.spans_a_band else _refined
        refine = _refined_for_subcarriers if isinstance(aim.h, Subcarriers) else refine
        values, kept = namespace(beams.v).uncompiled(refine)(aim, topologies, values)
        perturbed = perturbed & kept
    networks = {
        topology.side: Network(
            topology, end + nan_if_invalid(beams), components, antennas=coupling.at(topology.side)
        )
        for topology, end in zip(topologies, values, strict=True)
    }
    return Circuits(networks, perturbed)


def _closed_form(options: Options, topology: Topology, beams: Array) -> tuple[Array, Array]:
    antennas = options.antennas.at(topology.side)
    if options.separates_users:
        return solve_passive(topology, beams, options.phases == "smallest", antennas)
    return solve_any(topology, beams, antennas)


def _refined(
    aim: _Aim, topologies: tuple[Topology, ...], closed_form: list[Array] | None
) -> tuple[list[Array], Array]:
    """The values, and where they are the closed form's."""
    options, beams, h = aim.options, aim.beams, aim.h
    if aim.spans_a_band and options.separates_users:
        h = centre_of(h.sample(_MOST_SUBCARRIERS).channel.h)
    elif aim.spans_a_band:
        h = scale_by(beams.u, beams.gains[..., None, :]) @ adjoint(beams.v)
    elif isinstance(h, Band):
        h = h.channel.h
    h = aim.seen_by(h, topologies)
    return refine_values(
        topologies,
        options.components,
        options.antennas,
        h,
        beams.gains,
        aim.weights,
        closed_form,
        options.refine,
        options.power == "waterfilling" and not aim.spans_a_band,
    )


def _refined_for_band(
    aim: _Aim, topologies: tuple[Topology, ...], closed_form: list[Array] | None
) -> tuple[list[Array], Array]:
    # The closed form's large values may be the best at the carrier, but never a good start off it.
    start, kept = _refined(aim, topologies, closed_form if aim.offsets is None else None)
    sample = aim.h.sample(_MOST_SUBCARRIERS)
    h = aim.seen_by(sample.channel.h, topologies, projects=aim.objective is None)
    options, offsets = aim.options, aim.offsets and sample.offsets
    usual = SumRate() if options.separates_users else LMMSERate(aim.num_streams)
    weights = aim.weights if aim.objective is None else aim.weights[..., :1]
    target = Target(h, offsets, weights, aim.objective or usual, options.antennas)
    rivals = [start] if closed_form is None else [start, closed_form]
    values, rival = refine_for_band(topologies, options.components, target, rivals, options.refine)
    xp, in_closed_form = namespace(h), (rival == 1) | (kept & (rival == 0))
    if aim.offsets is not None or aim.has_digital_stage:
        return values, in_closed_form
    # On a flat channel, with parts that ignore frequency, the narrowband result stands.
    flat = is_flat(h)
    values = [xp.where(flat[..., None], *pair) for pair in zip(start, values, strict=True)]
    return values, (flat & kept) | (~flat & in_closed_form)


def _refined_for_subcarriers(
    aim: _Aim, topologies: tuple[Topology, ...], closed_form: list[Array] | None
) -> tuple[list[Array], Array]:
    """Each subcarrier as a band of its own, so that one network for them all does no better."""
    u, gains, v = aim.beams
    beams = Beams(u[..., None, :, :], gains[..., None, :], v[..., None, :, :])
    band = Band(Dense(aim.h.h[..., None, :, :]), (0.0,))
    power = None if aim.power is None else aim.power[..., None, :]
    alone = aim._replace(h=band, beams=beams, no=aim.no[..., None], power=power)
    closed_form = closed_form and [end[..., None, :] for end in closed_form]
    refine = _refined_for_band if alone.spans_a_band else _refined
    values, kept = refine(alone, topologies, closed_form)
    return [end[..., 0, :] for end in values], kept[..., 0]
