"""What converter layers and the demapper need to know of their input."""

from collections.abc import Sequence
from typing import Any

from sionna_milac.backend import Array
from sionna_milac.backend.helpers import abs2
from sionna_milac.layers.base import BaseLayer, warn_if_misaligned, xp
from sionna_milac.signals.detection import Streams, stream_model
from sionna_milac.signals.qam import BITS_PER_SYMBOL
from sionna_milac.support.checks import check_broadcast, checked_count, checked_matrix


def checked_axes(axis: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if axis is None:
        return None
    axes = axis if isinstance(axis, Sequence) else [axis]
    return tuple(checked_count(each, "axis", -16, 16) for each in axes)


def checked_qam(num_bits_per_symbol: Any) -> int:
    if checked_count(num_bits_per_symbol, "num_bits_per_symbol") not in BITS_PER_SYMBOL.values():
        raise ValueError(f"num_bits_per_symbol must be 2, 4, 6 or 8, got {num_bits_per_symbol}.")
    return int(num_bits_per_symbol)


def sample_axes(x: Array, stated: Sequence[int] | None) -> tuple[int, ...]:
    """The axes of ``x`` along which the samples of one converter lie."""
    shape, rank = tuple(x.shape), len(x.shape)
    if stated is not None:
        axes = tuple(stated)
    elif any(size != 1 for size in shape[1:-1]):
        axes = tuple(range(1, rank - 1))
    else:
        # One sample says nothing of a signal's power, so the batch has to stand in for time.
        axes = tuple(range(max(rank - 1, 1)))
    if not axes or not all(-rank <= axis < rank for axis in axes):
        raise ValueError(f"axis = {list(axes)} does not fit an input of shape {shape}.")
    return axes


def known_streams(
    layer: BaseLayer, z: Array, no: Array | None, gain: Array | None, h_eff: Array | None
) -> Streams:
    """Each stream's gain, and its noise with the other streams in it, as the caller states them."""
    if no is None:
        raise ValueError("With gain or h_eff, the call needs the noise power: pass no=...")
    if gain is not None and h_eff is not None:
        raise ValueError("Give gain or h_eff, not both: the gains are the diagonal of h_eff.")
    noise = layer._per_example(no, len(z.shape))
    xp.require(noise >= 0, "no, the noise power, must not be negative or NaN.")
    if h_eff is None:
        name, gain = "gain", layer._tensor(1.0 if gain is None else gain, "complex128")
        xp.require(xp.isfinite(abs2(gain)), "gain contains NaN or infinite entries.")
    else:
        name, matrix = "h_eff", layer._tensor(h_eff, "complex128")
        matrix = checked_matrix(matrix, name, ("num_streams", "num_streams"))
        if matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"h_eff must have one column per stream, got {tuple(matrix.shape)}.")
        gain, noise = stream_model(matrix, noise)
    check_broadcast(**{"the signal": z.shape, name: gain.shape, "no": noise.shape})
    warn_if_misaligned("the signal", z.shape[:-1], name, gain.shape[:-1])
    # The floor keeps the likelihoods of a noiseless or a dead stream finite.
    return Streams(gain, noise + 1e-12 * abs2(gain) + 1e-200)
