"""The capacity of a chunk's channels, with the power water-filled over streams and subcarriers.

Decomposing every subcarrier of a large array would take most of a study's time, so a comb of them
stands for the band. Water-filling over a comb falls short on average. The comb is therefore made
twice as dense with some chance, again and again up to the whole band, and what each doubling adds
is divided by its chance. The estimate then has the band's capacity as its mean.
"""

from typing import NamedTuple

import numpy as np

from sionna_milac.beamforming.beams import subcarrier_beams
from sionna_milac.beamforming.csi import Estimate
from sionna_milac.beamforming.power import full_power_snr
from sionna_milac.beamforming.rates import band_capacity
from sionna_milac.link.settings import LinkSettings
from sionna_milac.study.draws import Draws
from sionna_milac.support.lazy import lazy

_DOUBLING = 1 / 3  # its chance
# A comb has as many subcarriers as take this many multiplications, and at least the fewest.
_EFFORT, _FEWEST = 2**20, 2


class _Comb(NamedTuple):
    gains: np.ndarray  # [subcarrier, stream], with zeros where there are no teeth
    offset: int
    doublings: int


class Capacity:
    """At each of these noise powers. Results have their axis first."""

    def __init__(self, truth: Estimate, draws: Draws, link: LinkSettings, nos: list[float]) -> None:
        self._truth, self._draws, self._nos = truth, draws, nos
        self._num_streams, self._convention = link.num_streams, link.convention
        self._subcarriers, *antennas = truth.channel.shape
        teeth = max(_FEWEST, _EFFORT // (min(antennas) ** 2 * max(antennas)))
        self._stride = 2 ** (max(self._subcarriers // teeth, 1).bit_length() - 1)

    def statistics(self, no: float, exact: bool) -> dict[str, np.ndarray]:
        """The capacity, and the share of the subcarriers that it was found from."""
        capacity, share = self._exact if exact or self._stride == 1 else self._estimated
        return {"capacity": capacity[self._nos.index(no)], "capacity_sampled": share}

    @lazy
    def _exact(self) -> tuple[np.ndarray, np.ndarray]:
        capacity = self._of(self._truth.beams(per_subcarrier=True).gains)
        return capacity, np.ones_like(capacity[0])

    @lazy
    def _estimated(self) -> tuple[np.ndarray, np.ndarray]:
        capacity = [self._from_comb(comb) for comb in self._combs]
        teeth = [len(self._teeth(comb.offset, comb.doublings)) for comb in self._combs]
        return np.stack(capacity, 1), np.array(teeth) / self._subcarriers

    def _from_comb(self, comb: _Comb) -> np.ndarray:
        def on(offset: int, doublings: int) -> np.ndarray:
            return self._of(comb.gains[None, self._teeth(offset, doublings)])[:, 0]

        estimate = on(comb.offset, 0)
        for level in range(1, comb.doublings + 1):
            halves = (on(comb.offset + k * (self._stride >> level), level - 1) for k in (0, 1))
            estimate += (on(comb.offset, level) - sum(halves) / 2) / _DOUBLING**level
        return estimate

    @lazy
    def _combs(self) -> list[_Comb]:
        combs, most = [], self._stride.bit_length() - 1
        for index, (place, luck) in enumerate(self._draws.comb_choices()):
            offset = int(place * self._stride)
            doublings = min(most, int(np.log1p(-luck) / np.log(_DOUBLING)))
            teeth = self._teeth(offset, doublings)
            channel = self._truth.channel.part(index, index + 1).at(teeth)
            gains = np.zeros((self._subcarriers, self._num_streams))
            gains[teeth] = subcarrier_beams(channel, self._num_streams).gains[0]
            combs.append(_Comb(gains, offset, doublings))
        return combs

    def _teeth(self, offset: int, doublings: int) -> range:
        stride = self._stride >> doublings
        return range(offset % stride, self._subcarriers, stride)

    def _of(self, gains: np.ndarray) -> np.ndarray:
        """For ``[channel, subcarrier, stream]``."""
        nos = np.reshape(self._nos, (-1, 1, 1))
        return np.asarray(band_capacity(full_power_snr(gains, nos, self._convention)))
