"""Models that are a sum of plane waves between two arrays."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import phasor
from sionna_milac.channels.arrays import Panel
from sionna_milac.channels.rays import Rays, is_thin
from sionna_milac.channels.response import Dense
from sionna_milac.channels.source import Draw, Source
from sionna_milac.support.interpolation import chebyshev_interpolation

RAYS_IN_A_CLUSTER = 20
# The error allowed in Chebyshev interpolation over frequency: the rounding of single precision.
_INTERPOLATION_ERROR = 1e-7


class Waves(NamedTuple):
    """The rays of a cluster lie side by side, and every cluster has as many."""

    gains: Array  # [batch, time, tx polarisation, rx polarisation, ray]
    departure: tuple[Array, Array]  # zenith and azimuth as the array sees them, [batch, ray]
    arrival: tuple[Array, Array]
    delays: Array  # [batch or 1, cluster], in seconds


class PlaneWaves(Source):
    num_rays: int
    """The most that the model's :class:`Waves` have, to plan the memory by."""

    def responses(self, waves: Waves) -> Draw:
        """The channel at each time: as rays, unless its matrices are the smaller form."""
        xp = namespace(waves.gains)
        nodes, node_weights = self._interpolation
        offsets = xp.asarray(self._offsets[:, None], like=waves.gains)
        delays = phasor(-2 * math.pi * offsets * xp.asarray(waves.delays, "float64")[:, None])
        delays, gains = (xp.asarray(x, "complex64") for x in (delays, waves.gains))
        if len(node_weights) == 1:
            # On one subcarrier a delay is only a phase shift, and all rays are one cluster.
            rays, clusters = int(gains.shape[-1]), int(delays.shape[-1])
            gains = xp.reshape_tail(gains, 1, (clusters, rays // clusters))
            gains = xp.reshape_tail(gains * delays[:, None, None, :, :, None], 2, (rays,))
            delays = xp.ones_like(delays[..., :1])

        ratios = (1 + nodes / self.settings.carrier_frequency).tolist()
        departures = _departures(_steering(self.tx, waves.departure, ratios), self.tx.dual)
        steering = _steering(self.rx, waves.arrival, ratios)
        channels = [
            Rays(_arrivals(steering, gains[:, time]), departures, delays, node_weights)
            for time in range(len(self.times))
        ]
        keeps_rays = self._keeps_rays and not xp.differentiable
        return [each if keeps_rays else Dense(each.h) for each in channels]

    def held_entries(self) -> int:
        return min(len(self._offsets) * self._pairs, max(self._entries_at_a_node, self._pairs))

    def working_entries(self) -> int:
        taps = self._clusters * self._pairs * (len(self._offsets) > 1)
        return len(self.times) * (2 * self.num_rays * (self.num_tx_ant + self.num_rx_ant) + taps)

    def peak_entries(self) -> int:
        rays = 3 * len(self.times) * self._ray_entries
        if not self._keeps_rays:
            return rays + 5 * len(self._offsets) * self._pairs
        # Matrices are formed for estimation errors, and for each cluster of a band.
        errors = 6 * self._pairs * self.settings.has_estimation_errors
        band = 3 * self._clusters * self._pairs * (len(self._offsets) > 1)
        return rays + errors + band

    @property
    def _pairs(self) -> int:
        return self.num_tx_ant * self.num_rx_ant

    @property
    def _clusters(self) -> int:
        return math.ceil(self.num_rays / RAYS_IN_A_CLUSTER)

    @property
    def _offsets(self) -> np.ndarray:
        """The frequencies at which the channel differs."""
        return self.frequencies

    @cached_property
    def _interpolation(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets at which the steering vectors are found, and their weights on the band."""
        if not self.settings.beam_squint:
            return np.zeros(1), np.ones((len(self._offsets), 1))
        from scipy.special import jv

        reach = sum(np.hypot(*panel.positions()).max() for panel in (self.tx, self.rx))
        turn = math.pi * reach * np.ptp(self._offsets) / self.settings.carrier_frequency
        # A wave's Chebyshev coefficients are Bessel functions of its largest phase shift.
        count = math.floor(turn) + 1
        while abs(jv(count, turn)) > _INTERPOLATION_ERROR:
            count += 1
        return chebyshev_interpolation(self._offsets, count)

    @property
    def _inner_size(self) -> int:
        return self.num_rays * len(self.tx.slants)

    @property
    def _entries_at_a_node(self) -> int:
        return self._inner_size * (self.num_tx_ant + self.num_rx_ant)

    @property
    def _ray_entries(self) -> int:
        return len(self._interpolation[0]) * self._entries_at_a_node

    @property
    def _keeps_rays(self) -> bool:
        if len(self._offsets) == 1:
            return is_thin(self._inner_size, self.num_rx_ant, self.num_tx_ant)
        return self._ray_entries < len(self._offsets) * self._pairs


def _arrivals(steering: Array, gains: Array) -> Array:
    """``[batch, node, ray, rx]``, with a ray for each transmit polarisation."""
    sent, heard = (range(size) for size in gains.shape[1:3])
    return _interleaved(
        [_joined([steering * gains[:, None, tx, rx, :, None] for rx in heard]) for tx in sent]
    )


def _departures(steering: Array, dual: bool) -> Array:
    """``[batch, node, ray, tx]``. Each ray leaves from the antennas of one polarisation."""
    if not dual:
        return steering
    silent = namespace(steering).zeros_like(steering)
    return _interleaved([_joined([steering, silent]), _joined([silent, steering])])


def _interleaved(parts: list[Array]) -> Array:
    """The parts' rays in turn, so that those of a cluster stay together."""
    if len(parts) == 1:
        return parts[0]
    xp, (rays, antennas) = namespace(parts[0]), parts[0].shape[-2:]
    return xp.reshape_tail(xp.stack(parts, -2), 3, (len(parts) * int(rays), int(antennas)))


def _steering(panel: Panel, angles: tuple[Array, Array], ratios: list[float]) -> Array:
    """``[batch, node, ray, position]``."""
    each = [panel.steering(*angles, ratio) for ratio in ratios]
    return each[0][:, None] if len(each) == 1 else namespace(each[0]).stack(each, 1)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts, -1)
