"""Between Sionna's OFDM tensors and ours.

Ours have the leading axes ``[batch, symbol, subcarrier]``. A signal in time is one long symbol,
``[batch, 1, sample]``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sionna_milac.backend import Array
from sionna_milac.backend.helpers import gather
from sionna_milac.beamforming.assembly import Design
from sionna_milac.beamforming.beams import Beams
from sionna_milac.beamforming.stages import with_each_matrix
from sionna_milac.layers.base import xp
from sionna_milac.network.circuit import Network
from sionna_milac.signals.ofdm import subcarrier_offsets

_H_AXES = "[batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]"


@dataclass(frozen=True)
class Grid:
    """The few numbers of a ``ResourceGrid`` that the layers need, and that they are saved with."""

    num_streams: int
    fft_size: int
    subcarrier_spacing: float
    effective_subcarriers: tuple[int, ...]
    pilot_symbols: tuple[int, ...] = ()  # the OFDM symbols that carry no data
    has_pilots: bool = False
    may_be_pusch: bool = True  # a grid that was saved without this does not say

    @classmethod
    def of(cls, grid: Any, streams: Any, ends: str) -> Self:
        """From Sionna's objects, or from a stored configuration."""
        if isinstance(grid, dict):
            stored: dict[str, Any] = {
                key: tuple(value) if isinstance(value, Sequence) else value
                for key, value in grid.items()
            }
            return cls(**stored)
        if not hasattr(grid, "fft_size") or not (hasattr(streams, "num_rx") or streams is None):
            raise ValueError(
                "The first two arguments are Sionna's ResourceGrid and StreamManagement."
            )
        ours = int(grid.num_tx), int(grid.num_streams_per_tx)
        if streams is not None:
            _check_layout(streams.num_tx, streams.num_rx, ends, "stream_management")
        _check_layout(ours[0], 1, ends, "resource_grid")
        if streams is not None and (streams.num_tx, streams.num_streams_per_tx) != ours:
            raise ValueError(
                f"resource_grid has {ours[0]} transmitter(s) of {ours[1]} streams, but "
                f"stream_management has {streams.num_tx} of {streams.num_streams_per_tx}."
            )
        used = tuple(int(index) for index in grid.effective_subcarrier_ind)
        reserved = xp.to_numpy(xp.asarray(grid.pilot_pattern.mask))
        pilots = tuple(np.flatnonzero(reserved.all((0, 1, 3))).tolist())
        spacing = float(grid.subcarrier_spacing)
        is_pusch = any(
            kind.__name__ == "PUSCHPilotPattern" for kind in type(grid.pilot_pattern).mro()
        )
        num_streams, has_pilots = ours[0] * ours[1], bool(reserved.any())
        return cls(num_streams, int(grid.fft_size), spacing, used, pilots, has_pilots, is_pusch)

    def channel(self, h: Array, ends: str) -> Array:
        """``[batch, symbol, subcarrier, rx, tx]``, with all users' antennas along one axis."""
        shape, sizes = tuple(h.shape), (self.fft_size, len(self.effective_subcarriers))
        if len(shape) != 7 or shape[6] not in sizes:
            raise ValueError(
                f"h must be {_H_AXES} with fft_size {sizes[0]}, or {sizes[1]} without the nulled "
                f"subcarriers, got {shape}. A signal in time also takes the frequency response, "
                "from Sionna's cir_to_ofdm_channel or time_to_ofdm_channel."
            )
        num_rx, num_tx = shape[1] or 1, shape[3] or 1
        _check_layout(num_tx, num_rx, ends, "h")
        h = xp.transpose(h, (0, 5, 6, 1, 2, 3, 4))
        h = xp.reshape_tail(h, 4, (num_rx * shape[2], num_tx * shape[4]))
        return self.on_all_subcarriers(h)

    def band(self, h: Array) -> Array:
        """All the used elements of a channel on one axis, ``[batch, 1, element, rx, tx]``."""
        used = xp.swap(self.used(h), 1, 2)
        count = int(used.shape[1]) * int(used.shape[2])
        return xp.reshape_tail(used, 4, (1, count, int(h.shape[-2]), int(h.shape[-1])))

    def off_band(self, d: Design, num_symbols: int) -> Design:
        """A design for :meth:`band`, with what it has for each element back on the grid."""

        def on_grid(x: Array) -> Array:
            if x.shape[2] == 1:
                return x
            sizes = len(self.effective_subcarriers), num_symbols, *map(int, x.shape[3:])
            return self.on_all_subcarriers(
                xp.swap(xp.reshape_tail(x, len(x.shape) - 1, sizes), 1, 2)
            )

        if d.stages is None:
            return d
        stages = with_each_matrix(d.stages, on_grid)
        beams = Beams(*(on_grid(part) for part in d.beams))
        return replace(d, f=on_grid(d.f), g=on_grid(d.g), beams=beams, stages=stages)

    def fits(self, x: Array, num_symbols: int | None) -> bool:
        """Whether the second and third axes of ``x`` broadcast to the symbols and subcarriers."""
        symbols_fit = x.shape[1] in (1, None, num_symbols) or num_symbols is None
        return symbols_fit and x.shape[2] in (1, self.fft_size, len(self.effective_subcarriers))

    def used(self, x: Array) -> Array:
        """``x`` without the nulled subcarriers."""
        return x if x.shape[2] == 1 else gather(x, self.effective_subcarriers, 2)

    def carrying_data(self, x: Array) -> Array:
        """:meth:`used`, less the symbols of pilots alone, whose peaks are not those of data."""
        symbols = [index for index in range(x.shape[1] or 0) if index not in self.pilot_symbols]
        return self.used(gather(x, symbols, 1) if symbols else x)

    def offsets(self, like: Array) -> Array:
        """Each subcarrier's distance from the carrier, in hertz."""
        return xp.table(subcarrier_offsets, self.fft_size, self.subcarrier_spacing, like=like)

    @property
    def used_offsets(self) -> tuple[float, ...]:
        centre = self.fft_size // 2
        return tuple([(k - centre) * self.subcarrier_spacing for k in self.effective_subcarriers])

    def check_carrier(self, carrier: float) -> None:
        if self.fft_size // 2 * self.subcarrier_spacing >= carrier:
            raise ValueError(f"Around a carrier of {carrier:g} Hz, the grid reaches below 0 Hz.")

    def signal(self, x: Array, name: str, rows: str) -> Array:
        shape = tuple(x.shape)
        on_grid = len(shape) == 5 and shape[4] == self.fft_size
        if not (on_grid or len(shape) == 4) or shape[1] not in (1, None):
            raise ValueError(
                f"{name} must be [batch, 1, {rows}, num_ofdm_symbols, {self.fft_size}], or "
                f"[batch, 1, {rows}, num_time_samples], got {shape}."
            )
        return xp.transpose(x[:, 0] if on_grid else x[:, 0, :, None], (0, 2, 3, 1))

    def subcarrier_of_bins(self, num_samples: int, like: Array) -> Array:
        """The subcarrier that is nearest to each bin of the FFT of a whole signal in time."""
        return xp.table(_nearest_subcarrier, self.fft_size, num_samples, like=like)

    def used_spectrum(self, x: Array) -> Array:
        """The bins of a signal in time that fall on the used subcarriers."""
        facts = self.fft_size, int(x.shape[2]), self.effective_subcarriers
        return xp.take(spectrum(x), xp.table(_used_bins, *facts, like=x), 2)

    def aligned(self, d: Design, tensor: Any) -> Design:
        """A user's design with our leading axes. ``tensor(x, dtype)`` brings over its arrays."""
        leading = tuple((d.f if d.ends == "tx" else d.g).shape[:-2])
        sizes = (1, self.fft_size, len(self.effective_subcarriers))
        if len(leading) > 3 or (len(leading) > 1 and leading[-1] not in sizes):
            raise ValueError(
                "The design's leading axes must be [batch], [batch, subcarrier] or [batch, symbol, "
                f"subcarrier], with 1 or {self.fft_size} subcarriers, got {leading}. The layer's "
                "design method makes one from Sionna's h."
            )

        def align(x: Array, dtype: str, trailing: int) -> Array:
            if x is None:
                return None
            x = tensor(x, dtype)
            for _ in range(3 + trailing - len(x.shape)):
                x = x[None] if len(x.shape) == trailing else x[:, None]
            return self.on_all_subcarriers(x)

        def network(end: Network | None) -> Network | None:
            if end is None:
                return None
            values, errors = (align(x, "float64", 1) for x in (end.values, end.errors))
            return replace(end, values=values, errors=errors)

        f, g = align(d.f, "complex128", 2), align(d.g, "complex128", 2)
        power = align(d.power, "float64", 1)
        stages = d.stages and with_each_matrix(d.stages, lambda x: align(x, "complex128", 2))
        return replace(d, f=f, g=g, power=power, tx=network(d.tx), rx=network(d.rx), stages=stages)

    def on_all_subcarriers(self, x: Array) -> Array:
        """An estimator leaves out the nulled subcarriers. Their nearest neighbours stand in."""
        if x.shape[2] in (1, self.fft_size):
            return x
        nearest = xp.table(_nearest_used, self.fft_size, self.effective_subcarriers, like=x)
        return xp.take(x, nearest, 2)


