"""The chain's blocks in NumPy, arranged for speed.

All that is linear between the converters is folded into one small matrix, and the noise is
collected once for every SNR. No signal with an entry for each antenna is then formed, unless the
converters are at the antennas.
"""

import numpy as np

from sionna_milac.beamforming.stages import applied
from sionna_milac.channels.response import Dense, Response
from sionna_milac.link.tuned import OperatingPoint
from sionna_milac.signals import converters, detection
from sionna_milac.signals.detection import Streams
from sionna_milac.study.noise import CollectedNoise


class NumpyBlocks:
    """:class:`~sionna_milac.link.chain.ChainBlocks` for one point of one chunk."""

    def __init__(
        self, link: OperatingPoint, channel: Response, noise: CollectedNoise, no: float
    ) -> None:
        self._link, self._channel, self._noise = link, channel, noise
        self._amplitude = float(no) ** 0.5
        self._setup, self._stages = link.setup, link.stages
        # Otherwise any converters sit at the very ends, and the digital stages fold in too.
        self._keeps_digital_stages = (
            link.needs_pilots or link.setup.users_combine or link.setup.is_trained
        )

    def precode(self, symbols: np.ndarray) -> np.ndarray:
        matrix = self._stages.digital_precoder if self._keeps_digital_stages else None
        return np.asarray(applied(matrix, symbols))

    def dac(self, samples: np.ndarray) -> np.ndarray:
        bits = self._setup.dac_bits
        assert bits is not None
        if self._link.has_a_dac_for_each_stream:
            converted = converters.qam_dac(samples, self._setup.bits_per_symbol, bits)
            return converted.astype(samples.dtype, copy=False)
        return np.asarray(converters.dac(samples, bits, (1, 2)))

    def analog_precode(self, x: np.ndarray) -> np.ndarray:
        return x

    def channel(self, x: np.ndarray) -> np.ndarray:
        if not self._keeps_digital_stages:
            return np.asarray(applied(self._link.effective, x))
        g, f = self._stages.analog_combiner, self._stages.analog_precoder
        if f is None and not isinstance(self._channel, Dense):
            heard = self._channel.between(g, x.swapaxes(-1, -2))
            return np.ascontiguousarray(heard.swapaxes(-1, -2), x.dtype)
        return np.asarray(applied(self._channel.between(g, f), x))

    def add_noise(self, y: np.ndarray) -> np.ndarray:
        unit = (
            self._noise.at_the_adcs(y.dtype, y.shape[-2])
            if self._keeps_digital_stages
            else self._noise.at_the_outputs
        )
        noisy = np.multiply(unit, self._amplitude, dtype=y.dtype)
        noisy += y
        return np.asarray(noisy)

    def analog_combine(self, y: np.ndarray) -> np.ndarray:
        return y

    def noise_on_pilots(self, arriving: np.ndarray, collected: np.ndarray) -> np.ndarray:
        return self.combine(collected - arriving)

    def adc(self, samples: np.ndarray, step: np.ndarray | None = None) -> np.ndarray:
        assert self._setup.adc_bits is not None
        return np.asarray(converters.adc(samples, self._setup.adc_bits, (1, 2), step))

    def combine(self, z: np.ndarray) -> np.ndarray:
        matrix = self._stages.digital_combiner if self._keeps_digital_stages else None
        return np.asarray(applied(matrix, z))

    def gaussian_llrs(self, z: np.ndarray, streams: Streams) -> np.ndarray:
        return detection.gaussian_llrs(z, streams, self._setup.bits_per_symbol)

    def exact_llrs(self, z: np.ndarray, streams: Streams, step: np.ndarray) -> np.ndarray:
        points = converters.dac_points(self._setup.bits_per_symbol, self._link.symbol_dac_bits)
        return detection.exact_llrs(z, streams, points, self._setup.adc_bits, step)
