"""The receiver of a trained link. Its gains, phases and noise levels come from pilots alone.

It reads ``link.expected``, and never the true ``link.effective``.
"""

from typing import NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, eye
from sionna_milac.beamforming.stages import applied
from sionna_milac.link.tuned import OperatingPoint
from sionna_milac.signals import lmmse
from sionna_milac.signals.detection import Streams, stream_model
from sionna_milac.signals.pilots import estimated_channel

# Predicted correlations near 1 would show the equaliser a direction that seems free of noise.
_TRUST_IN_CORRELATION = 0.9
_LEAST_SHARE_OF_SEEN = 0.7


class Receiver(NamedTuple):
    equalizer: Array | None
    streams: Streams  # behind the equaliser, as the receiver believes them to be


def from_pilots(link: OperatingPoint, pilots: Array | None, received: Array) -> Receiver:
    """``received`` is the pilots behind the digital combiner."""
    expected, setup, xp = link.expected, link.setup, namespace(received)
    assert expected is not None
    thermal = lmmse.variances_of(expected.noise)
    if pilots is None:
        # A single sweep leaves an error about as strong as the noise.
        channel, noise, error = expected.effective, thermal, thermal
    else:
        # A downlink's users do not know what the base station expects.
        prior = expected.effective if setup.receive_antennas else None
        channel, noise, error = estimated_channel(pilots, received, prior)
        # A few coarse ADCs can round all the noise on the pilots away.
        least = lmmse.variances_of(expected.covariance) / 10 if setup.adc_bits else thermal
        noise = xp.where(noise < least, least + 0 * noise, noise)
    covariance = lmmse.with_variances(expected.covariance, noise + error, _TRUST_IN_CORRELATION)

    equalizer, output_noise = None, link.no * setup.amplitude**2
    known = channel, covariance, expected.noise, output_noise
    if setup.users and expected.user_beams is not None:
        equalizer = lmmse.each_users_combiner(*known, expected.user_beams, setup.users.number)
    elif expected.equalizes:
        equalizer = lmmse.lmmse_combiner(*known, eye(setup.num_streams, channel))
    if equalizer is not None:
        channel, covariance = equalizer @ channel, lmmse.output_covariance(equalizer, covariance)
    gain, disturbance = stream_model(channel, lmmse.variances_of(covariance)[..., 0])
    if pilots is not None:
        # Whatever the model says, a stream is no cleaner than its equalised pilots are.
        errors = applied(equalizer, received) - gain[..., None, :] * pilots
        seen = xp.mean(abs2(errors), axis=-2) * _LEAST_SHARE_OF_SEEN
        disturbance = xp.where(disturbance < seen, seen, disturbance)
    floor = 1e-30 * abs2(gain)
    return Receiver(equalizer, Streams(gain[..., None, :], (disturbance + floor)[..., None, :]))