def sionna_signal(x: Array, in_time: bool) -> Array:
    x = xp.transpose(x, (0, 3, 1, 2))[:, None]
    return x[:, :, :, 0] if in_time else x


def sionna_channel(h: Array, num_rx: int, num_tx: int) -> Array:
    rows, columns = (int(size) for size in h.shape[-2:])
    h = xp.reshape_tail(h, 2, (num_rx, rows // num_rx, num_tx, columns // num_tx))
    return xp.transpose(h, (0, 3, 4, 5, 6, 1, 2))


def spectrum(x: Array) -> Array:
    """The FFT of a whole signal in time, keeping its power."""
    return xp.swap(xp.fft(xp.swap(x))) / int(x.shape[2]) ** 0.5


def samples(x: Array) -> Array:
    """The inverse of :func:`spectrum`."""
    return xp.swap(xp.ifft(xp.swap(x))) * int(x.shape[2]) ** 0.5


def _check_layout(num_tx: int, num_rx: int, ends: str, name: str) -> None:
    if (num_rx != 1 and ends != "tx") or (num_tx != 1 and ends != "rx"):
        raise ValueError(
            f"{name} has {num_tx} transmitter(s) and {num_rx} receiver(s). The multi-user layouts "
            "are a downlink from one transmitter, whose precoder has ends='tx', and an uplink to "
            "one receiver, whose combiner has ends='rx'."
        )


def _nearest_used(fft_size: int, used: tuple[int, ...]) -> np.ndarray:
    return np.asarray(np.abs(np.arange(fft_size)[:, None] - used).argmin(1))


def _nearest_subcarrier(fft_size: int, num_samples: int) -> np.ndarray:
    offsets = np.round(np.fft.fftfreq(num_samples) * fft_size).astype(np.int64)
    return (offsets + fft_size // 2) % fft_size


def _used_bins(fft_size: int, num_samples: int, used: tuple[int, ...]) -> np.ndarray:
    return np.flatnonzero(np.isin(_nearest_subcarrier(fft_size, num_samples), used))
