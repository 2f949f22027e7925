"""From beams to component values: the closed form, refined where the components ask for it."""

from typing import NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import adjoint, scale_by
from sionna_milac.beamforming.beams import Beams
from sionna_milac.beamforming.conditioning import nan_if_invalid, solve_any
from sionna_milac.beamforming.options import AMPLITUDE, Options
from sionna_milac.beamforming.power import stream_power
from sionna_milac.beamforming.refinement import refine_values
from sionna_milac.network.circuit import Network
from sionna_milac.network.components import Y0, nearest_setting
from sionna_milac.network.topology import Topology


class Circuits(NamedTuple):
    networks: dict[str, Network]  # by side
    perturbed: Array  # whether the beams had to be moved, [...]


def tune(
    options: Options, h: Array | None, beams: Beams, no: Array, only: str | None = None
) -> Circuits:
    """The networks for these beams.

    Args:
        h: What refinement aims at; by default the channel that the beams describe.
        only: The one side that is needed. The other is left out where that is possible.
    """
    topologies = options.topologies(int(beams.v.shape[-2]), int(beams.u.shape[-2]))
    if options.refine and options.phases == "smallest":
        return _tune_together(options, topologies, h, beams, no)
    # Refined together, two networks settle on stream phases that neither end could know alone.
    ends = [
        _tune_together(options, (topology,), h, beams, no)
        for topology in topologies
        if only in (None, topology.side)
    ]
    return Circuits(ends[0].networks | ends[-1].networks, ends[0].perturbed | ends[-1].perturbed)


def _tune_together(
    options: Options, topologies: tuple[Topology, ...], h: Array | None, beams: Beams, no: Array
) -> Circuits:
    components = options.components
    values, perturbed = None, beams.gains[..., 0] < 0
    if all(topology.is_capacity_achieving for topology in topologies):
        values = []
        for topology in topologies:
            solved, moved = solve_any(topology, beams.of_side(topology.side))
            values.append(nearest_setting(components, solved * Y0))
            perturbed = perturbed | moved

    improvable = components.q_factor is not None or components.limits is not None
    if values is None or (options.refine and improvable):
        values, kept = _refined(options, topologies, h, beams, no, values)
        perturbed = perturbed & kept
    networks = {
        topology.side: Network(topology, end + nan_if_invalid(beams), components)
        for topology, end in zip(topologies, values, strict=True)
    }
    return Circuits(networks, perturbed)


def _refined(
    options: Options,
    topologies: tuple[Topology, ...],
    h: Array | None,
    beams: Beams,
    no: Array,
    closed_form: list[Array] | None,
) -> tuple[list[Array], Array]:
    if h is None:
        h = scale_by(beams.u, beams.gains[..., None, :]) @ adjoint(beams.v)
    if len(topologies) == 1:
        # The other end is taken to be ideal.
        h = adjoint(beams.u) @ h if topologies[0].side == "tx" else h @ beams.v
    weights = stream_power(options, beams, no) * AMPLITUDE[options.convention] ** 2 / no[..., None]
    refine = namespace(h).uncompiled(refine_values)
    values, kept = refine(
        topologies, options.components, h, beams.gains, weights, closed_form, options.refine
    )
    return values, kept
