"""The tables of a scenario, other than ``[channel]`` and ``[sweep]``."""

import math
from dataclasses import asdict
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from sionna_milac.backend.settings import Count, Decibels, Number, Positive, Settings, Whole, one_of
from sionna_milac.beamforming.options import Options, check_streams
from sionna_milac.channels.settings import ChannelSettings
from sionna_milac.network.components import Components, Varactor
from sionna_milac.signals.converters import MAX_BITS
from sionna_milac.signals.qam import BITS_PER_SYMBOL

_Bits = Annotated[Count, Field(le=MAX_BITS)]
_QAM = {"4qam": "qpsk", **{f"qam{name[:-3]}": name for name in BITS_PER_SYMBOL if name != "qpsk"}}
_MILAC_KEYS = ("stem_antennas", "per_subcarrier", "components", "refine", "refine_snr_db")
_OWN_KEYS = {
    "stem": (*_MILAC_KEYS, "centre_size", "phases"),
    "fully": (*_MILAC_KEYS[1:], "phases"),
    "svd": ("phases",),
    "hybrid": ("num_rf_chains", "phase_bits"),
}


class LinkSettings(Settings):
    num_ant: Count | None = None
    num_tx_ant: Count | None = None
    num_rx_ant: Count | None = None
    num_streams: Count
    modulation: Annotated[str, one_of(*BITS_PER_SYMBOL, **_QAM)] = "qpsk"
    power: Annotated[str, one_of("equal", "waterfilling")] = "equal"
    convention: Annotated[str, one_of("power", "voltage")] = "power"
    symbols_per_channel: Count | None = None


class OFDMSettings(Settings):
    num_subcarriers: Annotated[Count, Field(ge=2)] | None = None
    subcarrier_spacing: Positive = 30e3

    @model_validator(mode="after")
    def _in_hertz(self) -> Self:
        if self.subcarrier_spacing < 1e3:
            raise ValueError(f"subcarrier_spacing is in hertz, got {self.subcarrier_spacing:g}.")
        return self


class CodeSettings(Settings):
    rate: Annotated[Number, Field(ge=0.2, le=0.925)] = 0.5
    length: Count | None = None
    iterations: Count = 20


class BudgetSettings(Settings):
    bandwidth: Positive
    noise_figure_db: Annotated[Decibels, Field(ge=0)] = 0.0

    @property
    def noise_dbm(self) -> float:
        """Thermal noise at 290 K, with the noise figure."""
        return 10 * math.log10(1.380649e-23 * 290 * self.bandwidth) + 30 + self.noise_figure_db


class StopSettings(Settings):
    min_channels: Count | None = None
    max_channels: Count | None = None
    relative_error: Annotated[Number, Field(ge=0, le=1)] = 0.1

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.fewest > self.most:
            raise ValueError(f"min_channels = {self.fewest} is above max_channels = {self.most}.")
        return self

    @property
    def fewest(self) -> int:
        return self.min_channels or min(200, self.most)

    @property
    def most(self) -> int:
        return self.max_channels or max(5000, self.min_channels or 0)


class VaractorSettings(Settings):
    l1: Number = Varactor.l1
    l2: Number = Varactor.l2
    resistance: Number = Varactor.resistance
    c_min: Number = Varactor.c_min
    c_max: Number = Varactor.c_max
    carrier_frequency: Positive | None = None


def _varactor_table(value: Any) -> Any:
    return {} if value is True else None if value is False else value


class ComponentSettings(Settings):
    q_factor: Number | None = None
    susceptance_range: tuple[Number, Number] | None = None
    bits: Whole | None = None
    tolerance: Number = 0.0
    varactor: Annotated[VaractorSettings | None, BeforeValidator(_varactor_table)] = None


def _component_table(value: Any) -> Any:
    if not isinstance(value, Components):
        return value
    return {key: item for key, item in asdict(value).items() if key != "seed"}


def _wiring(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_wiring(item) for item in value)
    return value.strip().lower() if isinstance(value, str) else value


