"""One chunk of channels, for all the schemes and SNRs that need it.

Each point is computed apart from the others, so its counts do not depend on which come with it.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from sionna_milac.beamforming.baselines import Hybrid
from sionna_milac.beamforming.design import Design, lacks_rank, thermal_noise_factor
from sionna_milac.beamforming.power import full_power_snr
from sionna_milac.beamforming.rates import sum_rate, water_filled_rate
from sionna_milac.signals import converters, detection, qam
from sionna_milac.signals.steps import qam_step
from sionna_milac.study import coding
from sionna_milac.study.draws import Draws, Job
from sionna_milac.study.schemes import (
    Designer,
    Receiver,
    at_equal_power,
    circuit_offsets,
    needs_pilots,
    stages,
    through,
)
from sionna_milac.study.settings import Case, Scheme
from sionna_milac.study.tally import Tally


def simulate(job: Job) -> list[Tally]:
    chunk = _Chunk(job)
    tallies = []
    for point in job.points:
        values = chunk.measure(point.scheme, np.asarray(10 ** (-point.snr_db / 10)))
        tallies.append(Tally.of({name: value[point.skip :] for name, value in values.items()}))
    return tallies


def is_exact(case: Case, scheme: Scheme) -> bool:
    """Whether each bit is a sign in Gaussian noise, so that its error probability is known."""
    options = case.options(scheme)
    closed_form = all(graph.is_capacity_achieving for graph in options.topologies(*case.antennas))
    shared = scheme.is_milac and case.ofdm and not scheme.per_subcarrier
    # Coarse phase shifters can make RF chains dependent, and a stream's noise is then another.
    diagonal = not (shared or scheme.phase_bits)
    ideal = options.components.is_ideal and closed_form and case.channel.is_known and diagonal
    return ideal and case.bits_per_symbol == 2 and not case.code and not needs_pilots(case, scheme)


class _Chunk:
    def __init__(self, job: Job) -> None:
        self._case, self._drawn = job.case, Draws(job)
        self._designer = Designer(job.case, self._drawn.channels, self._drawn.tolerances)
        self._once = self._designer.once
        self._latest: dict[str, tuple[Any, Any]] = {}

    def measure(self, scheme: Scheme, no: np.ndarray) -> dict[str, np.ndarray]:
        """Each statistic, for each channel."""
        case = self._case
        key, receiver = self._designer.receiver(scheme, no)
        d, linear = receiver.d, receiver.streams
        llrs, streams = self._receive(scheme, key, receiver, no)
        on = d.power[:, 0] > 0

        wrongness = llrs * self._drawn.sent_signs
        lost = np.maximum(wrongness, 0) + np.log1p(np.exp(-np.minimum(np.abs(wrongness), 50)))
        symbols = math.prod(case.grid)
        information = case.bits_per_symbol - _per_stream(lost) / (symbols * math.log(2))
        if case.code:
            wrong = (coding.decode(case, self._drawn.as_blocks(llrs)) != self._drawn.bits).sum(-1)
        else:
            wrong = _per_stream((llrs > 0) != (self._drawn.sent_signs < 0))[..., None]
        harmonic = 1 / np.mean(1 / (streams.sinr + 1e-3), axis=(1, 2))
        values = {
            "streams_on": on.sum(1),
            "bit_errors": (wrong.sum(-1) * on).sum(1),
            "block_errors": ((wrong > 0).sum(-1) * on).sum(1),
            "gmi": (information * on).sum(1),
            "capacity": self._once(("capacity", float(no)), lambda: self._capacity(no)),
            "weakest_sinr_db": 10 * np.log10(np.where(on, harmonic, np.inf).min(1)),
            "lacks_rank": self._once((key, "rank"), lambda: lacks_rank(d.beams).any(1)),
        }
        if not scheme.is_quantized:
            values["rate"] = sum_rate(linear.sinr).mean((1, 2))
        if self._once((scheme, "exact"), lambda: is_exact(case, scheme)):
            chance = special.ndtr(-np.sqrt(linear.sinr)).mean((1, 2))
            values["expected_errors"] = (chance * on).sum(1) * case.blocks[1]
        for name in [name for name in values if name.endswith("_errors")]:
            values[f"{name}*streams_on"] = values[name] * values["streams_on"]
        if isinstance(d, Design):
            values["perturbed"] = d.perturbed.any(1)
            shares = self._once((key, "shares"), lambda: self._power_shares(d, scheme))
            for name, share in zip(("radiated", "reflected", "dissipated"), shares, strict=True):
                values[name] = (share * d.power).sum(-1).mean(1)
        return values

    def _receive(
        self, scheme: Scheme, key: Any, receiver: Receiver, no: np.ndarray
    ) -> tuple[np.ndarray, detection.Streams]:
        """LLRs, ``[channel, subcarrier, symbol, stream, bit]``, and the streams they assume."""
        size, streams = self._case.bits_per_symbol, receiver.streams
        if needs_pilots(self._case, scheme):
            z, streams = self._through_converters(scheme, key, receiver, no)
            return detection.gaussian_llrs(z, streams, size), streams
        points = qam.constellation(size)
        if dac := scheme.dac:
            points = self._once(("points", dac), lambda: converters.symbol_dac(points, dac, (0,)))
        sent = self._once(("sent", dac), lambda: points[self._drawn.indices])
        noise = self._reuse("noise", key, lambda: self._collected(receiver, receiver.d.g, False))
        z = receiver.equalize(through(receiver.effective, sent) + np.sqrt(no) * noise)
        if not scheme.adc and (dac or size) >= size // 2:
            return detection.gaussian_llrs(z, streams, size), streams
        return _stream_converter_llrs(z, streams, points, scheme.adc), streams

    def _through_converters(
        self, scheme: Scheme, key: Any, receiver: Receiver, no: np.ndarray
    ) -> tuple[np.ndarray, detection.Streams]:
        precoder, radiator, collector, combiner = stages(receiver.d)
        pilots = self._drawn.pilots[0]
        count = pilots.shape[-2]

        def convert(x: np.ndarray, converter: Any, bits: int | None) -> np.ndarray:
            return converters.in_time(x, -3, lambda t: converter(t, bits, (1, 2))) if bits else x

        def arrive() -> np.ndarray:
            s = qam.constellation(self._case.bits_per_symbol)[self._drawn.indices]
            precoded = through(precoder, np.concatenate([pilots, s], -2))
            x = convert(precoded, converters.dac, scheme.dac)
            if isinstance(receiver.d, Hybrid):
                x = at_equal_power(receiver.d, precoded, x)
            path = self._drawn.channels.h if radiator is None else self._drawn.channels.h @ radiator
            return np.asarray(through(path if collector is None else collector @ path, x))

        def noise() -> np.ndarray:
            parts = [self._collected(receiver, collector, piloted) for piloted in (True, False)]
            return np.concatenate(parts, -2)

        clean = self._reuse("clean", (key, scheme.dac, receiver.d.power.tobytes()), arrive)
        added = np.sqrt(no) * self._reuse("added", key, noise)
        z = receiver.equalize(through(combiner, convert(clean + added, converters.adc, scheme.adc)))
        ideal = through(receiver.effective, pilots) + through(combiner, added[:, :, :count])
        measured = detection.measured_streams(
            receiver.streams, pilots, receiver.equalize(ideal), z[:, :, :count]
        )
        return z[:, :, count:], measured

    def _collected(
        self, receiver: Receiver, matrix: np.ndarray | None, piloted: bool
    ) -> np.ndarray:
        """Antenna noise of unit power through ``matrix``, with a real combiner's own noise."""
        noise = through(matrix, self._drawn.pilots[1] if piloted else self._drawn.noise)
        if isinstance(receiver.d, Design) and not receiver.d.is_ideal:
            thermal = self._drawn.pilots[2] if piloted else self._drawn.thermal
            noise = noise + through(
                thermal_noise_factor(receiver.d.g, receiver.d.convention), thermal
            )
        return np.asarray(noise)

    def _reuse(self, name: str, key: Any, compute: Any) -> np.ndarray:
        """Keep one large array for as long as successive points ask for the same one."""
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, compute()
        return np.asarray(self._latest[name][1])

    def _capacity(self, no: np.ndarray) -> np.ndarray:
        snr = full_power_snr(self._designer.true_gains(), no, self._case.link.convention)
        return np.asarray(water_filled_rate(snr).mean(1))

    def _power_shares(self, d: Design, scheme: Scheme) -> tuple[Any, ...]:
        if d.is_ideal:
            return 1.0, 0.0, 0.0
        assert d.tx is not None
        varactor = d.tx.components.varactor
        return d.tx.power_shares(
            varactor and varactor.carrier_frequency + circuit_offsets(self._case, scheme)
        )


