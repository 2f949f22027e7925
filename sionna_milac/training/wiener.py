"""A Wiener filter in angle and delay, whose statistics come from the noisy matrices themselves."""

import math

import numpy as np
from scipy import fft, ndimage

from sionna_milac.backend.helpers import abs2
from sionna_milac.channels.arrays import Panel

# Each direction keeps a variance of this share of the noise, so that a weak one can still emerge.
_FLOOR = 0.08
_LOCAL_SHARE = 0.3
_LINE_WINDOW, _PLANE_WINDOW = np.array([1, 2, 3, 2, 1]) / 9, np.array([1, 2, 1]) / 4
# What each window leaves of the relative variance of a periodogram.
_LINE_VARIANCE, _PLANE_VARIANCE = 0.4, 0.375


def wiener_filtered(
    x: np.ndarray, noise: np.ndarray, rows: Panel | None, columns: Panel | None
) -> np.ndarray:
    r"""``x``, ``[batch, subcarrier, row, column]``, with each entry weighted by ``v / (v + N)``.

    The entries are those of its DFT over the subcarriers and over each array. An entry's variance
    :math:`v` is a weighted mean of two estimates: the power above the noise around it, and the
    product of the power profiles over delay, rows and columns. Where the angular profiles vary no
    more than noise would make them, as on a Rayleigh channel, only the delay profile counts.

    Args:
        noise: The variance :math:`N` of the white error in ``x``, ``[batch, 1, 1, 1]``.
        rows, columns: The array along that axis, or ``None`` where it counts beams or users.
    """
    shapes = [_shape(panel, size) for panel, size in zip((rows, columns), x.shape[2:], strict=True)]
    # Single precision is twice as quick. Only what the filter removes is found in it.
    unit = np.sqrt(noise + 1e-20 * abs2(x).mean((1, 2, 3), keepdims=True)) + 1e-150
    grid = (x / unit).astype(np.complex64).reshape(*x.shape[:2], *shapes[0], *shapes[1])
    angles = [axis for axis in (3, 4, 6, 7) if grid.shape[axis] > 1]
    # A line's DFT is oversampled, so that a direction between two beams leaks less.
    lines = [axis for axis in angles if {3: 4, 4: 3, 6: 7, 7: 6}[axis] not in angles]
    axes = [1] * (x.shape[1] > 1 or not angles) + angles
    spectrum = fft.fftn(grid, [grid.shape[a] * (1 + (a in lines)) for a in axes], axes)

    local = abs2(spectrum) / math.prod(grid.shape[axis] for axis in axes) - 1
    for axis in angles:
        window = _LINE_WINDOW if axis in lines else _PLANE_WINDOW
        local = ndimage.convolve1d(local, window, axis, mode="wrap")
    by_delay = np.maximum(local.mean((2, 3, 4, 5, 6, 7), keepdims=True), 1e-3)
    by_row = local.mean((1, 5, 6, 7), keepdims=True)
    by_column = local.mean((1, 2, 3, 4), keepdims=True)
    if columns is None:
        by_column = np.maximum(by_column, 0.05)
    separable = np.maximum(by_row, 0) * _relative(by_delay) * _relative(np.maximum(by_column, 0))
    sparsity = np.maximum(
        *(_sparsity(local, profile, angles, lines) for profile in (by_row, by_column))
    )
    variance = np.maximum(_LOCAL_SHARE * local + (1 - _LOCAL_SHARE) * separable, 0) + _FLOOR
    variance = sparsity * variance + (1 - sparsity) * by_delay
    # Most delays hold nothing, which the many entries of each show reliably.
    snr = variance * (by_delay / (by_delay + 0.1))

    removed = fft.ifftn(spectrum / (1 + snr).astype(np.float32), axes=axes)
    return np.asarray(x - unit * removed[tuple(map(slice, grid.shape))].reshape(x.shape))


def _sparsity(
    local: np.ndarray, profile: np.ndarray, angles: list[int], lines: list[int]
) -> np.ndarray:
    """From 0 to 1, as an angular profile's variance exceeds that of i.i.d. Gaussian entries."""
    own = [axis for axis in angles if profile.shape[axis] > 1]
    if not own:
        return np.zeros(())
    averaged = local[0].size / profile[0].size / 2 ** len(set(lines) - set(own))
    expected = (
        math.prod(_LINE_VARIANCE if axis in lines else _PLANE_VARIANCE for axis in own) / averaged
    )
    excess = np.var(_relative(profile + 1), axis=tuple(range(1, 8)), keepdims=True) / expected
    return np.asarray(np.clip((excess - 1.3) / 0.5, 0, 1))


def _shape(panel: Panel | None, size: int) -> tuple[int, int, int]:
    """Polarisations, columns and rows, in the order of the antennas' numbers."""
    return (size, 1, 1) if panel is None else (len(panel.slants), panel.columns, panel.rows)


def _relative(profile: np.ndarray) -> np.ndarray:
    return np.asarray(profile / (profile.mean(tuple(range(1, 8)), keepdims=True) + 1e-30))
