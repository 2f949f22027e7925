"""What the ends know of a batch of channels, decomposed once for all the schemes that ask."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar, cast

from sionna_milac.backend import Array
from sionna_milac.beamforming.band import Band, band_beams
from sionna_milac.beamforming.beams import Beams, subcarrier_beams
from sionna_milac.beamforming.conditioning import with_best_phases
from sionna_milac.channels.response import Response
from sionna_milac.network.antennas import UNCOUPLED, Coupling
from sionna_milac.network.topology import Topology

_Found = TypeVar("_Found")


class Estimate:
    """One copy of the channel, and its beams."""

    def __init__(self, channel: Response, num_streams: int) -> None:
        self.channel, self._num_streams = channel, num_streams
        self._found: dict[Hashable, Any] = {}

    @property
    def h(self) -> Array:
        """``[batch, subcarrier, rx, tx]``. A channel of rays forms it when it is first asked."""
        return self.channel.h

    @property
    def is_selective(self) -> bool:
        """Whether it has a matrix for each subcarrier, and not one for all."""
        return self.channel.shape[0] > 1

    def remembered(self, key: Hashable, find: Callable[[], _Found]) -> _Found:
        """What ``find`` derives from this channel, found once for all schemes and SNRs."""
        if key not in self._found:
            self._found[key] = find()
        return cast(_Found, self._found[key])

    def per_subcarrier(self, count: int | None = None) -> "Decomposition":
        """``count`` beams, by default one for each stream."""
        count = count or self._num_streams
        return self.remembered(
            ("subcarriers", count), lambda: Decomposition(subcarrier_beams(self.channel, count))
        )

    def for_the_band(self, count: int | None = None) -> "Decomposition":
        if not self.is_selective:
            return self.per_subcarrier(count)
        band, count = Band(self.channel), count or self._num_streams
        return self.remembered(
            ("band", count), lambda: Decomposition(band_beams(band, count, self._num_streams))
        )


class Decomposition:
    """Beams as they come, and with the phases that suit each wiring."""

    def __init__(self, beams: Beams) -> None:
        self.beams = beams
        self._by_wiring: dict[tuple[tuple[Topology, ...], Coupling], Beams] = {}

    def phased(
        self, phases: str, stems: tuple[Topology, ...], coupling: Coupling = UNCOUPLED
    ) -> Beams:
        if phases == "continuous":
            return self.beams
        if (stems, coupling) not in self._by_wiring:
            self._by_wiring[stems, coupling] = with_best_phases(self.beams, stems, coupling)
        return self._by_wiring[stems, coupling]


class Knowledge(NamedTuple):
    tx: Estimate
    rx: Estimate  # the same object where the ends share their estimate
    draw_errors: Callable[[int], Array]  # standard normal [batch, 1, count], for tolerances
    keeps_circuits: bool = True  # false where only what the circuits do is of interest
