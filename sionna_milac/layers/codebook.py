"""The fixed precoders of an uplink's transmitters, in a form that a configuration can hold."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from sionna_milac.backend import Array
from sionna_milac.layers.base import xp


@dataclass(frozen=True)
class Codebook:
    shape: tuple[int, ...]  # transmitters, and the antennas and the streams of each
    real: tuple[float, ...]
    imag: tuple[float, ...]

    @classmethod
    def of(cls, matrices: Any) -> Self:
        """From a matrix or a ``PUSCHConfig`` for each transmitter, or from a saved layer."""
        if isinstance(matrices, dict):
            return cls(*(tuple(matrices[name]) for name in ("shape", "real", "imag")))
        try:
            array = np.array([_matrix_of(each) for each in matrices], complex)
        except (TypeError, ValueError):
            array = np.empty(0, complex)
        if array.ndim != 3 or not np.isfinite(array).all():
            raise ValueError(
                "tx_precoding must be finite, [num_tx, num_tx_ant, num_streams_per_tx]."
            )
        return cls(
            array.shape, tuple(array.real.ravel().tolist()), tuple(array.imag.ravel().tolist())
        )

    def applied_to(self, h: Array) -> Array:
        """The channel from the streams, for ``h`` with all transmitters' antennas in one row."""
        num_tx, num_tx_ant, _ = self.shape
        if h.shape[-1] != num_tx * num_tx_ant:
            raise ValueError(
                f"tx_precoding is for {num_tx} transmitter(s) of {num_tx_ant} antennas, but h has "
                f"{h.shape[-1]} in all. An estimate of the precoded channel needs no tx_precoding."
            )
        return h @ xp.table(_side_by_side, self.shape, self.real, self.imag, like=h)


def _matrix_of(transmitter: Any) -> np.ndarray:
    if not hasattr(transmitter, "precoding_matrix"):
        return np.asarray(transmitter)
    # Without a codebook, each layer has an antenna port of its own.
    matrix = transmitter.precoding_matrix
    return np.eye(transmitter.num_layers) if matrix is None else np.asarray(matrix)


def _side_by_side(shape: tuple[int, ...], real: tuple[float, ...], imag: tuple[float, ...]) -> Any:
    return block_diag(*(np.array(real) + 1j * np.array(imag)).reshape(shape))
