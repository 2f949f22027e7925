"""From a scheme's settings to its beamformer and its receiver, for the runner and the link model.

Channels are ``[batch, subcarrier, rx, tx]`` and signals ``[batch, subcarrier, symbol, ...]``.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, safe_sqrt, scale_by
from sionna_milac.beamforming.baselines import (
    Hybrid,
    digital_design,
    hybrid_combiner,
    hybrid_design,
    hybrid_stages,
)
from sionna_milac.beamforming.beams import (
    Beams,
    band_beams,
    factored_beams,
    receiving_beams,
    singular_beams,
)
from sionna_milac.beamforming.conditioning import with_best_phases
from sionna_milac.beamforming.design import (
    Beamformer,
    Design,
    assemble,
    off_carrier,
)
from sionna_milac.beamforming.digital_phases import with_converter_phases
from sionna_milac.beamforming.options import AMPLITUDE, Options
from sionna_milac.beamforming.power import allocate, full_power_snr
from sionna_milac.beamforming.rates import with_power
from sionna_milac.beamforming.tuning import tune
from sionna_milac.channels.models import Channels
from sionna_milac.signals.detection import Streams, linear_streams
from sionna_milac.study.settings import Case, Scheme


class Receiver(NamedTuple):
    """What the receiver knows of the link that it really has, converters aside."""

    d: Beamformer
    effective: Array  # G H F P^(1/2)
    streams: Streams
    equalizer: Array | None

    def equalize(self, z: Array) -> Array:
        return z if self.equalizer is None else z @ namespace(z).swap(self.equalizer)


class Designer:
    """Designs for one batch of channels. Whatever two schemes or SNRs can share is done once."""

    def __init__(self, case: Case, channels: Channels, draw_errors: Callable[[int], Array]) -> None:
        """``draw_errors(count)`` gives standard normal ``[batch, 1, count]`` for tolerances."""
        self._case, self._channels, self._draw_errors = case, channels, draw_errors
        self._done: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._done:
            self._done[key] = compute()
        return self._done[key]

    def beams(self, band: bool, side: str = "tx") -> Beams:
        """The beams of one end's estimate, for the whole band or for each subcarrier."""
        h, streams = self._estimate(side), self._case.link.num_streams
        factors = self._channels.factors if side == "tx" else None
        if band and h.shape[-3] > 1:
            return self.once((side, "band"), lambda: band_beams(h, streams))
        # The factors pay once they are clearly thinner than the channel.
        if (
            factors
            and not namespace(h).differentiable
            and streams <= factors[1].shape[-2] < 0.8 * min(h.shape[-2:])
        ):
            return self.once((side, "beams"), lambda: factored_beams(*factors, streams))
        return self.once((side, "beams"), lambda: singular_beams(h, streams))

    def _estimate(self, side: str) -> Array:
        return self._channels.tx_estimate if side == "tx" else self._channels.rx_estimate

    def true_gains(self) -> Array:
        """Singular values of the channel that is used."""
        if self._channels.h is self._channels.tx_estimate:
            return self.beams(band=False).gains
        streams = self._case.link.num_streams
        return self.once("true", lambda: singular_beams(self._channels.h, streams).gains)

    def design(self, scheme: Scheme, no: Array) -> Beamformer:
        return self._powered(self._hardware(scheme, no)[1], no)

    def receiver(self, scheme: Scheme, no: Array) -> tuple[Hashable, Receiver]:
        """The receiver, and a key that is the same wherever F and G are."""
        key, d = self._hardware(scheme, no)
        through = self.once((key, "through"), lambda: d.g @ (self._channels.h @ d.f))
        d = self._powered(d, no)
        effective = with_power(through, d.power)
        noise = no * AMPLITUDE[d.convention] ** 2
        return key, Receiver(
            d, effective, *linear_streams(effective, noise, self._case.ofdm is not None)
        )

    def _powered(self, d: Beamformer, no: Array) -> Beamformer:
        """A stream has the same power on every subcarrier."""
        xp = namespace(d.f)
        gains = safe_sqrt(xp.mean(d.beams.gains**2, axis=-2, keepdims=True))
        return replace(
            d, power=allocate(full_power_snr(gains, no, d.convention), self._case.link.power)
        )

    def _hardware(self, scheme: Scheme, no: Array) -> tuple[Hashable, Beamformer]:
        options = self.once(scheme, lambda: self._case.options(scheme))
        key: tuple[Hashable, ...] = (scheme.beamformer, options, scheme.per_subcarrier)
        key += (scheme.num_rf_chains, scheme.phase_bits, scheme.refine_snr_db, scheme.receiver)
        key += (self._case.has_converter_phases(scheme) and (scheme.dac, scheme.adc),)
        xp = namespace(no)
        if scheme.refine_snr_db is not None:
            no = xp.zeros_like(no) + 10 ** (-scheme.refine_snr_db / 10)
        elif scheme.refine and not xp.differentiable:
            key += (float(no),)
        return key, self.once(key, lambda: self._build(scheme, options, no))

    def _build(self, scheme: Scheme, options: Options, no: Array) -> Beamformer:
        if scheme.refine_snr_db is not None:
            # A stream that is off at that SNR may be on at another, so all must be tuned.
            options = replace(options, power="equal")
        d = self._from_estimate(scheme, options, no, "tx")
        if scheme.receiver == "precoded":
            other = self._tuned_to(self._estimate("rx") @ d.f, d, scheme, options, no)
        elif self._case.channel.ends_differ:
            other = self._from_estimate(scheme, options, no, "rx")
        else:
            return d
        d = replace(d, g=other.g, beams=d.beams._replace(u=other.beams.u))
        if isinstance(d, Hybrid) and isinstance(other, Hybrid):
            return replace(d, g_analog=other.g_analog, g_digital=other.g_digital)
        if isinstance(d, Design) and isinstance(other, Design):
            return replace(d, rx=other.rx, perturbed=d.perturbed | other.perturbed)
        return d

    def _is_band(self, scheme: Scheme) -> bool:
        wide = self._channels.h.shape[-3] > 1
        return bool(wide and scheme.beamformer != "svd" and not scheme.per_subcarrier)

    def _from_estimate(self, scheme: Scheme, options: Options, no: Array, side: str) -> Beamformer:
        h, band, case = self._estimate(side), self._is_band(scheme), self._case
        beams = self.beams(band, side)
        if scheme.beamformer == "hybrid":
            parts = hybrid_stages(h, beams, case.rf_chains(scheme), scheme.phase_bits)
            return hybrid_design(*parts, None, options.convention)
        if case.has_converter_phases(scheme):
            # The receiver measures each stream's phase, so only the transmitter's matter.
            if side == "tx":
                beams = with_converter_phases(beams, case.bits_per_symbol, scheme.dac, scheme.adc)
        elif options.phases == "smallest":
            stems = options.stems(*case.antennas)
            beams = self.once((side, band, stems), lambda: with_best_phases(beams, stems))
        if not scheme.is_milac:
            return digital_design(beams, None, options.convention)
        return self._circuits(scheme, options, None if band else h, beams, no)

    def _tuned_to(
        self, arriving: Array, d: Beamformer, scheme: Scheme, options: Options, no: Array
    ) -> Beamformer:
        band, amplitude = self._is_band(scheme), AMPLITUDE[options.convention]
        arriving = arriving / amplitude
        if isinstance(d, Hybrid):
            chains = self._case.rf_chains(scheme)
            analog, digital = hybrid_combiner(arriving, band, chains, scheme.phase_bits)
            digital = amplitude * digital
            return replace(d, g=digital @ analog, g_analog=analog, g_digital=digital)
        beams = receiving_beams(arriving, band)
        if not scheme.is_milac:
            return digital_design(beams, None, options.convention)
        alone = replace(options, ends="rx", power="equal")
        return self._circuits(scheme, alone, None if band else arriving, beams, no)

    def _circuits(
        self, scheme: Scheme, options: Options, h: Array, beams: Beams, no: Array
    ) -> Design:
        circuits = tune(options, h, beams, no)
        if options.components.tolerance:
            tx, rx = self._case.options(scheme).topologies(*self._case.antennas)
            errors = self._draw_errors(tx.num_components + rx.num_components)
            own = {"tx": errors[..., : tx.num_components], "rx": errors[..., tx.num_components :]}
            built = {
                side: replace(network, errors=own[side])
                for side, network in circuits.networks.items()
            }
            circuits = circuits._replace(networks=built)
        offsets = namespace(no).asarray(circuit_offsets(self._case, scheme), like=no)
        return off_carrier(assemble(options, beams, circuits, no), offsets)


