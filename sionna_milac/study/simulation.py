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

from sionna_milac.beamforming.design import lacks_rank
from sionna_milac.beamforming.kinds.base import Beamformer
from sionna_milac.beamforming.knowledge import Estimate
from sionna_milac.beamforming.power import full_power_snr
from sionna_milac.beamforming.rates import water_filled_rate
from sionna_milac.link import chain
from sionna_milac.link.tuned import Operation, TunedLink, knowledge_of
from sionna_milac.study import counting
from sionna_milac.study.draws import Draws, Job, Point
from sionna_milac.study.numpy_blocks import CollectedNoise, NumpyBlocks
from sionna_milac.study.tally import Tally
from sionna_milac.support.lazy import lazy


class _Member(NamedTuple):
    place: int  # among the job's points
    point: Point
    beamformer: Beamformer


def simulate(job: Job) -> list[Tally]:
    chunk, tallies = Chunk(job), {}
    for members in _sharing_a_tuning(job):
        member = members[0]
        try:
            tuned = TunedPoints(chunk, member.beamformer, member.point.no)
            for member in members:
                values = tuned.measure(member.beamformer, member.point.no)
                unseen = {name: value[member.point.skip :] for name, value in values.items()}
                tallies[member.place] = Tally.of(unseen)
        except (ValueError, FloatingPointError) as error:
            kind = ValueError if isinstance(error, ValueError) else FloatingPointError
            raise kind(f"In scheme {member.point.label!r}: {error}") from error
    return [tallies[index] for index in range(len(job.points))]


def _sharing_a_tuning(job: Job) -> list[list[_Member]]:
    groups: list[list[_Member]] = []
    beamformers = [job.case.beamformer(scheme) for scheme in job.schemes]
    for index, point in enumerate(job.points):
        member = _Member(index, point, beamformers[point.scheme])
        for group in groups:
            first = group[0]
            same_snr = point.snr_db == first.point.snr_db or not first.beamformer.follows_the_snr
            same_kind = member.beamformer is first.beamformer
            if same_snr and (same_kind or member.beamformer.tunes_like(first.beamformer)):
                group.append(member)
                break
        else:
            groups.append([member])
    return groups


class Chunk:
    def __init__(self, job: Job) -> None:
        self.case, self.draws = job.case, Draws(job)
        self.h, streams = self.draws.channels.h, job.case.link.num_streams
        self.knowledge = knowledge_of(self.draws.channels, streams, self.draws.tolerances)
        self._capacity_by_noise: dict[float, np.ndarray] = {}

    def capacity(self, no: float) -> np.ndarray:
        if no not in self._capacity_by_noise:
            snr = full_power_snr(self._true_gains, np.asarray(no), self.case.link.convention)
            self._capacity_by_noise[no] = water_filled_rate(snr).mean(1)
        return self._capacity_by_noise[no]

    @lazy
    def _true_gains(self) -> np.ndarray:
        truth = self.knowledge.tx
        if truth.h is not self.h:
            truth = Estimate(self.h, self.case.link.num_streams)
        return np.asarray(truth.per_subcarrier.beams.gains)


class TunedPoints:
    def __init__(self, chunk: Chunk, beamformer: Beamformer, no: float) -> None:
        tuning = beamformer.tune(chunk.knowledge, np.asarray(no))
        self._chunk, self._link = chunk, TunedLink(tuning, chunk.h)
        self._noise = CollectedNoise(self._link, chunk.draws)
        self._power_shares = beamformer.power_shares(tuning)
        self._statistics = {
            name: np.broadcast_to(value, len(chunk.h))
            for name, value in beamformer.statistics(tuning).items()
        }
        self._statistics["lacks_rank"] = lacks_rank(tuning.design.beams).any(1)
        # Only the latest scheme's signal is kept, since it can be large.
        self._sender: Beamformer | None = None
        self._arriving = np.empty(0)

    def measure(self, beamformer: Beamformer, no: float) -> dict[str, np.ndarray]:
        """Each statistic, for each channel."""
        chunk, link = self._chunk, self._link.at(np.asarray(no), beamformer.setup)
        detected = self._run_chain(beamformer, link, no)
        values = counting.statistics(chunk.case, chunk.draws, beamformer, link, detected)
        values["capacity"] = chunk.capacity(no)
        for name, share in self._power_shares.items():
            values[name] = (share * link.design.power).sum(-1).mean(1)
        return values | self._statistics

    def _run_chain(self, beamformer: Beamformer, link: Operation, no: float) -> chain.Detected:
        draws, blocks = self._chunk.draws, NumpyBlocks(link, self._chunk.h, self._noise, no)
        pilots = draws.pilots if link.needs_pilots else None
        if beamformer is not self._sender or link.setup.power != "equal":
            symbols = (
                draws.symbols if pilots is None else np.concatenate([pilots, draws.symbols], 2)
            )
            self._sender, self._arriving = beamformer, chain.transmit(blocks, link, symbols)
        return chain.receive(blocks, link, self._arriving, pilots)
