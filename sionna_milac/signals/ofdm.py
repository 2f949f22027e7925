"""Where subcarriers lie."""

import numpy as np


def subcarrier_offsets(count: int, spacing: float) -> np.ndarray:
    """Each subcarrier's distance from the carrier, in hertz, as Sionna counts it."""
    return (np.arange(count) - count // 2) * spacing
