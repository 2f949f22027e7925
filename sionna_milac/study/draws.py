"""The channels, bits and noise of one chunk.

They depend only on the seed and the chunk's index, so counts are the same however the work is
split, ordered or resumed. Stored counts rest on that: the streams below keep their numbers.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sionna_milac.channels.from_file import FileSource
from sionna_milac.channels.models import Channels, make_source, prepare
from sionna_milac.channels.source import NumpyRandom, Source
from sionna_milac.signals import detection, qam
from sionna_milac.study import coding
from sionna_milac.study.settings import Case, Scheme

_CHANNEL, _ESTIMATE, _TOLERANCE, _BITS, _NOISE, _THERMAL = range(6)
_PILOTS, _PILOT_NOISE, _PILOT_THERMAL = range(6, 9)


@dataclass(frozen=True)
class Point:
    scheme: Scheme
    snr_db: float
    skip: int  # channels at the start of the chunk that are counted already


@dataclass(frozen=True)
class Job:
    case: Case
    file_sha256: str | None
    scale: float
    seed: int
    index: int
    size: int  # channels drawn
    used: int  # the first of them, which are simulated
    samples: np.ndarray | None  # where they are in a file
    points: tuple[Point, ...]


@lru_cache(maxsize=1)
def source_of(case: Case, file_sha256: str | None) -> Source:
    """The case's channel model. The hash keeps a changed file from being served from the cache."""
    return make_source(case.channel, *case.antennas, case.frequencies)


class Draws:
    def __init__(self, job: Job) -> None:
        self._job, self._case = job, job.case
        self._streams = job.case.link.num_streams

    @cached_property
    def channels(self) -> Channels:
        job = self._job
        source = source_of(job.case, job.file_sha256)
        if isinstance(source, FileSource):
            assert job.samples is not None
            draw = source.read(job.samples)
        else:
            draw = source.draw(self._random(_CHANNEL), job.size)
        return prepare(draw, job.case.channel, job.scale, self._random(_ESTIMATE)).first(job.used)

    def tolerances(self, count: int) -> np.ndarray:
        """Each channel meets a newly built device."""
        return self._random(_TOLERANCE).normal((self._job.used, 1, count))

    @cached_property
    def noise(self) -> np.ndarray:
        return self._gaussian(_NOISE, self._case.grid[1], self._case.antennas[1])

    @cached_property
    def thermal(self) -> np.ndarray:
        return self._gaussian(_THERMAL, self._case.grid[1], self._streams)

    @cached_property
    def pilots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pilot symbols, and the antenna and thermal noise that come with them."""
        case, points = self._case, qam.constellation(self._case.bits_per_symbol)
        count = detection.num_pilots(case.grid[0])
        choice = self._random(_PILOTS).uniform((self._job.used, case.grid[0], count, self._streams))
        return (
            points[(choice * len(points)).astype(int)],
            self._gaussian(_PILOT_NOISE, count, case.antennas[1]),
            self._gaussian(_PILOT_THERMAL, count, self._streams),
        )

    @cached_property
    def bits(self) -> np.ndarray:
        """Information bits, ``[channel, stream, block, bit]``."""
        return (
            self._random(_BITS).uniform((self._job.used, self._streams, *self._case.blocks[:2]))
            < 0.5
        )

    @cached_property
    def sent_signs(self) -> np.ndarray:
        """+1 for each 0 sent and -1 for each 1, ``[channel, subcarrier, symbol, stream, bit]``."""
        coded = coding.encode(self._case, self.bits) if self._case.code else self.bits
        coded = coded.reshape(*coded.shape[:2], *self._case.grid, -1)
        return np.ascontiguousarray(1.0 - 2.0 * coded.transpose(0, 2, 3, 1, 4))

    @cached_property
    def indices(self) -> np.ndarray:
        """Which point of the constellation each symbol is."""
        return np.asarray(
            (self.sent_signs < 0) @ (1 << np.arange(self._case.bits_per_symbol)[::-1])
        )

    def as_blocks(self, llrs: np.ndarray) -> np.ndarray:
        return llrs.transpose(0, 3, 1, 2, 4).reshape(*self.bits.shape[:3], -1)

    def _random(self, purpose: int) -> NumpyRandom:
        return NumpyRandom(
            np.random.SeedSequence(self._job.seed, spawn_key=(self._job.index, purpose))
        )

    def _gaussian(self, purpose: int, symbols: int, width: int) -> np.ndarray:
        return self._random(purpose).complex_normal(
            (self._job.used, self._case.grid[0], symbols, width)
        )
