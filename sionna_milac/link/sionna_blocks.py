"""The chain's blocks as Sionna's own and our layers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sionna_milac import layers
from sionna_milac.backend import Array
from sionna_milac.backend.helpers import scale_by
from sionna_milac.beamforming.assembly import Design, has_correlated_rx_noise
from sionna_milac.beamforming.beams import Beams
from sionna_milac.beamforming.kinds.base import Beamformer
from sionna_milac.beamforming.linear import thermal_noise_factor
from sionna_milac.beamforming.stages import applied
from sionna_milac.link.tuned import OperatingPoint
from sionna_milac.signals.detection import Streams, equalized
from sionna_milac.support.installed import dtype_of, sionna

xp = sionna().xp


class Parts:
    """The blocks themselves, which are made once for a link."""

    def __init__(self, beamformer: Beamformer, precision: str) -> None:
        setup, size = beamformer.setup, beamformer.setup.bits_per_symbol
        self.real, self.complex = dtype_of(precision, real=True), dtype_of(precision)
        typed, mapping = sionna().typed(precision), sionna().module("mapping")
        home = mapping if sionna().major else sionna().module("utils")
        self.source = home.BinarySource(**sionna().typed(precision, real=True))
        self.mapper = mapping.Mapper("qam", size, **typed)
        self.demapper = mapping.Demapper("app", "qam", size, **typed)
        self.awgn = sionna().module("channel").AWGN(**typed)

        self.precoder, self.combiner = (
            getattr(layers, name)(setup.num_streams, precision=precision) if name else None
            for name in beamformer.layers
        )
        self.dac = layers.DAC(setup.dac_bits, (1, 2), precision=precision)
        # Symbols are the same on every channel, so their DAC has one gain for all.
        self.symbol_dac = layers.DAC(setup.dac_bits, (0, 1, 2), precision=precision)
        self.adc = layers.ADC(setup.adc_bits, (1, 2), precision=precision)
        self.exact_demappers = {
            bits: layers.QuantizedDemapper(size, setup.adc_bits, dac_bits=bits, precision=precision)
            for bits in {None, setup.dac_bits}
        }


class SionnaBlocks:
    """:class:`~sionna_milac.link.chain.ChainBlocks` for one batch of channels."""

    def __init__(self, parts: Parts, link: OperatingPoint, h: Array, no: Array) -> None:
        self._parts, self._link, self._h, self._no = parts, link, h, no
        self._stages, self._design = link.stages, _for_every_symbol(link.design)
        # Between such a combiner and its antennas, waves bounce: only its outputs' noise is white.
        self._noise_comes_last = has_correlated_rx_noise(link.design) and link.stages.passive

    def precode(self, symbols: Array) -> Array:
        return self._stage(self._stages.digital_precoder, self._parts.precoder, symbols)

    def dac(self, samples: Array) -> Array:
        dac = self._parts.symbol_dac if self._link.has_a_dac_for_each_stream else self._parts.dac
        return _double(dac(samples))

    def analog_precode(self, x: Array) -> Array:
        return self._stage(self._stages.analog_precoder, self._parts.precoder, x)

    def channel(self, x: Array) -> Array:
        return _double(applied(self._single(self._h), self._single(x)))

    def add_noise(self, y: Array) -> Array:
        return y if self._noise_comes_last else self._noisy(y, self._no)

    def _noisy(self, y: Array, no: Array) -> Array:
        no = xp.asarray(no, self._parts.real)
        return _double(sionna().call(self._parts.awgn, self._single(y), no))

    def analog_combine(self, y: Array) -> Array:
        matrix, layer = self._stages.analog_combiner, self._parts.combiner
        if self._noise_comes_last:
            return self._noisy(applied(matrix, y), self._no * self._link.setup.amplitude**2)
        z = self._stage(matrix, layer, y)
        if layer is not None or not self._stages.passive:
            return z
        factor = thermal_noise_factor(matrix, self._design.convention)
        return z + applied(factor, scale_by(sionna().noise_like(z), xp.sqrt(self._no)))

    def noise_on_pilots(self, arriving: Array, collected: Array) -> Array:
        return self.combine(collected - applied(self._stages.analog_combiner, arriving))

    def adc(self, samples: Array, step: Array | None = None) -> Array:
        return _double(self._parts.adc(samples, step))

    def combine(self, z: Array) -> Array:
        return self._stage(self._stages.digital_combiner, self._parts.combiner, z)

    def gaussian_llrs(self, z: Array, streams: Streams) -> Array:
        estimate, noise = equalized(z, streams)
        # Clipped, a dead stream's LLRs stay near zero in single precision too.
        scale = xp.sqrt(xp.clip(1e6 / noise, None, 1.0))
        estimate = self._single(scale_by(estimate, scale))
        noise = xp.asarray(noise * scale**2, self._parts.real) + xp.zeros_like(xp.real(estimate))
        return sionna().call(self._parts.demapper, estimate[..., None], noise[..., None])

    def exact_llrs(self, z: Array, streams: Streams, step: Array) -> Array:
        demapper = self._parts.exact_demappers[self._link.symbol_dac_bits]
        llrs = demapper(z, streams.noise, streams.gain, step=step)
        setup = self._link.setup
        return xp.reshape_tail(llrs, 1, (setup.num_streams, setup.bits_per_symbol))

    def _stage(self, matrix: Array | None, layer: Callable[..., Any] | None, x: Array) -> Array:
        """One stage: by the layer for its end if there is one, or else as a product."""
        if matrix is None or layer is None:
            return applied(matrix, x)
        return _double(layer(x, self._design, self._no))

    def _single(self, x: Array) -> Array:
        return xp.asarray(x, self._parts.complex)


def _for_every_symbol(design: Design) -> Design:
    """The design with an axis of size 1 for the symbols."""
    beams = Beams(*(part[:, :, None] for part in design.beams))
    f, g, power = (part[:, :, None] for part in (design.f, design.g, design.power))
    return replace(design, f=f, g=g, power=power, beams=beams)


def _double(x: Array) -> Array:
    return xp.asarray(x, "complex128")
