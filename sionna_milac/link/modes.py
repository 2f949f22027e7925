"""Choosing, for each channel, the best of the ways in which a scheme can use its hardware.

Coarse converters hold a QAM symbol exactly, but distort a mixture of streams. So a digital stage
may do more harm than good, and a scheme that has one also tries to do without. The choice is made
from each mode's SINRs as the receiver measures them, and never from the data.
"""

import math
from collections.abc import Sequence

from sionna_milac.backend import Array, namespace
from sionna_milac.beamforming.stages import product
from sionna_milac.link.tuned import Expected, OperatingPoint
from sionna_milac.signals.converters import distortion_ratio
from sionna_milac.signals.detection import Streams, linear_streams
from sionna_milac.signals.qam import bit_error_rates


def predicted_loss(link: OperatingPoint, streams: Streams) -> Array:
    """The information that hard decisions would lose, in nats, ``[batch]``.

    It is the binary entropy of each bit's error rate, summed over one axis of all the streams.
    """
    xp, axis_bits = namespace(streams.noise), link.setup.bits_per_symbol // 2
    # A converter on single symbols loses the bits of each axis that it does not resolve.
    sent = min(axis_bits, link.symbol_dac_bits or axis_bits)
    resolved = min(sent, link.setup.adc_bits or sent) if link.has_an_adc_for_each_stream else sent
    ber = xp.clip(bit_error_rates(_usable_sinr(link, streams), sent)[..., :resolved], 1e-300, None)
    entropy = xp.sum(-ber * xp.log(ber) - (1 - ber) * xp.log1p(-ber), axis=-1)
    return xp.mean(xp.sum(entropy + (axis_bits - resolved) * math.log(2), axis=-1), axis=(1, 2))


def _usable_sinr(link: OperatingPoint, streams: Streams) -> Array:
    xp, setup, measured = namespace(streams.noise), link.setup, streams.sinr
    distortion = distortion_ratio(setup.adc_bits)
    if link.has_an_adc_for_each_stream:
        # These SINRs are from before such an ADC, which costs a decoder its soft values.
        return measured / (1 + distortion) if setup.is_coded else measured
    if not distortion or setup.is_ofdm:
        return measured
    # A few ADCs can round noise onto the constellation, where pilots do not see it. So the SINR is
    # limited to what Bussgang's model leaves.
    adcs_per_stream = int(link.stages.digital_combiner.shape[-1]) / setup.num_streams
    linear = link.streams.sinr if link.expected is None else _expected_sinr(link, link.expected)
    modelled = linear / (1 + linear * distortion / adcs_per_stream)
    return xp.where(measured < modelled, measured, modelled)


def _expected_sinr(link: OperatingPoint, expected: Expected) -> Array:
    """Without converters, as a trained receiver predicts it."""
    effective = product(expected.user_beams, expected.effective)
    return linear_streams(effective, link.no * link.setup.amplitude**2, expected.equalizes)[0].sinr


def of_best_mode(losses: Sequence[Array], results: Sequence[Array]) -> Array:
    """For each channel, the result of the mode with the least loss. The first wins a tie."""
    xp, least, best = namespace(losses[0]), losses[0], results[0]
    for loss, result in zip(losses[1:], results[1:], strict=True):
        better = loss < least
        least = xp.where(better, loss, least)
        best = xp.where(better[(..., *[None] * (len(result.shape) - 1))], result, best)
    return best