class Scheme(Settings):
    label: str | None = None
    beamformer: Annotated[str, one_of(*_OWN_KEYS, digital="svd")] = "stem"
    dac_bits: _Bits | None = None
    adc_bits: _Bits | None = None
    converter_bits: _Bits | None = None
    stem_antennas: Annotated[Any, BeforeValidator(_wiring)] = "spread"
    centre_size: Count | None = None
    per_subcarrier: bool = False
    components: Annotated[ComponentSettings, BeforeValidator(_component_table)] = (
        ComponentSettings()
    )
    refine: StrictBool | Count = False
    refine_snr_db: Decibels | None = None
    phases: Annotated[str, one_of("smallest", "continuous")] | None = None
    receiver: Annotated[str, one_of("channel", "precoded")] = "channel"
    num_rf_chains: Count | None = None
    phase_bits: _Bits | None = None
    fixed: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in sorted(self.model_dump(exclude_defaults=True)):
            if not self.takes(key):
                raise ValueError(f"{key} has no effect on beamformer = {self.beamformer!r}.")
        if self.converter_bits and (self.dac_bits or self.adc_bits):
            raise ValueError(
                "converter_bits sets dac_bits and adc_bits: give it or them, not both."
            )
        return self

    def takes(self, key: str) -> bool:
        """Whether this kind of beamformer reads ``key``."""
        return key in _OWN_KEYS[self.beamformer] or all(
            key not in own for own in _OWN_KEYS.values()
        )

    @property
    def is_milac(self) -> bool:
        return self.beamformer in ("stem", "fully")

    @property
    def dac(self) -> int | None:
        return self.dac_bits or self.converter_bits

    @property
    def adc(self) -> int | None:
        return self.adc_bits or self.converter_bits

    @property
    def is_quantized(self) -> bool:
        return bool(self.dac or self.adc)

    def physics(self) -> "Scheme":
        """The scheme in one spelling, and without what only concerns the output."""
        plain = {"label": None, "fixed": False, "converter_bits": None}
        return self.model_copy(update={**plain, "dac_bits": self.dac, "adc_bits": self.adc})


