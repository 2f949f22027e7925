"""A channel of low rank, in NumPy: fixed orthonormal columns times a thin channel."""

from collections.abc import Sequence

import numpy as np

from sionna_milac.backend import Array
from sionna_milac.backend.helpers import adjoint
from sionna_milac.channels.response import Dense, PullBack, Response
from sionna_milac.support.lazy import lazy


class Factored(Response):
    def __init__(self, columns: np.ndarray, thin: np.ndarray) -> None:
        """``columns`` is ``[rx, rank]``, and ``thin`` is ``[batch, subcarrier, rank, tx]``."""
        self._columns, self._thin = columns, Dense(thin)

    @lazy
    def h(self) -> Array:
        return self._columns @ self._thin.h

    @property
    def shape(self) -> tuple[int, int, int]:
        subcarriers, _, num_tx = self._thin.shape
        return subcarriers, len(self._columns), num_tx

    def between(self, g: Array | None, f: Array | None) -> Array:
        return self._thin.between(self._columns if g is None else g @ self._columns, f)

    def linearised(self, u: Array, v: Array) -> tuple[Array, PullBack]:
        effective, through_thin = self._thin.linearised(adjoint(self._columns) @ u, v)

        def pull_back(gradient: Array) -> tuple[Array, Array]:
            by_u, by_v = through_thin(gradient)
            return self._columns @ by_u, by_v

        return effective, pull_back

    def covariance_root(self) -> Array:
        return self._thin.covariance_root()

    def at(self, subcarriers: Sequence[int]) -> "Factored":
        return Factored(self._columns, self._thin.at(subcarriers).h)

    def thin_factors(self, rank: int) -> tuple[Array, Array] | None:
        thin = self._thin.h
        if rank > thin.shape[-2]:
            return None
        return np.broadcast_to(self._columns, (*thin.shape[:2], *self._columns.shape)), thin
