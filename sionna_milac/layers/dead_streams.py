"""An effective channel in which no stream is exactly zero.

Sionna's equalisers divide by each stream's gain, so a stream that is switched off would give NaN.
With a gain far below the noise, its SINR and its LLRs are zero to within rounding.
"""

import numpy as np

from sionna_milac.backend import Array
from sionna_milac.backend.helpers import abs2, scale_by
from sionna_milac.layers.base import xp
from sionna_milac.signals.lmmse import same_user

LEAST_POWER = {"single": 1e-10, "double": 1e-24}
"""The share of the power that an effective channel shows for a stream that has none."""


def with_least_gain(channel: Array, num_rx: int, precision: str) -> Array:
    """``channel``, ``[..., output, stream]``, with a trace of each stream that has no path.

    Args:
        num_rx: Receivers, who share the outputs and the streams equally and in order.
    """
    layout = int(channel.shape[-2]), int(channel.shape[-1]), num_rx
    own, first = (xp.table(make, *layout, like=channel) for make in (same_user, _one_output))
    gains = xp.sum(abs2(xp.stop_gradient(channel)) * own, axis=-2, keepdims=True)
    # Below LEAST_POWER, so that a stream with a path keeps its direction for zero forcing.
    least = 1e-4 * LEAST_POWER[precision] * xp.max(gains, axis=-1, keepdims=True)
    missing = xp.where(gains < least, 2 * xp.sqrt(least), 0.0)
    return channel + scale_by(xp.complex(first), missing)


def _one_output(outputs: int, streams: int, num_rx: int) -> np.ndarray:
    rows, columns = outputs // num_rx, streams // num_rx
    return np.kron(np.eye(num_rx), np.eye(rows)[:, np.arange(columns) % rows])
