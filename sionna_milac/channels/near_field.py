"""Line of sight with spherical waves between two parallel arrays."""

import math
from typing import Any

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import phasor, scale_by
from sionna_milac.channels.source import Draw, NumpyRandom, Random, Source, dense_draw
from sionna_milac.channels.statistical import line_of_sight_coupling, with_polarizations


class NearField(Source):
    """The receiver's distance and azimuth are uniform. Amplitudes follow Friis' formula."""

    def draw(self, random: Random, batch_size: Any) -> Draw:
        length, amplitude = self._paths(
            random, batch_size, self.rx.positions(), self.tx.positions()
        )
        xp = namespace(length)
        offsets = self.frequencies if self.settings.squints else np.zeros(1)
        ratio = xp.asarray(1 + offsets / self.settings.carrier_frequency, like=length)
        ratio = ratio[:, None, None]
        h = scale_by(
            phasor(-2 * math.pi * length[:, :, None] * ratio), amplitude[:, :, None] / ratio
        )
        return dense_draw(with_polarizations(h, line_of_sight_coupling(self.rx, self.tx)))

    def mean_gain(self) -> float:
        # A dozen positions across each aperture stand for all of them.
        rx, tx = (panel.positions() for panel in (self.rx, self.tx))
        rx, tx = (p[:, (np.arange(13) * 2 + 1) * p.shape[1] // 26] for p in (rx, tx))
        amplitude = self._paths(NumpyRandom(0), 10_000, rx, tx)[1]
        return float(np.mean(amplitude**2) * np.mean(line_of_sight_coupling(self.rx, self.tx) ** 2))

    def _paths(
        self, random: Random, batch_size: Any, rx: np.ndarray, tx: np.ndarray
    ) -> tuple[Array, Array]:
        """Length in wavelengths and amplitude between all positions, ``[batch, time, rx, tx]``."""
        turns = random.uniform((3, batch_size, 1))
        xp = namespace(turns)
        nearest, farthest = self.settings.distance
        distance = (nearest + (farthest - nearest) * turns[0]) / self.wavelength
        azimuth = (2 * turns[1] - 1) * math.radians(self.settings.max_angle_deg)
        heading, moved = 2 * math.pi * turns[2], xp.asarray(self.travel * self.times, like=turns)
        # The receiver is rotated to face the transmitter, which mirrors its y axis.
        x = (distance * xp.cos(azimuth) + moved * xp.cos(heading))[..., None, None]
        y = (distance * xp.sin(azimuth) + moved * xp.sin(heading))[..., None, None]
        y = y - xp.asarray(rx[0][:, None] + tx[0], like=turns)
        z = xp.asarray(rx[1][:, None] - tx[1], like=turns)
        level = xp.sqrt(x**2 + y**2)
        length = xp.sqrt(level**2 + z**2)
        # The element pattern is symmetric, so both ends see the same angles.
        angles = xp.arctan2(level, z + 0 * level), xp.arctan2(y, x + 0 * y)
        return length, self.rx.amplitude(*angles) * self.tx.amplitude(*angles) / (
            4 * math.pi * length
        )
