"""What the ends know of a batch of channels, decomposed once for all the schemes that ask."""

from collections.abc import Callable
from typing import NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.beamforming.beams import Beams, band_beams, factored_beams, singular_beams
from sionna_milac.beamforming.conditioning import with_best_phases
from sionna_milac.network.topology import Topology
from sionna_milac.support.lazy import lazy


class Estimate:
    """One copy of the channel, ``[batch, subcarrier, rx, tx]``, and its beams."""

    def __init__(
        self, h: Array, num_streams: int, factors: tuple[Array, Array] | None = None
    ) -> None:
        self.h, self._num_streams, self._factors = h, num_streams, factors

    @property
    def is_selective(self) -> bool:
        """Whether it has a matrix for each subcarrier, and not one for all."""
        return bool(self.h.shape[-3] > 1)

    @lazy
    def per_subcarrier(self) -> "Decomposition":
        if self._factors is not None and self._is_thin(self._factors[1].shape[-2]):
            return Decomposition(factored_beams(*self._factors, self._num_streams))
        return Decomposition(singular_beams(self.h, self._num_streams))

    @lazy
    def for_the_band(self) -> "Decomposition":
        if not self.is_selective:
            return self.per_subcarrier
        return Decomposition(band_beams(self.h, self._num_streams))

    def _is_thin(self, num_rays: int) -> bool:
        """The factors pay in NumPy, once they are clearly thinner than the channel."""
        in_numpy = not namespace(self.h).differentiable
        return bool(in_numpy and self._num_streams <= num_rays < 0.8 * min(self.h.shape[-2:]))


class Decomposition:
    """Beams as they come, and with the phases that suit each wiring."""

    def __init__(self, beams: Beams) -> None:
        self.beams = beams
        self._by_wiring: dict[tuple[Topology, ...], Beams] = {}

    def phased(self, phases: str, stems: tuple[Topology, ...]) -> Beams:
        if phases == "continuous":
            return self.beams
        if stems not in self._by_wiring:
            self._by_wiring[stems] = with_best_phases(self.beams, stems)
        return self._by_wiring[stems]


class Knowledge(NamedTuple):
    tx: Estimate
    rx: Estimate  # the same object where the ends share their estimate
    draw_errors: Callable[[int], Array]  # standard normal [batch, 1, count], for tolerances
