"""One chunk of channels, for all the schemes and SNRs that need it.

Work is done in stages, each shared by all the points below it::

    Chunk           channels, bits, noise, and the channels' beams
      TunedPoints   one tuning of a beamformer, and the noise that it collects
        arriving    one scheme's noiseless signal
          point     one SNR

Sharing changes no number, so a point's counts do not depend on which others come with it.
"""

from typing import NamedTuple

import numpy as np

from sionna_milac.beamforming.csi import CSI, Estimate
from sionna_milac.beamforming.kinds.base import Beamformer, Tuning
from sionna_milac.beamforming.kinds.setup import Setup
from sionna_milac.channels.coupling import has_supergain
from sionna_milac.channels.models import Channels
from sionna_milac.link import chain, modes
from sionna_milac.link.scheme import Scheme
from sionna_milac.link.tuned import OperatingPoint, channel_at_ports, csi_of, operating_point
from sionna_milac.network.antennas import UNCOUPLED
from sionna_milac.study import counting
from sionna_milac.study.capacity import Capacity
from sionna_milac.study.draws import Draws, Job, Point
from sionna_milac.study.noise import CollectedNoise
from sionna_milac.study.numpy_blocks import NumpyBlocks
from sionna_milac.study.tally import Tally, by_round
from sionna_milac.training.trainer import Trainer


class _Member(NamedTuple):
    place: int  # among the job's points
    point: Point
    mode: int  # among its scheme's
    beamformer: Beamformer


class _Measured(NamedTuple):
    values: dict[str, np.ndarray]  # each statistic, for each channel
    predicted_loss: np.ndarray


def simulate(job: Job) -> list[Tally]:
    chunk = Chunk(job)
    by_mode: list[dict[int, _Measured]] = [{} for _ in job.points]
    for members in _sharing_a_tuning(job):
        member = members[0]
        try:
            tuned = TunedPoints(chunk, member.beamformer, *chunk.tuning(member))
            for member in members:
                measured = tuned.measure(member.beamformer, member.point.no)
                by_mode[member.place][member.mode] = measured
        except (ValueError, FloatingPointError) as error:
            kind = ValueError if isinstance(error, ValueError) else FloatingPointError
            raise kind(f"In scheme {member.point.label!r}: {error}") from error

    tallies = []
    for point, measured_modes in zip(job.points, by_mode, strict=True):
        values = _of_best_mode([measured_modes[mode] for mode in sorted(measured_modes)])
        unseen = {name: value[point.skip :] for name, value in values.items()}
        tallies.append(Tally.of(by_round(unseen, job.matrices)))
    return tallies


def _of_best_mode(measured: list[_Measured]) -> dict[str, np.ndarray]:
    """The statistics that every mode has, each from the channel's best mode."""
    if len(measured) == 1:
        return measured[0].values
    losses = [mode.predicted_loss for mode in measured]
    return {
        name: modes.of_best_mode(losses, [mode.values[name] for mode in measured])
        for name in measured[0].values
        if all(name in mode.values for mode in measured)
    }


def _sharing_a_tuning(job: Job) -> list[list[_Member]]:
    groups: list[list[_Member]] = []
    modes_of_scheme = [job.case.beamformer(scheme).modes for scheme in job.schemes]
    members = (
        _Member(index, point, mode, beamformer)
        for index, point in enumerate(job.points)
        for mode, beamformer in enumerate(modes_of_scheme[point.scheme])
    )
    for member in members:
        for group in groups:
            first = group[0]
            same_snr = member.point.snr_db == first.point.snr_db
            same_snr = same_snr or not first.beamformer.follows_the_snr
            same_kind = member.beamformer is first.beamformer
            # A trained scheme's CSI is its own, and differs at each SNR.
            if member.beamformer.setup.is_trained or first.beamformer.setup.is_trained:
                continue
            if same_snr and (same_kind or member.beamformer.tunes_like(first.beamformer)):
                group.append(member)
                break
        else:
            groups.append([member])
    return groups


