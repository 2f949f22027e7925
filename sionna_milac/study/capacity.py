"""The capacity of a chunk's channels, with the power water-filled over streams and subcarriers.

An SVD on every subcarrier of a large array would take most of a study's time, so the capacity is
estimated from a comb of subcarriers at a random offset. Water-filling over a comb is biased low,
and a randomised multilevel estimator removes that bias. Level ``l`` has ``2**l`` times the
subcarriers of level 0, up to the whole band. The top level ``L`` is geometric, with
``P(L >= l) = 3**-l``, and the estimate is::

    C_0 + sum(3**l * (C_l - mean of C_(l-1) on the two halves of comb l) for l in 1..L)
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

_LEVEL_PROBABILITY = 1 / 3  # of drawing the next level too
# Level 0 has as many subcarriers as this many multiplications allow, and at least the minimum.
_MAX_MULTIPLICATIONS, _MIN_SUBCARRIERS = 2**20, 2


class _Comb(NamedTuple):
    gains: np.ndarray  # [subcarrier, stream], with zeros off the comb
    offset: int
    top_level: int


class Capacity:
    """At each of these noise powers. Results have their axis first."""

    def __init__(self, truth: Estimate, draws: Draws, link: LinkSettings, nos: list[float]) -> None:
        self._truth, self._draws, self._nos = truth, draws, nos
        self._num_streams, self._convention = link.num_streams, link.convention
        self._subcarriers, *antennas = truth.channel.shape
        count = max(_MIN_SUBCARRIERS, _MAX_MULTIPLICATIONS // (min(antennas) ** 2 * max(antennas)))
        self._stride = 2 ** (max(self._subcarriers // count, 1).bit_length() - 1)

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
        capacity = [self._multilevel_estimate(comb) for comb in self._combs]
        counts = [len(self._comb_indices(comb.offset, comb.top_level)) for comb in self._combs]
        return np.stack(capacity, 1), np.array(counts) / self._subcarriers

    def _multilevel_estimate(self, comb: _Comb) -> np.ndarray:
        def on(offset: int, level: int) -> np.ndarray:
            return self._of(comb.gains[None, self._comb_indices(offset, level)])[:, 0]

        estimate = on(comb.offset, 0)
        for level in range(1, comb.top_level + 1):
            halves = (on(comb.offset + k * (self._stride >> level), level - 1) for k in (0, 1))
            estimate += (on(comb.offset, level) - sum(halves) / 2) / _LEVEL_PROBABILITY**level
        return estimate

    @lazy
    def _combs(self) -> list[_Comb]:
        combs, max_level = [], self._stride.bit_length() - 1
        for index, (u_offset, u_level) in enumerate(self._draws.comb_uniforms()):
            offset = int(u_offset * self._stride)
            top_level = min(max_level, int(np.log1p(-u_level) / np.log(_LEVEL_PROBABILITY)))
            indices = self._comb_indices(offset, top_level)
            channel = self._truth.channel.part(index, index + 1).at(indices)
            gains = np.zeros((self._subcarriers, self._num_streams))
            gains[indices] = subcarrier_beams(channel, self._num_streams).gains[0]
            combs.append(_Comb(gains, offset, top_level))
        return combs

    def _comb_indices(self, offset: int, level: int) -> range:
        stride = self._stride >> level
        return range(offset % stride, self._subcarriers, stride)

    def _of(self, gains: np.ndarray) -> np.ndarray:
        """For ``[channel, subcarrier, stream]``."""
        nos = np.reshape(self._nos, (-1, 1, 1))
        return np.asarray(band_capacity(full_power_snr(gains, nos, self._convention)))