class Case(Settings):
    """Everything but the scheme and the SNR. Schemes of one case share channels, bits and noise."""

    link: LinkSettings
    channel: ChannelSettings = ChannelSettings()
    ofdm: OFDMSettings | None = None
    code: CodeSettings | None = None

    def resolved(self, file_shape: tuple[int, ...] | None = None) -> "Case":
        """With every size stated and checked. ``file_shape`` gives a file's defaults."""
        link, (subcarriers, num_rx, num_tx) = self.link, file_shape or (64, None, None)
        if link.num_ant and link.num_tx_ant and link.num_rx_ant:
            raise ValueError("link.num_ant has no effect beside num_tx_ant and num_rx_ant.")
        num_tx = link.num_tx_ant or link.num_ant or num_tx
        num_rx = link.num_rx_ant or link.num_ant or num_rx
        if num_tx is None or num_rx is None:
            raise ValueError("link.num_ant is required, or both num_tx_ant and num_rx_ant.")
        check_streams(link.num_streams, num_tx, num_rx)
        sizes = {"num_ant": None, "num_tx_ant": num_tx, "num_rx_ant": num_rx}
        symbols = link.symbols_per_channel or (14 if self.ofdm else 100)
        tables: dict[str, Any] = {
            "link": link.model_copy(update={**sizes, "symbols_per_channel": symbols}),
            "channel": self.channel.without_unused(),
        }
        if self.ofdm:
            count = self.ofdm.num_subcarriers or subcarriers
            tables["ofdm"] = OFDMSettings.parse(
                {**dict(self.ofdm), "num_subcarriers": count}, "ofdm"
            )
        case = self.model_copy(update=tables)
        case._check_code()
        return case

    @property
    def antennas(self) -> tuple[int, int]:
        """Transmit and receive antennas."""
        assert self.link.num_tx_ant and self.link.num_rx_ant
        return self.link.num_tx_ant, self.link.num_rx_ant

    @property
    def grid(self) -> tuple[int, int]:
        """Subcarriers and symbols that are sent over each channel."""
        return (self.ofdm and self.ofdm.num_subcarriers) or 1, self.link.symbols_per_channel or 1

    @property
    def frequencies(self) -> np.ndarray:
        count = self.grid[0]
        return (np.arange(count) - count // 2) * (
            self.ofdm.subcarrier_spacing if self.ofdm else 0.0
        )

    @property
    def bits_per_symbol(self) -> int:
        return BITS_PER_SYMBOL[self.link.modulation]

    @property
    def blocks(self) -> tuple[int, int, int]:
        """Blocks on each stream of a channel, and the information and coded bits of one."""
        total = math.prod(self.grid) * self.bits_per_symbol
        if self.code is None:
            return 1, total, total
        length = self.code.length or total
        return total // length, round(self.code.rate * length), length

    @property
    def snr_over_ebno_db(self) -> float:
        """Information bits per channel use, in dB. Streams that are switched off count too."""
        _, information, coded = self.blocks
        return 10 * math.log10(self.link.num_streams * self.bits_per_symbol * information / coded)

    def options(self, scheme: Scheme) -> Options:
        """The scheme's design options."""
        link, parts = self.link, dict(scheme.components)
        if varactor := scheme.components.varactor:
            carrier = varactor.carrier_frequency or self.channel.carrier_frequency
            parts["varactor"] = Varactor(**{**dict(varactor), "carrier_frequency": carrier})
        options = Options(
            link.num_streams,
            "fully" if scheme.beamformer == "fully" else "stem",
            scheme.stem_antennas,
            link.power,
            link.convention,
            Components(**parts),
            scheme.refine,
            scheme.centre_size,
            scheme.phases or ("continuous" if self.tunes_apart(scheme) else "smallest"),
        )
        options.topologies(*self.antennas)
        if scheme.per_subcarrier and not self.ofdm:
            raise ValueError("per_subcarrier needs an [ofdm] table.")
        if not link.num_streams <= self.rf_chains(scheme) <= min(self.antennas):
            raise ValueError(
                f"num_rf_chains = {scheme.num_rf_chains} must be from num_streams "
                f"({link.num_streams}) to the number of antennas ({min(self.antennas)})."
            )
        return options

    def tunes_apart(self, scheme: Scheme) -> bool:
        """Whether the ends must agree on the stream phases from different estimates."""
        return self.channel.ends_differ and scheme.receiver == "channel"

    def has_converter_phases(self, scheme: Scheme) -> bool:
        """Whether it is a digital array whose converters can cause errors without any noise.

        With OFDM they see Gaussian samples, whatever the phases.
        """
        coarsest = min(scheme.dac or MAX_BITS, scheme.adc or MAX_BITS)
        coarse = coarsest <= self.bits_per_symbol // 2 and not self.ofdm
        return scheme.beamformer == "svd" and scheme.phases is None and coarse

    def rf_chains(self, scheme: Scheme) -> int:
        """RF chains at each end of a MiLAC or hybrid link."""
        return scheme.num_rf_chains or self.link.num_streams

    def check(self, scheme: Scheme) -> None:
        """Refuse a scheme that does not fit this case, as the user gave it."""
        if varactor := scheme.components.varactor:
            stated = "carrier_frequency" in self.channel.model_fields_set
            own, carrier = varactor.carrier_frequency, self.channel.carrier_frequency
            if own is None and not stated:
                key = "varactor" if self.channel.model == "file" else "channel"
                raise ValueError(
                    f"A varactor depends on the carrier: set {key}.carrier_frequency. The default "
                    f"circuit suits {Varactor.carrier_frequency:g}."
                )
            # These channels look the same at any carrier, so the varactor may bring its own.
            free = self.channel.model in ("rayleigh", "file") and self.channel.speed == 0
            if own not in (None, carrier) and (stated or not free):
                raise ValueError(
                    f"varactor.carrier_frequency = {own:g} differs from "
                    f"channel.carrier_frequency = {carrier:g}."
                )
        self.options(scheme)

    def _check_code(self) -> None:
        count, information, coded = self.blocks
        total = math.prod(self.grid) * self.bits_per_symbol
        if count * coded != total or coded % self.bits_per_symbol:
            raise ValueError(
                f"code.length = {coded} must be a multiple of {self.bits_per_symbol} that divides "
                f"the {total} bits which a stream sends over one channel."
            )
        most = 8448 if 3 * information >= coded else 3824
        if self.code and not (12 <= information <= most and 5 * information >= coded):
            raise ValueError(
                f"5G LDPC takes 12 to {most} information bits at a rate of at least 0.2, but a "
                f"codeword here has {information} of {coded}. Set code.length or "
                "link.symbols_per_channel."
            )