class Chunk:
    def __init__(self, job: Job, keeps_circuits: bool = False) -> None:
        self.case, self.draws, self.size = job.case, Draws(job), job.used
        self._keeps_circuits, link = keeps_circuits, job.case.link
        channels = self.draws.channels
        self._setup = job.case.beamformer(job.schemes[0]).setup
        self._views = {"delivered": self._view_of(channels)}
        truth = self._views["delivered"][1].tx
        if truth.channel is not channels.true:
            truth = Estimate(channels.true, link.num_streams, cache={})
        nos = sorted({point.no for point in job.points})
        self.capacity = Capacity(truth, self.draws, link, nos)
        self._schemes = job.schemes
        self._trained: tuple[int, Trainer, list[Tuning]] | None = None
        self.statistics = {}
        if (coupling := job.case.coupling()) != UNCOUPLED:
            self.statistics["invents_gain"] = has_supergain(channels.true, coupling)

    def tuning(self, member: _Member) -> tuple[Tuning, Trainer | None]:
        """For one mode of one point. A point's modes come in turn, and are trained together."""
        scheme, no = self._schemes[member.point.scheme], np.asarray(member.point.no)
        if scheme.training is None:
            return member.beamformer.tune(self.view(member.beamformer.setup)[1], no), None
        if self._trained is None or self._trained[0] != member.place:
            self._trained = member.place, *self.trained(scheme, no)
        _, trainer, tunings = self._trained
        return tunings[member.mode], trainer

    def trained(self, scheme: Scheme, no: np.ndarray) -> tuple[Trainer, list[Tuning]]:
        assert scheme.training is not None
        beamformer = self.case.beamformer(scheme)
        channels, csi = self.view(beamformer.setup)
        trainer = Trainer(beamformer, scheme.training, channels, csi, no, self.draws.training_noise)
        return trainer, [trainer.tune(mode, index) for index, mode in enumerate(beamformer.modes)]

    def view(self, setup: Setup) -> tuple[Channels, CSI]:
        """The channels and the CSI. Only schemes that match otherwise have their own."""
        if setup.signal not in self._views:
            self._views[setup.signal] = self._view_of(channel_at_ports(self.draws.channels, setup))
        return self._views[setup.signal]

    def _view_of(self, channels: Channels) -> tuple[Channels, CSI]:
        csi = csi_of(channels, self._setup, self.draws.tolerances, self._keeps_circuits)
        return channels, csi


class TunedPoints:
    def __init__(
        self, chunk: Chunk, beamformer: Beamformer, tuning: Tuning, trainer: Trainer | None
    ) -> None:
        self._channel, self._trainer = chunk.view(beamformer.setup)[0].true, trainer
        self._chunk, self._tuning, self._true = chunk, tuning, tuning.on(self._channel)
        self._noise = CollectedNoise(tuning, chunk.draws)
        self._is_diagonal = beamformer.is_diagonal(tuning)
        self._power_shares = beamformer.power_shares(tuning)
        self._statistics = {
            name: np.broadcast_to(value, chunk.size)
            for name, value in beamformer.statistics(tuning).items()
        }
        self._statistics["lacks_rank"] = tuning.lacks_rank(beamformer.setup).any(1)
        # Only the latest scheme's signal is kept, since it can be large.
        self._sender: Beamformer | None = None
        self._arriving = np.empty(0)
        self._pilots: np.ndarray | None = None

    def measure(self, beamformer: Beamformer, no: float) -> _Measured:
        chunk = self._chunk
        link = operating_point(self._tuning, self._true, np.asarray(no), beamformer.setup)
        detected = self._run_chain(beamformer, link, no)
        overhead = self._trainer.overhead if self._trainer else 0.0
        values = counting.statistics(
            chunk.case, chunk.draws, link, detected, self._is_diagonal, overhead
        )
        if overhead:
            values["overhead_symbols"] = np.full(chunk.size, overhead)
        values |= chunk.capacity.statistics(no, exact=beamformer.decomposes_each_subcarrier)
        for name, share in self._power_shares.items():
            values[name] = (share * link.design.power).sum(-1).mean(1)
        loss = modes.predicted_loss(link, detected.streams)
        return _Measured(values | self._statistics | chunk.statistics, loss)

    def _run_chain(self, beamformer: Beamformer, link: OperatingPoint, no: float) -> chain.Detected:
        draws, blocks = self._chunk.draws, NumpyBlocks(link, self._channel, self._noise, no)
        if beamformer is not self._sender or link.setup.power != "equal":
            symbols, self._pilots = draws.symbols, None
            if count := chain.num_pilots(link, self._trainer):
                pilots = draws.all_vectors if link.setup.ml_detection else draws.pilots(count)
                self._pilots = pilots.astype(_precision(link))
                symbols = np.concatenate([self._pilots, symbols], 2, dtype=self._pilots.dtype)
            self._sender, self._arriving = beamformer, chain.transmit(blocks, link, symbols)
        return chain.receive(blocks, link, self._arriving, self._pilots)


def _precision(link: OperatingPoint) -> type:
    """Single precision is twice as quick, and its rounding is far below a converter's own."""
    bits = link.setup.dac_bits, link.setup.adc_bits
    return np.complex64 if any(size <= 12 for size in bits if size) else np.complex128
