"""Where a curve reaches a target, between its simulated SNRs and never beyond them.

A curve is interpolated on a scale that nearly linearises it: for a BER, the SNR at which QPSK has
that BER, which is exact on a fixed channel. The confidence interval is where the bounds of the
points' own intervals reach the target. Each bound takes the farthest of three interpolants, so that
it also allows for the interpolation error.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from sionna_milac.link.settings import Case
from sionna_milac.metrics.metric import Metric
from sionna_milac.scenario.settings import TargetSettings
from sionna_milac.study import intervals
from sionna_milac.study.tally import Tally

_Scale = Callable[[np.ndarray], np.ndarray]


class Crossing(NamedTuple):
    """In dB. An end that the points do not bound is infinite."""

    snr_db: float | None
    low: float
    high: float
    status: str  # "reached", "not_reached", "always_met", "unresolved" or "undefined"
    lost_at: float | None = None  # a higher SNR at which the target is surely missed again
    met_at: float | None = None  # a lower one at which it was met, before it was missed again


def crossing(tallies: dict[float, Tally], case: Case, target: TargetSettings) -> Crossing:
    snrs = sorted(tallies)
    estimates = [intervals.estimate(tallies[snr_db], case, target.metric) for snr_db in snrs]
    if not estimates or None in estimates:
        return Crossing(None, -math.inf, math.inf, "undefined")
    values, best, worst = np.array(estimates, float).T
    if not target.is_error_rate:
        best, worst = worst, best

    def meets(curve: np.ndarray) -> np.ndarray:
        if target.is_error_rate:
            return curve <= target.value
        # Only rounding takes a mutual information to its ceiling.
        return (curve >= target.value) & (target.value < _ceiling(target.metric, case))

    # Water-filling's error rate jumps as a stream comes on. What counts is where it stays met.
    missed = np.flatnonzero(~meets(best)[: np.flatnonzero(meets(values)).max(initial=0)])
    met_at = None
    if missed.size and meets(values)[: missed[-1]].any():
        met_at, kept = snrs[int(meets(values).argmax())], slice(missed[-1], None)
        snrs, values, best, worst = snrs[kept], values[kept], best[kept], worst[kept]

    def reached(curve: np.ndarray) -> list[float]:
        """Where ``curve`` first meets the target, by each interpolant."""
        if not meets(curve).any():
            return [snrs[-1], math.inf]
        after = int(meets(curve).argmax())
        if after == 0:
            return [-math.inf, snrs[0]]
        return _interpolated(snrs, curve, after, target.value, _scales(target.metric, case))

    low, high = min(reached(best)), max(reached(worst))
    if not meets(values).any():
        return Crossing(None, low, high, "not_reached")
    if meets(values)[0] and values[0] != target.value:
        return Crossing(None, low, high, "always_met")
    first = int(meets(values).argmax())
    if target.is_error_rate and values[first] == 0:
        return Crossing(None, low, high, "unresolved")
    snr_db = reached(values)[0] if first else snrs[0]
    lost = [snr for snr, met in zip(snrs[first:], meets(best)[first:], strict=True) if not met]
    return Crossing(
        snr_db, min(low, snr_db), max(high, snr_db), "reached", next(iter(lost), None), met_at
    )


def _interpolated(
    snrs: Sequence[float], curve: np.ndarray, after: int, level: float, scales: Sequence[_Scale]
) -> list[float]:
    """By a monotone cubic (PCHIP) on the first scale, and by linear interpolation on each."""
    pair = slice(after - 1, after + 1)
    with np.errstate(all="ignore"):
        heights = [scale(curve) - scale(np.asarray(level)) for scale in scales]
    lines = [
        float(np.interp(0, each[pair], snrs[pair]))
        for each in heights
        if np.isfinite(each[pair]).all()
    ]
    known = np.isfinite(heights[0])
    if not known[pair].all():
        # No errors, or nothing but errors, at one end: it may lie anywhere between the two.
        return [*lines, *snrs[pair]]
    cubic = interpolate.PchipInterpolator(np.array(snrs)[known], heights[0][known])
    places = np.linspace(snrs[after - 1], snrs[after], 101)
    return [float(np.interp(0, cubic(places), places)), *lines]


def _streams(metric: Metric, case: Case) -> int:
    users = case.link.num_users if metric.is_of_weakest_user else None
    return case.link.num_streams // (users or 1)


def _ceiling(metric: Metric, case: Case) -> float:
    saturates = metric.target and metric.target.saturates
    return _streams(metric, case) * case.bits_per_symbol if saturates else math.inf


def _scales(metric: Metric, case: Case) -> tuple[_Scale, _Scale]:
    """Two that rise with the SNR: one on which curves are straight, and the one of the plots."""
    assert metric.target is not None
    linearised, streams = metric.target.linearised, _streams(metric, case)
    return (
        lambda values: linearised(values, streams, case.bits_per_symbol),
        lambda values: -np.log(values) if metric.is_error_rate else values,
    )
