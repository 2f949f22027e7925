"""From a MiLAC's component values to what it does in a link, whoever chose the values."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import adjoint
from sionna_milac.beamforming.assembly import (
    Design,
    adds_noise,
    hears_coupled_antennas,
    kept_as_reactive,
    responding,
)
from sionna_milac.beamforming.beams import Beams, singular_beams
from sionna_milac.beamforming.kinds import station
from sionna_milac.beamforming.kinds.base import Setup, Tuning
from sionna_milac.beamforming.knowledge import Knowledge
from sionna_milac.beamforming.stages import Stages
from sionna_milac.channels.response import Response
from sionna_milac.network.circuit import Network, power_shares
from sionna_milac.network.topology import Topology


def as_built(
    setup: Setup,
    design: Design,
    knowledge: Knowledge,
    topologies: Sequence[Topology],
    spans_the_band: bool,
) -> Tuning:
    """``design`` as a new device with errors, on the true antennas, at each subcarrier.

    Args:
        topologies: Of the whole link, whose errors are drawn together, the transmitter's first.
        spans_the_band: Or else each subcarrier has a network, which is tuned at that subcarrier.
    """
    networks = {network.topology.side: network for network in design.networks}
    has_errors = any(network.components.tolerance for network in design.networks)
    if has_errors:
        counts = [topology.num_components for topology in topologies]
        drawn = knowledge.draw_errors(sum(counts))
        errors = {"tx": drawn[..., : counts[0]], "rx": drawn[..., -counts[-1] :]}
        networks = {side: replace(end, errors=errors[side]) for side, end in networks.items()}
    if setup.ignores_coupling:
        loads = setup.coupling()
        networks = {side: replace(end, antennas=loads.at(side)) for side, end in networks.items()}
    frequencies = [_frequencies(setup, end, spans_the_band) for end in design.networks]
    if has_errors or setup.ignores_coupling or any(each is not None for each in frequencies):
        built = replace(design, tx=networks.get("tx"), rx=networks.get("rx"))
        design = responding(built, frequencies[0], frequencies[-1])
    passive = adds_noise(design) or hears_coupled_antennas(design)
    return Tuning(design, Stages(None, design.f, design.g, None, passive=passive))


def _frequencies(setup: Setup, network: Network, spans_the_band: bool) -> Array | None:
    """Those of the subcarriers, if it responds otherwise on each."""
    if not (spans_the_band and network.components.follows_frequency):
        return None
    values = network.values
    return network.components.carrier + namespace(values).asarray(setup.frequencies, like=values)


def with_svd_stages(setup: Setup, tuning: Tuning, channel: Response) -> Tuning:
    """With digital stages for the strongest modes of each subcarrier, between the networks."""
    between = channel.between(tuning.design.g, tuning.design.f) / setup.amplitude**2
    return with_digital_stages(setup, tuning, singular_beams(between, setup.num_streams))


def with_digital_stages(setup: Setup, tuning: Tuning, inner: Beams) -> Tuning:
    stages = replace(tuning.stages, digital_precoder=inner.v, digital_combiner=adjoint(inner.u))
    f, g, scale = stages.f, stages.g, setup.amplitude
    beams = Beams(adjoint(g) / scale, inner.gains, f / scale)
    design = replace(tuning.design, f=f, g=g, power=None, beams=beams)
    return Tuning(design, stages).with_lmmse_receiver(setup)


def with_station_stage(
    setup: Setup, tuning: Tuning, h: Array, no: Array, objective: str | None
) -> Tuning:
    """With the digital stage that tells the users apart, who have a row each in ``h``."""
    built = tuning.design
    analog = (namespace(h).swap(built.g) if setup.is_uplink else built.f) / setup.amplitude
    inner = station.best_digital_stage(setup, h @ analog, no, objective)
    whole = station.station_tuning(setup, h, inner, analog, tuning.stages.passive)
    f, g, beams = whole.design.f, whole.design.g, whole.design.beams
    return whole._replace(design=replace(built, f=f, g=g, power=None, beams=beams))


def statistics(setup: Setup, design: Design, spans_the_band: bool) -> dict[str, Array]:
    found = {"perturbed": design.perturbed.any(1)}
    networks = design.networks
    ignores_frequency = not any(network.components.follows_frequency for network in networks)
    if spans_the_band and ignores_frequency:
        band = setup.carrier.frequency, setup.frequencies
        found["reactive_loss"] = 1 - math.prod(kept_as_reactive(end, *band) for end in networks)
    return found


def shares_of_power(
    setup: Setup, tuning: Tuning, spans_the_band: bool, radiates_all: bool = False
) -> dict[str, Array]:
    """:meth:`Beamformer.power_shares`. Where all is known to be radiated, no circuit is solved."""
    assert isinstance(tuning.design, Design)
    network = tuning.design.tx
    if network is None:
        return {}
    shares: tuple[Array, ...] = (1.0, 0.0, 0.0)
    if not radiates_all:
        frequencies = _frequencies(setup, network, spans_the_band)
        shares = power_shares(network, frequencies, tuning.stages.digital_precoder)
    return dict(zip(("radiated", "reflected", "dissipated"), shares, strict=True))
