"""An end-to-end link of Sionna's blocks and our layers, for Sionna's ``sim_ber``."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from sionna_milac import layers
from sionna_milac.backend import Array, no_autograph
from sionna_milac.backend.helpers import checked_matrix, scale_by
from sionna_milac.backend.installed import SionnaRandom, dtype_of, sionna
from sionna_milac.backend.settings import unknown
from sionna_milac.beamforming.baselines import Hybrid
from sionna_milac.beamforming.beams import Beams
from sionna_milac.beamforming.design import Beamformer, lacks_rank, warn_of_rank
from sionna_milac.channels.models import Channels, amplitude_scale, make_source, prepare
from sionna_milac.channels.settings import check_all_used
from sionna_milac.signals import detection
from sionna_milac.signals.converters import in_time
from sionna_milac.signals.steps import qam_step
from sionna_milac.study.coding import ldpc
from sionna_milac.study.scenario import Source, load_scenario
from sionna_milac.study.schemes import (
    Designer,
    Receiver,
    at_equal_power,
    needs_pilots,
    stages,
    through,
)
from sionna_milac.study.settings import Case, LinkSettings, Scheme

xp = sionna().xp


class Link:
    """Bits in, decisions out: ``b, b_hat = link(batch_size, ebno_db)``.

    Each example of a batch is one channel. Randomness follows Sionna's seed.

    Args:
        num_ant: Antennas at each end, unless ``num_tx_ant`` and ``num_rx_ant`` are given.
        num_streams: Number of streams.
        channel: A model's name, a scenario's ``[channel]`` table as a dictionary, or a function
            from the batch size to ``h``, ``[batch, rx, tx]`` or ``[batch, subcarrier, rx, tx]``.
        ofdm: A scenario's ``[ofdm]`` table.
        code: A scenario's ``[code]`` table.
        precision: ``"single"`` or ``"double"``; by default Sionna's.
        **settings: Any other key of a scenario's ``[link]`` and ``[[scheme]]`` tables.
    """

    def __init__(
        self,
        num_ant: int | None = None,
        num_streams: int | None = None,
        *,
        channel: str | dict[str, Any] | Callable[[Any], Array] = "rayleigh",
        ofdm: dict[str, Any] | None = None,
        code: dict[str, Any] | None = None,
        precision: str | None = None,
        **settings: Any,
    ) -> None:
        valid = [*LinkSettings.model_fields, *Scheme.model_fields]
        if not (callable(channel) or isinstance(channel, str | dict)):
            raise ValueError(
                "channel must be a model's name, a dictionary, or a function from the batch size "
                f"to h, got a {type(channel).__name__}."
            )
        for key in settings.keys() - set(valid):
            raise ValueError(unknown("argument", key, valid))
        link = {key: settings.pop(key) for key in LinkSettings.model_fields if key in settings}
        table = (
            {} if callable(channel) else {"model": channel} if isinstance(channel, str) else channel
        )
        link.update(num_ant=num_ant, num_streams=num_streams)
        case = Case.parse({"link": link, "channel": table, "ofdm": ofdm, "code": code})
        if case.channel.model == "file":
            raise ValueError(
                "For a file, pass channel=a function that returns from load_channels()."
            )
        check_all_used([case.channel])
        self._case, self._scheme = case.resolved(), Scheme.parse(settings)
        self._case.check(self._scheme)
        self._draw = channel if callable(channel) else None
        self._source = make_source(self._case.channel, *self._case.antennas, self._case.frequencies)
        self._scale = amplitude_scale(self._source)
        self.precision = sionna().precision(precision)
        self._make_blocks()

    @classmethod
    def from_scenario(
        cls,
        scenario: Source,
        scheme: str | None = None,
        *,
        overrides: dict[str, Any] | None = None,
        precision: str | None = None,
    ) -> Self:
        """The link of one scheme, named by its label, of a scenario."""
        curve = load_scenario(scenario, overrides).pick(scheme)
        tables = curve.case.model_dump(exclude_unset=True)
        settings = curve.scheme.model_dump(exclude_defaults=True)
        return cls(**tables.pop("link"), **tables, **settings, precision=precision)

    @no_autograph
    def __call__(self, batch_size: Any, ebno_db: Any) -> tuple[Array, Array]:
        """Information bits and their estimates, ``[batch, num_streams, blocks, bits]``.

        With water-filling, only the streams that are on remain: ``[streams on, blocks, bits]``.
        """
        bits, _, llrs, on = self._transmit(batch_size, ebno_db)
        decided = self._decoder(llrs) if self._decoder else xp.asarray(llrs > 0, self._real)
        return self._streams_on(on, bits, decided)

    @no_autograph
    def llrs(self, batch_size: Any, ebno_db: Any) -> tuple[Array, Array]:
        """Coded bits and their LLRs, ``log(P(1) / P(0))``, shaped as a call's outputs are."""
        _, coded, llrs, on = self._transmit(batch_size, ebno_db)
        return self._streams_on(on, coded, llrs)

    def _make_blocks(self) -> None:
        case, scheme, precision = self._case, self._scheme, self.precision
        mapping, size = sionna().module("mapping"), case.bits_per_symbol
        self._real, self._complex = dtype_of(precision, real=True), dtype_of(precision)
        typed, real = sionna().typed(precision), sionna().typed(precision, real=True)
        self._bits = (mapping if sionna().major else sionna().module("utils")).BinarySource(**real)
        self._mapper = mapping.Mapper("qam", size, **typed)
        self._demapper = mapping.Demapper("app", "qam", size, **typed)
        self._exact_demapper = layers.QuantizedDemapper(
            size, scheme.adc, dac_bits=scheme.dac, precision=precision
        )
        self._awgn = sionna().module("channel").AWGN(**typed)
        code: tuple[Any, Any] = ldpc(case, precision) if case.code else (None, None)
        self._encoder, self._decoder = code

        kinds = layers.SVDPrecoder, layers.SVDCombiner
        kinds = (layers.MiLACPrecoder, layers.MiLACCombiner) if scheme.is_milac else kinds
        self._precoder, self._combiner = (
            kind(case.link.num_streams, precision=precision) for kind in kinds
        )
        axis = (1, 2) if needs_pilots(case, scheme) else (0, 1, 2)
        self._dac = layers.DAC(scheme.dac, axis, precision=precision)
        self._adc = layers.ADC(scheme.adc, axis, precision=precision)

    def _transmit(self, batch_size: Any, ebno_db: Any) -> tuple[Array, Array, Array, Array]:
        case, random = self._case, SionnaRandom(sionna())
        (subcarriers, symbols), streams = case.grid, case.link.num_streams
        channels = self._channels(batch_size, random)
        snr_db = xp.asarray(ebno_db, "float64", channels.h) + case.snr_over_ebno_db
        if len(snr_db.shape):
            raise ValueError(f"ebno_db must be one number, got shape {tuple(snr_db.shape)}.")
        no = xp.exp(snr_db * (-math.log(10) / 10))
        designer = Designer(case, channels, lambda count: random.normal((batch_size, 1, count)))
        receiver = designer.receiver(self._scheme, no)[1]
        warn_of_rank(lacks_rank(receiver.d.beams))

        bits = self._bits([batch_size, streams, *case.blocks[:2]])
        coded = self._encoder(bits) if self._encoder else bits
        s = xp.transpose(
            xp.reshape_tail(self._mapper(coded), 2, (subcarriers, symbols)), (0, 2, 3, 1)
        )
        llrs = self._receive(s, xp.asarray(channels.h, self._complex), no, receiver, batch_size)
        llrs = xp.reshape_tail(xp.transpose(llrs, (0, 3, 1, 2, 4)), 3, case.blocks[::2])
        return bits, coded, llrs, receiver.d.power[:, 0] > 0

    def _channels(self, batch_size: Any, random: SionnaRandom) -> Channels:
        if self._draw is None:
            return prepare(
                self._source.draw(random, batch_size), self._case.channel, self._scale, random
            )
        h = checked_matrix(xp.asarray(self._draw(batch_size)), "h", ("num_rx_ant", "num_tx_ant"))
        h = h[:, None] if len(h.shape) == 3 else h
        expected = (self._case.grid[0], *self._case.antennas[::-1])
        if tuple(h.shape[1:]) not in (expected, (1, *expected[1:])):
            raise ValueError(
                f"The channel must give [batch, subcarrier, rx, tx] ending in {expected}, "
                f"got {tuple(h.shape)}."
            )
        return Channels.known(h)

    def _receive(self, s: Array, h: Array, no: Array, receiver: Receiver, batch_size: Any) -> Array:
        """LLRs of the symbols ``s``, ``[batch, subcarrier, symbol, stream, bit]``."""
        case, scheme, streams = self._case, self._scheme, receiver.streams
        count = detection.num_pilots(case.grid[0]) if needs_pilots(case, scheme) else 0
        if count:
            shape = [batch_size, case.grid[0], count, case.link.num_streams * case.bits_per_symbol]
            s = xp.concatenate([self._mapper(self._bits(shape)), s], -2)
        precode, radiate, collect, combine = self._stages(receiver.d, no)
        x = precode(s)
        converted = in_time(x, -3, self._dac)
        if isinstance(receiver.d, Hybrid) and scheme.dac:
            converted = at_equal_power(receiver.d, _double(x), _double(converted))
        clean = through(h, radiate(converted))
        y = sionna().call(self._awgn, clean, xp.asarray(no, self._real))
        heard = collect(y)

        if scheme.is_quantized and not count:
            step = qam_step(scheme.adc or 1, case.bits_per_symbol // 2, *streams)
            llrs = self._exact_demapper(
                self._adc(heard, step), streams.noise, streams.gain, step=step
            )
            return xp.reshape_tail(llrs, 1, (case.link.num_streams, case.bits_per_symbol))
        z = receiver.equalize(_double(combine(in_time(heard, -3, self._adc))))
        if count:
            signal = combine(through(stages(receiver.d)[2], _double(clean)))
            noise = _double(combine(heard)) - _double(signal)
            ideal = receiver.equalize(through(receiver.effective, _double(s)) + noise)
            pilots = (x[:, :, :count] for x in (_double(s), ideal, z))
            streams, z = detection.measured_streams(streams, *pilots), z[:, :, count:]
        estimate, noise = detection.equalized(z, streams)
        # Clipped, a dead stream's LLRs stay near zero in single precision too.
        scale = xp.sqrt(xp.clip(1e6 / noise, None, 1.0))
        noise = noise * scale**2 + xp.zeros_like(xp.real(estimate))
        inputs = xp.asarray(scale_by(estimate, scale), self._complex), xp.asarray(noise, self._real)
        return sionna().call(self._demapper, *(x[..., None] for x in inputs))

    def _stages(self, d: Beamformer, no: Array) -> list[Callable[[Array], Array]]:
        """What comes before and after the DACs, and before and after the ADCs."""
        if isinstance(d, Hybrid):
            return [self._product(matrix) for matrix in stages(d)]
        u, gains, v = d.beams
        beams = Beams(u[:, :, None], gains[:, :, None], v[:, :, None])
        d = replace(d, f=d.f[:, :, None], g=d.g[:, :, None], power=d.power[:, :, None], beams=beams)
        ends = [lambda s: self._precoder(s, d), lambda y: self._combiner(y, d, no)]
        wire = self._product(None)
        return [wire, *ends, wire] if self._scheme.is_milac else [ends[0], wire, wire, ends[1]]

    def _product(self, matrix: Array | None) -> Callable[[Array], Array]:
        return lambda x: xp.asarray(through(matrix, _double(x)), self._complex)

    def _streams_on(self, on: Array, first: Array, second: Array) -> tuple[Array, Array]:
        return (first, second) if self._case.link.power == "equal" else (first[on], second[on])


def _double(x: Array) -> Array:
    return xp.asarray(x, "complex128")
