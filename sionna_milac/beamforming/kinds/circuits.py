"""From a MiLAC's component values to what it does in a link, whoever chose the values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from sionna_milac.backend import Array
from sionna_milac.beamforming.assembly import (
    Design,
    frequencies_at,
    reactive_gain_ratio,
    stages_of,
)
from sionna_milac.beamforming.csi import CSI
from sionna_milac.beamforming.kinds.base import Tuning
from sionna_milac.beamforming.kinds.setup import Setup
from sionna_milac.network.circuit import Network, power_shares
from sionna_milac.network.device import Device
from sionna_milac.network.topology import Topology

_End = TypeVar("_End", Device, Network)


def as_built(
    setup: Setup, ends: Sequence[_End], csi: CSI, topologies: Sequence[Topology]
) -> list[_End]:
    """Each end with errors of its own, and on the true antennas where it ignores their coupling.

    Args:
        topologies: Of the whole link, whose errors are drawn together, the transmitter's first.
    """
    if any(end.components.tolerance for end in ends):
        counts = [topology.num_components for topology in topologies]
        drawn = csi.draw_errors(sum(counts))
        errors = {"tx": drawn[..., : counts[0]], "rx": drawn[..., -counts[-1] :]}
        ends = [replace(end, errors=errors[end.topology.side]) for end in ends]
    if setup.ignores_coupling:
        ends = [replace(end, antennas=setup.coupling().at(end.topology.side)) for end in ends]
    return list(ends)


def tuning_of(setup: Setup, design: Design) -> Tuning:
    if design.stages is None:
        return Tuning(design, stages_of(design))
    return Tuning(replace(design, power=None), design.stages).with_lmmse_receiver(setup)


def statistics(setup: Setup, design: Design, spans_the_band: bool) -> dict[str, Array]:
    found = {"perturbed": design.perturbed.any(1)}
    networks = design.networks
    ignores_frequency = not any(network.components.follows_frequency for network in networks)
    if spans_the_band and ignores_frequency:
        band = setup.channel.carrier_frequency, setup.frequencies
        found["reactive_loss"] = 1 - math.prod(reactive_gain_ratio(end, *band) for end in networks)
    return found


def shares_of_power(
    setup: Setup, tuning: Tuning, spans_the_band: bool, radiates_all: bool = False
) -> dict[str, Array]:
    """:meth:`Beamformer.power_shares`. Where all is known to be radiated, no circuit is solved."""
    network = tuning.design.tx
    if network is None:
        return {}
    shares: tuple[Array, ...] = (1.0, 0.0, 0.0)
    if not radiates_all:
        frequencies = frequencies_at(network, setup.offsets if spans_the_band else None)
        shares = power_shares(network, frequencies, tuning.stages.digital_precoder)
    return dict(zip(("radiated", "reflected", "dissipated"), shares, strict=True))
