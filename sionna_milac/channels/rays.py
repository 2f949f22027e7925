"""A channel that is kept as its rays, so that its size follows the antennas and not their pairs.

On a subcarrier it is ``arrivals^T diag(delays) departures``. The rays of a cluster share their
delay, so one small matrix for each cluster serves the whole band. With beam squint the steering
vectors follow frequency too: they are held at a few nodes, and interpolated for each subcarrier.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import adjoint
from sionna_milac.channels.response import Dense, PullBack, Response, spread_sample
from sionna_milac.support.lazy import lazy

PIECE = 2**23
"""Complex numbers that are formed at once, where subcarriers are taken one by one."""


@dataclass(eq=False)
class Rays(Response):
    """Any library can form :attr:`h`. All else is for NumPy."""

    arrivals: Array  # [batch, node, ray, rx], with the rays' gains
    departures: Array  # [batch, node, ray, tx]
    delays: Array  # [batch or 1, subcarrier, cluster], as phase factors
    node_weights: np.ndarray  # [subcarrier, node]
    flat: Array | None = None  # [batch, 1, rx, tx], added on every subcarrier

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.node_weights), int(self.arrivals.shape[-1]), int(self.departures.shape[-1])

    @lazy
    def h(self) -> Array:
        return self.between(None, None)

    def between(self, g: Array | None, f: Array | None) -> Array:
        given = [end for end in (g, f) if end is not None]
        varying = any(end.shape[-3] > 1 for end in given)
        # With squint, a full matrix for each cluster at each node would be too much.
        if varying or (self._squints and not given):
            return self._between_each(g, f)
        core = self._over_the_band(*self._projected(g, f))
        return core if self.flat is None else core + Dense(self.flat).between(g, f)

    def linearised(self, u: Array, v: Array) -> tuple[Array, PullBack]:
        """In single precision, which is that of the steering vectors."""
        rays = self._in_single
        heard, sent = rays._projected(*(x.astype(np.complex64) for x in (adjoint(u), v)))
        effective = rays._over_the_band(heard, sent).astype(complex)
        if self.flat is not None:
            flat_part, through_flat = Dense(self.flat).linearised(u, v)
            effective = effective + flat_part

        def pull_back(pull: Array) -> tuple[Array, Array]:
            batch, subcarriers, *sizes = pull.shape
            rows = pull.reshape(batch, subcarriers, -1).astype(np.complex64)
            by_cluster = (adjoint(rays._weights) @ rows).reshape(batch, -1, *sizes)
            by_u = _sum_over_rays(rays.arrivals, self._clustered(sent) @ adjoint(by_cluster))
            by_v = _sum_over_rays(rays.departures, self._clustered(heard) @ by_cluster.conj())
            if self.flat is None:
                return by_u, by_v.conj()
            more_u, more_v = through_flat(pull.sum(1, keepdims=True))
            return by_u + more_u, by_v.conj() + more_v

        return effective, pull_back

    def covariance_root(self) -> Array:
        """With squint it is that of a sample of the subcarriers."""
        subcarriers, num_rx, num_tx = self.shape
        if self._squints:
            most = int(np.clip(2**21 // (num_rx * num_tx), 4, 64))
            return Dense(self.at(spread_sample(subcarriers, most)).h).covariance_root()
        clusters, rays = self.delays.shape[-1], self.arrivals.shape[-2]
        if self.flat is None and rays**2 * (num_rx + num_tx) < clusters * num_rx * num_tx**2:
            return self._root_from_rays()
        # The clusters' matrices span the band's, so one linear combination for each suffices.
        delays, taps = self.delays, self._taps(self.arrivals, self.departures)
        if self.flat is not None:
            delays = np.concatenate([delays, np.ones_like(delays[..., :1])], -1)
            taps = np.concatenate([taps, self.flat], 1)
        combinations = np.asarray(np.linalg.qr(delays, mode="r")) / math.sqrt(subcarriers)
        return (combinations @ taps.reshape(*taps.shape[:2], -1)).reshape(len(taps), -1, num_tx)

    def at(self, subcarriers: Sequence[int]) -> "Rays":
        chosen = list(subcarriers)
        return replace(self, delays=self.delays[:, chosen], node_weights=self.node_weights[chosen])

    def scaled(self, factor: Array) -> "Rays":
        return Rays(
            np.multiply(self.arrivals, factor, dtype=complex),
            np.asarray(self.departures, complex),
            np.asarray(self.delays, complex),
            self.node_weights,
            None if self.flat is None else self.flat * factor,
        )

    def plus(self, flat: Array) -> Response:
        if self.shape[0] == 1:
            return Dense(self.h + flat)
        return replace(self, flat=flat if self.flat is None else self.flat + flat)

    def mixed(self, rx: np.ndarray | None, tx: np.ndarray | None) -> "Rays":
        arrivals = self.arrivals if rx is None else self.arrivals @ rx
        departures = self.departures if tx is None else self.departures @ tx
        flat = None if self.flat is None else Dense(self.flat).mixed(rx, tx).h
        return Rays(arrivals, departures, self.delays, self.node_weights, flat)

    def part(self, start: int, stop: int) -> "Rays":
        flat = None if self.flat is None else self.flat[start:stop]
        delays = self.delays if len(self.delays) == 1 else self.delays[start:stop]
        return Rays(
            self.arrivals[start:stop], self.departures[start:stop], delays, self.node_weights, flat
        )

    def pieces(self) -> Iterator["Rays"]:
        return (self.at(run) for run in self._runs(self.shape[1] * self.shape[2]))

    def thin_factors(self, rank: int) -> tuple[Array, Array] | None:
        if self.flat is not None or not is_thin(self.arrivals.shape[-2], *self.shape[1:]):
            return None
        return self._factors() if rank <= self.arrivals.shape[-2] else None

    @lazy
    def _in_single(self) -> "Rays":
        arrays = self.arrivals, self.departures, self.delays
        arrivals, departures, delays = (x.astype(np.complex64) for x in arrays)
        return Rays(arrivals, departures, delays, self.node_weights)

    @property
    def _squints(self) -> bool:
        return self.node_weights.shape[1] > 1

    @lazy
    def _weights(self) -> Array:
        """Of each cluster at each node, ``[batch or 1, subcarrier, node * cluster]``."""
        xp = namespace(self.delays)
        node_weights = xp.asarray(
            self.node_weights[:, :, None], xp.dtype_name(self.delays), self.delays
        )
        weights = node_weights * self.delays[:, :, None]
        return xp.reshape_tail(weights, 2, (int(weights.shape[-2]) * int(weights.shape[-1]),))

    def _projected(self, g: Array | None, f: Array | None) -> tuple[Array, Array]:
        """Each ray's gain at each combiner output, and from each precoder input."""
        heard = self.arrivals if g is None else self.arrivals @ g.swapaxes(-1, -2)
        return heard, self.departures if f is None else self.departures @ f

    def _clustered(self, x: Array) -> Array:
        """``[batch, node, ray, port]`` as ``[batch, node * cluster, ray of the cluster, port]``."""
        nodes, rays, ports = (int(size) for size in x.shape[-3:])
        clusters = int(self.delays.shape[-1])
        return namespace(x).reshape_tail(x, 3, (nodes * clusters, rays // clusters, ports))

    def _taps(self, heard: Array, sent: Array) -> Array:
        return namespace(heard).swap(self._clustered(heard)) @ self._clustered(sent)

    def _over_the_band(self, heard: Array, sent: Array) -> Array:
        xp, taps = namespace(heard), self._taps(heard, sent)
        sizes = int(taps.shape[-2]), int(taps.shape[-1])
        if tuple(self._weights.shape[1:]) == (1, 1):
            return taps * self._weights[..., None]
        summed = self._weights @ xp.reshape_tail(taps, 2, (math.prod(sizes),))
        return xp.reshape_tail(summed, 1, sizes)

    def _between_each(self, g: Array | None, f: Array | None) -> Array:
        if namespace(self.arrivals).differentiable:
            return Dense(self._over_the_band(self.arrivals, self.departures)).between(g, f)
        _, num_rx, num_tx = self.shape
        parts = []
        for run in self._runs(0 if self._squints else num_rx * num_tx):
            piece, ends = self.at(run), (_on(g, run), _on(f, run))
            if not self._squints:
                parts.append(Dense(piece.h).between(*ends))
                continue
            left, right = piece._factors()
            part = Dense(left).between(ends[0], Dense(right).between(None, ends[1]))
            parts.append(part if self.flat is None else part + Dense(self.flat).between(*ends))
        return np.concatenate(parts, 1)

    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """``[batch, subcarrier, rx, ray]`` and ``[batch, subcarrier, ray, tx]``."""
        arrivals, departures = (self._interpolated(end) for end in (self.arrivals, self.departures))
        return (arrivals * self._ray_delays()[..., None]).swapaxes(-1, -2), departures

    def _interpolated(self, x: np.ndarray) -> np.ndarray:
        if not self._squints:
            return np.broadcast_to(x, (len(x), self.shape[0], *x.shape[2:]))
        parts = np.ascontiguousarray(x).reshape(*x.shape[:2], -1).view(x.real.dtype)
        values = self.node_weights.astype(parts.dtype) @ parts
        return values.view(x.dtype).reshape(len(x), -1, *x.shape[2:])

    def _ray_delays(self) -> np.ndarray:
        return np.repeat(self.delays, self.arrivals.shape[-2] // self.delays.shape[-1], -1)

    def _runs(self, formed: int) -> list[range]:
        """Runs of subcarriers, on each of which ``formed`` numbers are held beside any factors."""
        (subcarriers, num_rx, num_tx), (batch, _, rays, _) = self.shape, self.arrivals.shape
        entries = formed + 2 * rays * (num_rx + num_tx) * self._squints
        step = max(1, PIECE // (batch * entries))
        return [range(at, min(at + step, subcarriers)) for at in range(0, subcarriers, step)]

    def _root_from_rays(self) -> np.ndarray:
        """``C A_t``, where ``C^H C`` is the rays' Gram matrix at the receiver and over the band."""
        from scipy.linalg import blas

        clusters, per_cluster = self.delays.shape[-1], self._clustered(self.arrivals).shape[-2]
        correlation = adjoint(self.delays) @ self.delays / self.shape[0]
        correlation = np.broadcast_to(correlation, (len(self.arrivals), clusters, clusters))
        roots = np.empty_like(self.departures[:, 0])
        for index, arrivals in enumerate(self.arrivals[:, 0]):
            overlap = blas.zherk(1.0, arrivals.T, trans=2)
            overlap *= correlation[index].repeat(per_cluster, 0).repeat(per_cluster, 1)
            roots[index] = blas.ztrmm(1.0, gram_root(overlap), self.departures[index, 0])
        return roots


def is_thin(num_rays: int, num_rx_ant: int, num_tx_ant: int) -> bool:
    """Whether a decomposition is quicker from the rays than from the matrix."""
    return num_rays < 0.8 * min(num_rx_ant, num_tx_ant)


def gram_root(gram: np.ndarray) -> np.ndarray:
    """Upper triangular C with ``C^H C = gram``, from its upper triangle, which may be singular."""
    from scipy.linalg import cholesky

    gram[np.diag_indices_from(gram)] += 1e-14 * np.trace(gram).real + 1e-300
    return np.asarray(cholesky(gram, overwrite_a=True, check_finite=False))


def _on(matrix: Array | None, run: range) -> Array | None:
    return matrix if matrix is None or matrix.shape[1] == 1 else matrix[:, run.start : run.stop]


def _sum_over_rays(steering: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The steering vectors, weighted for each stream, ``[batch, 1, antenna, stream]``."""
    batch, antennas, streams = len(steering), steering.shape[-1], weights.shape[-1]
    rows = weights.reshape(batch, 1, -1, streams).swapaxes(-1, -2)
    return np.asarray(rows @ steering.reshape(batch, 1, -1, antennas)).swapaxes(-1, -2)