def circuit_offsets(case: Case, scheme: Scheme) -> Array:
    """How far each subcarrier is, in hertz, from where its network was tuned."""
    return case.frequencies * (not scheme.per_subcarrier)


def at_equal_power(d: Hybrid, x: Array, converted: Array) -> Array:
    """The DACs' output, scaled to radiate what their input ``x`` would.

    Each DAC keeps its own power, but phase shifters do not keep that of the distortion.
    """
    xp = namespace(x)
    wanted, found = (
        xp.mean(abs2(through(d.f_analog, signal)), axis=(1, 2, 3), keepdims=True)
        for signal in (x, converted)
    )
    return scale_by(converted, xp.sqrt(wanted / xp.where(found > 0, found, 1.0)))


def needs_pilots(case: Case, scheme: Scheme) -> bool:
    """Whether the converters see mixtures of symbols, whose distortion has to be measured."""
    return scheme.is_quantized and (case.ofdm is not None or not scheme.is_milac)


def stages(d: Beamformer) -> tuple[Array | None, Array | None, Array | None, Array | None]:
    """Digital precoder, analog precoder, analog combiner and digital combiner; ``None`` if absent.

    The converters sit between the digital and the analog stages.
    """
    if isinstance(d, Design):
        return None, with_power(d.f, d.power), d.g, None
    if isinstance(d, Hybrid):
        return with_power(d.f_digital, d.power), d.f_analog, d.g_analog, d.g_digital
    return with_power(d.f, d.power), None, None, d.g


def through(matrix: Array | None, x: Array) -> Array:
    """``matrix`` applied to each vector of a signal."""
    return x if matrix is None else x @ namespace(x).swap(matrix)


def hardware_counts(case: Case, scheme: Scheme) -> dict[str, int]:
    """RF chains, converters and tunable analog parts of both ends together."""
    chains = sum(case.antennas) if scheme.beamformer == "svd" else 2 * case.rf_chains(scheme)
    parts = 0
    if scheme.beamformer == "hybrid":
        parts = sum(case.antennas) * case.rf_chains(scheme)
    elif scheme.is_milac:
        parts = sum(
            graph.num_components for graph in case.options(scheme).topologies(*case.antennas)
        )
        parts *= case.grid[0] if scheme.per_subcarrier else 1
    return {"rf_chains": chains, "converters": 2 * chains, "tunable_parts": parts}
