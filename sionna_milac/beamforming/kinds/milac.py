"""The MiLAC: one analog network at each end, and an RF chain for each stream."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, StrictBool

from sionna_milac.backend import Array, namespace
from sionna_milac.beamforming.beams import Beams, receiving_beams
from sionna_milac.beamforming.design import Design, assemble, off_carrier
from sionna_milac.beamforming.kinds.base import Beamformer, Hardware, Phases, Tuning
from sionna_milac.beamforming.knowledge import Estimate, Knowledge
from sionna_milac.beamforming.options import Options
from sionna_milac.beamforming.stages import Stages
from sionna_milac.beamforming.tuning import Circuits, tune
from sionna_milac.network.components import Components, Varactor
from sionna_milac.network.topology import Topology
from sionna_milac.support.settings import Count, Decibels, Number, Positive, Settings, Whole


class VaractorSettings(Settings):
    l1: Number = Varactor.l1
    l2: Number = Varactor.l2
    resistance: Number = Varactor.resistance
    c_min: Number = Varactor.c_min
    c_max: Number = Varactor.c_max
    carrier_frequency: Positive | None = None


def _varactor_table(value: Any) -> Any:
    """``true`` stands for a table of defaults, and ``false`` for no varactor."""
    if isinstance(value, bool):
        return {} if value else None
    return value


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


class MiLACSettings(Settings):
    per_subcarrier: bool = False
    components: Annotated[ComponentSettings, BeforeValidator(_component_table)] = (
        ComponentSettings()
    )
    refine: StrictBool | Count = False
    refine_snr_db: Decibels | None = None
    phases: Phases | None = None


class StemSettings(MiLACSettings):
    stem_antennas: Annotated[Any, BeforeValidator(_wiring)] = "spread"
    centre_size: Count | None = None


class MiLAC(Beamformer):
    layers = ("MiLACPrecoder", "MiLACCombiner")
    converts_streams = True

    def graph_options(self) -> dict[str, Any]:
        """The design options that choose the topology."""
        raise NotImplementedError

    def dense_ports(self) -> int:
        """Ports of a dense core that is larger than the paper's, or 0."""
        raise NotImplementedError

    @cached_property
    def options(self) -> Options:
        setup, settings = self.setup, self.settings
        parts = dict(settings.components)
        if varactor := settings.components.varactor:
            carrier = varactor.carrier_frequency or setup.carrier.frequency
            parts["varactor"] = Varactor(**{**dict(varactor), "carrier_frequency": carrier})
        return Options(
            setup.num_streams,
            power=setup.power,
            convention=setup.convention,
            components=Components(**parts),
            refine=settings.refine,
            phases=settings.phases or setup.default_phases,
            **self.graph_options(),
        )

    @cached_property
    def topologies(self) -> tuple[Topology, ...]:
        return self.options.topologies(self.setup.num_tx_ant, self.setup.num_rx_ant)

    def check(self) -> None:
        if self.settings.components.varactor:
            self._check_carrier(self.settings.components.varactor.carrier_frequency)
        self.options.topologies(self.setup.num_tx_ant, self.setup.num_rx_ant)
        if self.settings.per_subcarrier and not self.setup.is_ofdm:
            raise ValueError("per_subcarrier needs an [ofdm] table.")

    def _check_carrier(self, own: float | None) -> None:
        carrier = self.setup.carrier
        if own is None and not carrier.is_stated:
            table = "channel" if carrier.belongs_to_the_channel else "varactor"
            raise ValueError(
                f"A varactor depends on the carrier: set {table}.carrier_frequency. The default "
                f"circuit suits {Varactor.carrier_frequency:g}."
            )
        if own not in (None, carrier.frequency) and (
            carrier.is_stated or carrier.shapes_the_channel
        ):
            raise ValueError(
                f"varactor.carrier_frequency = {own:g} differs from "
                f"channel.carrier_frequency = {carrier.frequency:g}."
            )

    def design(self, estimate: Estimate, no: Array, knowledge: Knowledge) -> Tuning:
        for_band = estimate.is_selective and not self.settings.per_subcarrier
        decomposition = estimate.for_the_band if for_band else estimate.per_subcarrier
        stems = self.options.stems(self.setup.num_tx_ant, self.setup.num_rx_ant)
        beams = decomposition.phased(self.options.phases, stems)
        return self._built(self.options, None if for_band else estimate.h, beams, no, knowledge)

    def design_combiner(self, arriving: Array, no: Array, knowledge: Knowledge) -> Tuning:
        for_band = arriving.shape[-3] > 1 and not self.settings.per_subcarrier
        alone, beams = (
            replace(self.options, ends="rx", power="equal"),
            receiving_beams(arriving, for_band),
        )
        return self._built(alone, None if for_band else arriving, beams, no, knowledge)

    def _built(
        self, options: Options, h: Array, beams: Beams, no: Array, knowledge: Knowledge
    ) -> Tuning:
        xp = namespace(no)
        if self.settings.refine_snr_db is not None:
            no = xp.zeros_like(no) + 10 ** (-self.settings.refine_snr_db / 10)
            # A stream that is off at that SNR may be on at another, so all must be tuned.
            options = replace(options, power="equal")
        circuits = tune(options, h, beams, no)
        if options.components.tolerance:
            circuits = self._with_errors(circuits, knowledge)
        design = off_carrier(
            assemble(options, beams, circuits, no), xp.asarray(self._offsets, like=no)
        )
        stages = Stages(
            analog_precoder=design.f, analog_combiner=design.g, passive=not design.is_ideal
        )
        return Tuning(design, stages)

    def _with_errors(self, circuits: Circuits, knowledge: Knowledge) -> Circuits:
        """The circuits as a new device has them. The transmitter's errors are drawn first."""
        at_tx, at_rx = (topology.num_components for topology in self.topologies)
        drawn = knowledge.draw_errors(at_tx + at_rx)
        errors = {"tx": drawn[..., :at_tx], "rx": drawn[..., at_tx:]}
        built = {side: replace(end, errors=errors[side]) for side, end in circuits.networks.items()}
        return circuits._replace(networks=built)

    @property
    def _offsets(self) -> np.ndarray:
        """How far each subcarrier is, in hertz, from where its network was tuned."""
        return self.setup.frequencies * (not self.settings.per_subcarrier)

    @property
    def follows_the_snr(self) -> bool:
        return bool(self.settings.refine) and self.settings.refine_snr_db is None

    @property
    def separates_streams(self) -> bool:
        closed_form = all(topology.is_capacity_achieving for topology in self.topologies)
        shared_by_a_band = self.setup.is_ofdm and not self.settings.per_subcarrier
        return closed_form and self.options.components.is_ideal and not shared_by_a_band

    @property
    def circuit_options(self) -> Options | None:
        return None if self.settings.per_subcarrier else self.options

    @property
    def label_note(self) -> str:
        return "per-subcarrier upper bound" if self.settings.per_subcarrier else ""

    def hardware(self) -> Hardware:
        networks = len(self.setup.frequencies) if self.settings.per_subcarrier else 1
        parts = sum(topology.num_components for topology in self.topologies)
        return Hardware(2 * self.setup.num_streams, networks * parts)

    def memory(self) -> dict[str, int]:
        varies = self.settings.per_subcarrier or self.settings.components.varactor
        solves = len(self.setup.frequencies) if varies else 1
        entries = 12 * self.dense_ports() * self._most_ports * solves
        return {"link.num_ant, for a network this densely connected": entries}

    @property
    def _most_ports(self) -> int:
        return max(self.setup.num_tx_ant, self.setup.num_rx_ant) + self.setup.num_streams

    def statistics(self, tuning: Tuning) -> dict[str, Array]:
        assert isinstance(tuning.design, Design)
        return {"perturbed": tuning.design.perturbed.any(1)}

    def power_shares(self, tuning: Tuning) -> dict[str, Array]:
        design, varactor = tuning.design, self.options.components.varactor
        assert isinstance(design, Design) and design.tx is not None
        shares: tuple[Array, ...] = (1.0, 0.0, 0.0)
        if not design.is_ideal:
            shares = design.tx.power_shares(varactor and varactor.carrier_frequency + self._offsets)
        return dict(zip(("radiated", "reflected", "dissipated"), shares, strict=True))


class Stem(MiLAC):
    title = "Stem MiLAC"
    settings_type: ClassVar[type[Settings]] = StemSettings

    def graph_options(self) -> dict[str, Any]:
        return {
            "stem_antennas": self.settings.stem_antennas,
            "centre_size": self.settings.centre_size,
        }

    def dense_ports(self) -> int:
        return int(self.settings.centre_size or 0)


class FullyConnected(MiLAC):
    title = "Fully-connected MiLAC"
    settings_type = MiLACSettings

    def graph_options(self) -> dict[str, Any]:
        return {"architecture": "fully"}

    def dense_ports(self) -> int:
        return self._most_ports
