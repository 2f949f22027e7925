"""What every channel model provides."""

import math
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.channels.arrays import Panel
from sionna_milac.channels.coupling import CoupledArrays
from sionna_milac.channels.response import Dense, Response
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


Draw: TypeAlias = list[Response]
"""A batch of channels at each of a source's times."""


def dense_draw(h: Array) -> Draw:
    """From matrices ``[batch, time, subcarrier, rx, tx]``, with one subcarrier if they are flat."""
    return [Dense(h[:, time]) for time in range(h.shape[1])]


class Users(NamedTuple):
    """Of one antenna each, at one end of a link."""

    number: int
    uplink: bool

    @property
    def antenna_axis(self) -> int:
        """The base station's, in ``[..., rx, tx]``."""
        return -2 if self.uplink else -1

    def alone(self, num_tx_ant: int, num_rx_ant: int) -> tuple[int, int]:
        """These sizes with only one of them."""
        return (1, num_rx_ant) if self.uplink else (num_tx_ant, 1)

    def grouped(self, h: Array) -> Array:
        """``[batch * user, subcarrier, rx, tx]`` of single users, as one channel for each group."""
        xp = namespace(h)
        each = xp.reshape_head(h[..., 0] if self.uplink else h[..., 0, :], 1, (-1, self.number))
        return xp.transpose(each, (0, 2, 3, 1) if self.uplink else (0, 2, 1, 3))


class Source:
    """A channel model for given arrays, at given offsets in hertz from the carrier.

    ``in_use`` marks those offsets among the subcarriers of a band that has unused ones too. With
    ``users`` and one antenna at their end, each run of that many draws is one group.
    """

    is_portable = True
    """Whether a worker can make it anew. If not, its channels are drawn here and sent."""

    def __init__(
        self,
        settings: ChannelSettings,
        num_tx_ant: int,
        num_rx_ant: int,
        frequencies: np.ndarray,
        in_use: np.ndarray | None = None,
        users: Users | None = None,
    ) -> None:
        self.users = users
        self.in_use = np.ones(len(frequencies), bool) if in_use is None else in_use
        self.settings, self.frequencies = settings, frequencies
        self.num_tx_ant, self.num_rx_ant = num_tx_ant, num_rx_ant
        self.tx, self.rx = panels(settings, num_tx_ant, num_rx_ant, users)
        self.arrays = CoupledArrays(settings, self.tx, self.rx)
        self.wavelength = SPEED_OF_LIGHT / settings.carrier_frequency
        # How far the user moves, in wavelengths, between CSI acquisition and transmission.
        self.travel = settings.speed * settings.delay / self.wavelength
        self.times = np.array([0.0, 1.0] if self.travel else [0.0])

    def draw(self, random: Random, batch_size: Any) -> Draw:
        raise NotImplementedError

    def mean_gain(self) -> float:
        """The expectation of ``|h|**2``, over the antennas and the model's draws."""
        return 1.0

    def held_entries(self) -> int:
        """Complex numbers that each channel is kept as, squint aside. Chunks follow from it."""
        return len(self.frequencies) * self.num_tx_ant * self.num_rx_ant

    def peak_entries(self) -> int:
        """The most that each channel takes, while it is drawn and decomposed."""
        return 5 * self.held_entries() + self.working_entries()

    def working_entries(self) -> int:
        """Complex numbers held at once for each channel that is drawn, beside the channel."""
        return 0


def panels(
    settings: ChannelSettings, num_tx_ant: int, num_rx_ant: int, users: Users | None
) -> tuple[Panel, Panel]:
    """With ``users``, that of one of them at their end."""
    if users is not None:
        num_tx_ant, num_rx_ant = users.alone(num_tx_ant, num_rx_ant)
    return (
        Panel.of(settings.array_at("tx"), num_tx_ant, "transmit"),
        Panel.of(settings.array_at("rx"), num_rx_ant, "receive"),
    )


def squint_loss(
    settings: ChannelSettings, ends: tuple[Panel, Panel], frequencies: np.ndarray
) -> float:
    """The relative array gain that may be lost to beam squint, if the model omits it."""
    if "beam_squint" not in settings.applicable or settings.squints:
        return 0.0
    # To second order, for a wave at the widest angle, or else 60 degrees, from both broadsides.
    sine = math.sin(math.radians(settings.max_angle_deg))
    aperture = sum(panel.positions().var(1).max() for panel in ends)
    band = np.var(frequencies / settings.carrier_frequency)
    return float(1 - 1 / (1 + (2 * math.pi * sine) ** 2 * aperture * band))
