"""SQUID, the 1-bit precoder of Jacobsson, Durisi, Coldrey, Goldstein and Studer (IEEE TCOM, 2017).

For each vector of symbols it minimises ``|s - H b|^2 + lambda max|b|^2`` in real form, by
Douglas-Rachford splitting, and sends the signs of b. With OFDM, the first term is taken on the
subcarriers and the second over the time samples of a symbol.
"""

from collections.abc import Callable

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, scale_by
from sionna_milac.beamforming.stages import applied
from sionna_milac.beamforming.users.objective import row_gains
from sionna_milac.signals.ofdm import in_use_only, with_unused

_STEPS = 50
# The regulariser is that of at most this SNR. A weaker one would take far more steps to converge.
_HIGHEST_SNR = 50.0


def squid(h: Array, in_use: np.ndarray) -> Callable[[Array], Array]:
    """The precoder, from symbols that share a power of 1 to the subcarriers in use."""
    xp, (users, antennas) = namespace(h), (int(size) for size in h.shape[-2:])
    gain = xp.mean(row_gains(h), axis=-1, keepdims=True)[..., None] / antennas + 1e-200
    h = scale_by(h, 1 / xp.sqrt(gain))
    snr = xp.clip(gain, None, _HIGHEST_SNR)
    weight = xp.asarray(2 * users * antennas * int(in_use.sum()) / snr, "float32")
    to_antennas = adjoint(xp.solve(h @ adjoint(h) + 0.5 * eye(users, h), h))
    size = len(in_use)

    def in_time(x: Array) -> Array:
        return x if size == 1 else xp.ifft(with_unused(x, in_use), 1) * size**0.5

    def on_the_band(x: Array) -> Array:
        return x if size == 1 else in_use_only(xp.fft(x, 1), in_use) / size**0.5

    def precode(symbols: Array) -> Array:
        wanted = xp.asarray(symbols * users**0.5, "complex64")

        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            b, carried = state
            miss = wanted - applied(h, on_the_band(2 * b - carried))
            carried = b + in_time(applied(to_antennas, miss))
            return _clipped(carried, _limit(carried, weight)), carried

        start = xp.zeros_like(in_time(applied(to_antennas, wanted)))
        b, _ = xp.repeat(_STEPS, step, (start, start))
        signs = xp.on_parts(lambda part, one: xp.with_sign(one, part), b, xp.ones_like(weight))
        sent = xp.asarray(on_the_band(signs), xp.dtype_name(symbols))
        # A filter keeps what falls on the unused subcarriers from being radiated.
        power = xp.mean(abs2(sent), axis=(1, 2, 3), keepdims=True) * antennas
        return scale_by(sent, 1 / xp.sqrt(power))

    return precode


def _limit(x: Array, weight: Array) -> Array:
    r"""The level at which clipping ``x`` is the proximal step of ``weight * max|x|^2``.

    With the magnitudes :math:`a_1 \ge a_2 \ge \dots` of one symbol's real and imaginary parts, it
    is :math:`\max_k (a_1 + \dots + a_k) / (2 \lambda + k)`.
    """
    xp = namespace(x)
    parts = xp.abs(xp.swap(xp.side_by_side(x), 1, 2))
    count = int(parts.shape[-2]) * int(parts.shape[-1])
    falling = -xp.sort(-xp.reshape_tail(parts, 2, (1, count)), -1)
    ranks = xp.asarray(xp.table(np.arange, 1, count + 1, like=x), "float32")
    levels = xp.cumsum(falling, -1) / (2 * weight + ranks)
    return xp.swap(xp.max(levels, axis=-1, keepdims=True), 1, 2)


def _clipped(x: Array, limit: Array) -> Array:
    xp = namespace(x)
    return xp.on_parts(lambda part, limit: xp.clip(part, -limit, limit), x, limit)
