"""Rayleigh and Rician fading, with Kronecker correlation."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import phasor
from sionna_milac.channels.arrays import Panel
from sionna_milac.channels.plane_waves import PlaneWaves, Waves
from sionna_milac.channels.response import Dense
from sionna_milac.channels.source import Draw, Random, Source, dense_draw


def exponential_correlation(coefficient: float, size: int) -> np.ndarray:
    index = np.arange(size)
    return np.asarray(coefficient ** np.abs(index[:, None] - index))


def line_of_sight_coupling(rx: Panel, tx: Panel) -> np.ndarray:
    """Field between each pair of polarisations of facing arrays, ``[rx, tx]``."""
    coupling = rx.polarizations() @ np.diag([1.0, -1.0]) @ tx.polarizations().T
    return np.asarray(coupling.round(15))


def with_polarizations(h: Array, coupling: np.ndarray) -> Array:
    """The channel between positions, repeated for each pair of polarisations."""
    xp = namespace(h)
    rows = [xp.concatenate([h * factor for factor in row], -1) for row in coupling.tolist()]
    return xp.concatenate(rows, -2)


class Rayleigh(Source):
    """Frequency-flat fading, with the time correlation of Jakes' model."""

    def draw(self, random: Random, batch_size: Any) -> Draw:
        return dense_draw(self._scattered(random, batch_size))

    def held_entries(self) -> int:
        return self.num_tx_ant * self.num_rx_ant

    def _scattered(self, random: Random, batch_size: Any) -> Array:
        shape = (batch_size, 1, 1, self.num_rx_ant, self.num_tx_ant)
        h = random.complex_normal(shape)
        xp = namespace(h)
        if self.travel:
            from scipy.special import j0

            kept = float(j0(2 * math.pi * self.travel))
            later = kept * h + math.sqrt(1 - kept**2) * random.complex_normal(shape)
            h = xp.concatenate([h, later], 1)
        if self.settings.rx_correlation or self.settings.tx_correlation:
            rx, tx = (xp.asarray(root, "complex128", h) for root in self._roots)
            h = rx @ h @ xp.swap(tx)
        return self.arrays.scattered(Dense(h)).h

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return [
            np.linalg.cholesky(
                exponential_correlation(self.settings.rx_correlation, self.num_rx_ant)
            ),
            np.linalg.cholesky(
                exponential_correlation(self.settings.tx_correlation, self.num_tx_ant)
            ),
        ]


class Rician(PlaneWaves, Rayleigh):
    """Rayleigh fading plus one plane wave, from a random azimuth at each end."""

    num_rays = 1

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if "38.901" in (self.tx.pattern, self.rx.pattern):
            raise ValueError('The Rician model has no element pattern: use "omni", or CDL-D or -E.')

    def draw(self, random: Random, batch_size: Any) -> Draw:
        scattered = self._scattered(random, batch_size)
        xp, k = namespace(scattered), 10 ** (self.settings.k_factor_db / 10)
        turns = random.uniform((4, batch_size, 1))
        azimuths = (2 * turns[:2] - 1) * math.radians(self.settings.max_angle_deg)
        horizon = xp.zeros_like(turns[0]) + math.pi / 2

        coupling = line_of_sight_coupling(self.rx, self.tx).T
        coupling = coupling * math.sqrt(k / (k + 1) / np.mean(coupling**2))
        moved = xp.cos(2 * math.pi * turns[2]) * xp.asarray(self.travel * self.times, like=turns)
        phases = phasor(2 * math.pi * (turns[3] + moved))[..., None, None, None]
        gains = phases * xp.asarray(coupling[..., None], "complex128", turns)
        wave = Waves(gains, (horizon, azimuths[1]), (horizon, azimuths[0]), 0 * horizon)
        return [
            direct.scaled(1.0).plus(scattered[:, time] / math.sqrt(k + 1))
            for time, direct in enumerate(self.responses(wave))
        ]

    def held_entries(self) -> int:
        return self._pairs

    def peak_entries(self) -> int:
        return super().peak_entries() + 5 * self._pairs

    @property
    def _offsets(self) -> np.ndarray:
        return self.frequencies if self.settings.beam_squint else np.zeros(1)
