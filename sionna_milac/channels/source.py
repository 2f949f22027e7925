"""What every channel model provides."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from sionna_milac.backend import Array
from sionna_milac.channels.arrays import Panel
from sionna_milac.channels.settings import ChannelSettings

SPEED_OF_LIGHT = 299_792_458.0


class Random(Protocol):
    """Random arrays of one library. A model's channels are of the same library."""

    def uniform(self, shape: Any) -> Array: ...
    def normal(self, shape: Any) -> Array: ...
    def complex_normal(self, shape: Any) -> Array: ...


class NumpyRandom:
    def __init__(self, seed: Any) -> None:
        self.generator = np.random.default_rng(seed)

    def uniform(self, shape: Any) -> np.ndarray:
        return np.asarray(self.generator.random(shape))

    def normal(self, shape: Any) -> np.ndarray:
        return np.asarray(self.generator.standard_normal(shape))

    def complex_normal(self, shape: Any) -> np.ndarray:
        parts = self.normal((*shape, 2))
        parts *= 0.5**0.5
        return parts.view(complex)[..., 0]


class Draw(NamedTuple):
    # [batch, time, subcarrier, rx, tx]. A flat channel may have a single subcarrier.
    h: Array
    # Two thin matrices whose product is the channel at the first time, where the model has them.
    factors: tuple[Array, Array] | None = None


class Source:
    """A channel model for given arrays, at given offsets in hertz from the carrier."""

    is_portable = True
    """Whether a worker can make it anew. If not, its channels are drawn here and sent."""

    def __init__(
        self, settings: ChannelSettings, num_tx_ant: int, num_rx_ant: int, frequencies: np.ndarray
    ) -> None:
        self.settings, self.frequencies = settings, frequencies
        self.num_tx_ant, self.num_rx_ant = num_tx_ant, num_rx_ant
        self.tx = Panel.of(settings.tx_array or settings.array, num_tx_ant, "transmit")
        self.rx = Panel.of(settings.rx_array or settings.array, num_rx_ant, "receive")
        self.wavelength = SPEED_OF_LIGHT / settings.carrier_frequency
        # How far the user moves, in wavelengths, between the estimate and the transmission.
        self.travel = settings.speed * settings.delay / self.wavelength
        self.times = np.array([0.0, 1.0] if self.travel else [0.0])

    def draw(self, random: Random, batch_size: Any) -> Draw:
        raise NotImplementedError

    def mean_gain(self) -> float:
        """The expectation of ``|h|**2``, over the antennas and the model's draws."""
        return 1.0

    def working_entries(self) -> int:
        """Complex numbers held at once for each channel that is drawn, beside the channel."""
        return 0
