"""Blind estimation of gain, noise power and ADC step, from the samples alone.

Samples lie along ``axes``, and each result keeps those axes with size 1.
"""

from typing import NamedTuple

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, safe_sqrt
from sionna_milac.signals import qam

# Mean squared distance to a grid, in half spacings. It is 1/3 for samples that follow no grid.
_MAX_RESOLVED_MSE = 0.25


class GridFit(NamedTuple):
    gain: Array
    noise: Array
    is_resolved: Array  # whether the constellation is resolved, so that decisions are reliable


def fit_qam(x: Array, axis_bits: int, axes: tuple[int, ...]) -> GridFit:
    """The real gain and the noise power of QAM symbols.

    The power of a short block says too little about the gain: it moves the outer thresholds of
    256-QAM across their points. So the fit is decision-directed wherever the grid is resolved.
    """
    xp, axes = namespace(x), _from_front(axes, x)
    power = xp.mean(abs2(x), axis=axes, keepdims=True)
    unit = qam.half_spacing(axis_bits)
    half, mse = _fit_levels(x, unit * safe_sqrt(power), 2**axis_bits - 1, axes)
    is_resolved = mse < _MAX_RESOLVED_MSE

    # Otherwise use the M2M4 estimator: QAM has a lower kurtosis than Gaussian noise.
    kurtosis = (7 - 6 / (4**axis_bits - 1)) / 5
    excess = 2 * power**2 - xp.mean(abs2(x) ** 2, axis=axes, keepdims=True)
    signal = safe_sqrt(excess / (2 - kurtosis))
    max_signal = power / (1 + 2 * _MAX_RESOLVED_MSE * unit**2)
    signal = xp.where(signal < max_signal, signal, max_signal)
    signal = xp.where(signal > power / 4, signal, power / 4)
    return GridFit(
        xp.where(is_resolved, half / unit, safe_sqrt(signal)),
        xp.where(is_resolved, 2 * mse * half**2, power - signal),
        is_resolved,
    )


def _fit_levels(x: Array, guess: Array, top: int, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """The unit of which the parts of ``x`` are nearest to odd multiples, up to ``top``."""
    xp = namespace(x)
    parts = _magnitudes(x)[..., None]  # [..., part, start]
    over = (*axes, len(x.shape))
    # A short block may miss the outer levels, so its largest sample may be any of them.
    largest = xp.max(parts, axis=over, keepdims=True)
    guess = guess[..., None, None] + 1e-150
    starts = [guess * 1.04**power for power in range(-3, 3)]
    starts += [largest / level + 1e-150 for level in range(1, top + 1, 2)]
    half = xp.concatenate(starts, -1)
    for _ in range(3):
        levels = xp.clip(2 * xp.floor(parts / (2 * half)) + 1, None, float(top))
        correlation = xp.sum(parts * levels, axis=over, keepdims=True)
        half = correlation / xp.sum(levels**2, axis=over, keepdims=True) + 1e-150
    mse = xp.mean((parts / half - levels) ** 2, axis=over, keepdims=True)
    # Among grids that fit alike, the one whose mean power was measured is the likeliest.
    cost = xp.log(mse + 1e-9) / 2 + 3 * xp.log(half / guess) ** 2
    best = xp.argmin(cost, axis=-1)[..., None]
    half, mse = (xp.take_along_axis(found, best, -1)[..., 0, 0] for found in (half, mse))
    return half, mse


def step_of_output(z: Array, bits: int, axes: tuple[int, ...], expected: Array) -> Array:
    """The step of the ADC that gave ``z``. It is ``expected`` if that fits, or if no other does."""
    xp, axes = namespace(z), _from_front(axes, z)
    parts, over = _magnitudes(z), (*axes, len(z.shape))

    # The levels are odd multiples of half a step, so Euclid's algorithm finds it.
    half = xp.min(parts, axis=over, keepdims=True) + 1e-150
    largest = xp.max(parts, axis=over, keepdims=True)
    for _ in range(4):
        remainder = xp.abs(parts - half * xp.round(parts / half))
        half = xp.min(
            xp.where(remainder > 1e-3 * largest, remainder, half), axis=over, keepdims=True
        )
    # Outputs of one size may be the outermost level as well as the innermost.
    top = 2.0**bits - 1
    saturated = (largest < 2 * half) & (2 * half > top**0.5 * expected[..., None])
    half = xp.where(saturated, half / top, half)

    def fits(half: Array) -> Array:
        levels = xp.clip(2 * xp.floor(parts / (2 * half)) + 1, None, top)
        return xp.max(xp.abs(parts / half - levels), axis=over, keepdims=True)[..., 0] < 0.02

    found = fits(half) & ~fits(expected[..., None] / 2 + 1e-150)
    return xp.where(found, 2 * half[..., 0], expected)


def _magnitudes(x: Array) -> Array:
    xp = namespace(x)
    return xp.abs(xp.stack([xp.real(x), xp.imag(x)], -1))


def _from_front(axes: tuple[int, ...], x: Array) -> tuple[int, ...]:
    return tuple(axis % len(x.shape) for axis in axes)