def _per_stream(x: np.ndarray) -> np.ndarray:
    """Sums over all but the channel and the stream."""
    rows = x.reshape(len(x), -1, x.shape[-2] * x.shape[-1])
    return np.asarray((np.ones(rows.shape[1]) @ rows).reshape(len(x), *x.shape[-2:]).sum(-1))


def _stream_converter_llrs(
    z: np.ndarray, streams: detection.Streams, points: np.ndarray, bits: int | None
) -> np.ndarray:
    """Exact LLRs where each stream has converters of its own, on a flat channel."""
    step = qam_step(bits or 1, (len(points).bit_length() - 1) // 2, *streams)
    if bits is None or 4**bits > z.shape[-2]:
        z = z if bits is None else converters.adc(z, bits, (), step)
        return detection.bit_llrs(detection.point_logits(z, streams, points, bits, step))
    # There are fewer outputs than symbols, so each output's LLRs are found once.
    levels = np.arange(2**bits) - (2**bits - 1) / 2
    outputs = (levels[:, None] + 1j * levels).reshape(-1, 1) * step
    table = detection.bit_llrs(detection.point_logits(outputs, streams, points, bits, step))
    re, im = (converters.cell(part, bits, step) + 2 ** (bits - 1) for part in (z.real, z.imag))
    channel, stream = np.arange(len(z)).reshape(-1, 1, 1, 1), np.arange(z.shape[-1])
    rows = (channel * 4**bits + (re * 2**bits + im).astype(int)) * z.shape[-1] + stream
    return np.take(table.reshape(-1, table.shape[-1]), rows, axis=0)
