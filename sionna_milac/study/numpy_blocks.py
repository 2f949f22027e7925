"""The chain's blocks in NumPy, arranged for speed.

All that is linear between the converters is folded into one small matrix, and the noise is
collected once for every SNR. No signal with an entry for each antenna is then formed, unless the
converters are at the antennas.
"""

import numpy as np

from sionna_milac.beamforming.linear import thermal_noise_factor
from sionna_milac.beamforming.stages import applied, product
from sionna_milac.link.tuned import Operation, TunedLink
from sionna_milac.signals import converters, detection
from sionna_milac.signals.detection import Streams
from sionna_milac.study.draws import Draws, Noise
from sionna_milac.support.lazy import lazy


class CollectedNoise:
    """Noise of unit power behind one tuning's combiner. It is the same at every SNR."""

    def __init__(self, link: TunedLink, draws: Draws) -> None:
        self._tuning, self._draws = link.tuning, draws

    @lazy
    def at_the_adcs(self) -> np.ndarray:
        """With the pilots' noise first."""
        return np.concatenate([self._collect(self._draws.pilot_noise), self._on_data], -2)

    @lazy
    def at_the_outputs(self) -> np.ndarray:
        return np.asarray(applied(self._tuning.stages.digital_combiner, self._on_data))

    @lazy
    def _on_data(self) -> np.ndarray:
        return self._collect(self._draws.data_noise)

    def _collect(self, noise: Noise) -> np.ndarray:
        design, stages = self._tuning
        collected = applied(stages.analog_combiner, noise.at_antennas)
        if stages.passive:
            factor = thermal_noise_factor(stages.analog_combiner, design.convention)
            collected = collected + applied(factor, noise.thermal(factor.shape[-1]))
        return np.asarray(collected)


class NumpyBlocks:
    """:class:`~sionna_milac.link.chain.Blocks` for one point of one chunk."""

    def __init__(self, link: Operation, h: np.ndarray, noise: CollectedNoise, no: float) -> None:
        self._link, self._h, self._noise, self._no = link, h, noise, no
        self._setup, self._stages = link.setup, link.stages
        # Otherwise any converters sit at the very ends, and the digital stages fold in too.
        self._keeps_digital_stages = link.needs_pilots

    def precode(self, symbols: np.ndarray) -> np.ndarray:
        matrix = self._stages.digital_precoder if self._keeps_digital_stages else None
        return np.asarray(applied(matrix, symbols))

    def dac(self, samples: np.ndarray) -> np.ndarray:
        bits = self._setup.dac_bits
        assert bits is not None
        if self._link.needs_pilots:
            return np.asarray(converters.dac(samples, bits, (1, 2)))
        return converters.qam_dac(samples, self._setup.bits_per_symbol, bits)

    def radiate(self, x: np.ndarray) -> np.ndarray:
        return x

    def channel(self, x: np.ndarray) -> np.ndarray:
        folded = self._link.effective
        if self._keeps_digital_stages:
            radiated = product(self._h, self._stages.analog_precoder)
            folded = product(self._stages.analog_combiner, radiated)
        return np.asarray(applied(folded, x))

    def add_noise(self, y: np.ndarray) -> np.ndarray:
        unit = self._noise.at_the_adcs if self._keeps_digital_stages else self._noise.at_the_outputs
        noisy = np.sqrt(self._no) * unit
        noisy += y
        return np.asarray(noisy)

    def collect(self, y: np.ndarray, thermal_noise: bool = True) -> np.ndarray:
        return y

    def adc(self, samples: np.ndarray, step: np.ndarray | None = None) -> np.ndarray:
        assert self._setup.adc_bits is not None
        return np.asarray(converters.adc(samples, self._setup.adc_bits, (1, 2), step))

    def combine(self, z: np.ndarray) -> np.ndarray:
        matrix = self._stages.digital_combiner if self._keeps_digital_stages else None
        return np.asarray(applied(matrix, z))

    def gaussian_llrs(self, z: np.ndarray, streams: Streams) -> np.ndarray:
        return detection.gaussian_llrs(z, streams, self._setup.bits_per_symbol)

    def exact_llrs(self, z: np.ndarray, streams: Streams, step: np.ndarray) -> np.ndarray:
        points = converters.dac_points(self._setup.bits_per_symbol, self._setup.dac_bits)
        return detection.exact_llrs(z, streams, points, self._setup.adc_bits, step)
