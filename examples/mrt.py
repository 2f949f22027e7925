"""Maximum-ratio transmission: sionna-milac run examples/mrt.toml --plugin examples/mrt.py"""

import numpy as np


def mrt(h, num_streams, no):
    """Aim each stream at one receive antenna, and listen to that antenna alone."""
    rows = h[..., :num_streams, :]
    f = rows.conj().swapaxes(-1, -2)
    f /= np.linalg.norm(f, axis=-2, keepdims=True)
    g = np.eye(num_streams, h.shape[-2])
    return f, g
