"""Warnings for the wideband effects that a study does not model, if they affect its rates."""

import math

from sionna_milac.channels.source import panels, squint_loss
from sionna_milac.scenario.curves import Curve
from sionna_milac.study.store import Study
from sionna_milac.study.tally import Tally

_NOTICEABLE = 0.01


def omissions(study: Study) -> list[str]:
    """One for each effect that no curve has. Beside one that does, the others are references."""
    curves = [curve for curve in study.scenario.curves if curve.case.ofdm]
    squint = reactive = 0.0
    for curve in curves:
        case, spans_the_band = curve.case, curve.beamformer.spans_the_band
        ends = panels(case.channel, *case.antennas, case.users)
        gain_lost = squint_loss(case.channel, ends, case.frequencies) * spans_the_band
        for tally in study.records[curve.key].tallies.values():
            squint = max(squint, _rate_lost(curve, tally, gain_lost))
            reactive = max(reactive, _rate_lost(curve, tally, tally.mean("reactive_loss") or 0))

    found = []
    if squint > _NOTICEABLE and not any(curve.case.channel.beam_squint for curve in curves):
        found.append(
            f"This study leaves out beam squint, which could cost one network for the band about "
            f"{squint:.0%} of its rate. Set channel.beam_squint = true."
        )
    if reactive > _NOTICEABLE and not any(curve.beamformer.follows_frequency for curve in curves):
        found.append(
            "This study's components are the same at every frequency. As capacitors and inductors, "
            f"they could lose about {reactive:.0%} of the rate. Set scheme.components.reactive = "
            "true, and scheme.refine = true to win most of it back."
        )
    return found


def _rate_lost(curve: Curve, tally: Tally, gain_lost: float) -> float:
    """The relative rate loss, for equal streams that have this point's capacity."""
    nats = math.log(2) * (tally.mean("capacity") or 0) / curve.case.link.num_streams
    if nats <= 0:
        return 0.0
    return 1 - math.log1p(math.expm1(nats) * (1 - min(gain_lost, 1.0))) / nats
