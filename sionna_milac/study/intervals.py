"""95% confidence intervals, with the channel realisation as the sampling unit.

Errors cluster on bad channels, and the worst may not have been drawn yet. An error rate therefore
gets a gamma interval that matches the variance over channels, and its upper end allows for one
more channel, worse than any seen. A fixed link has no other channels: there the sample is one round
of noise on all its matrices.
"""

import math
from typing import NamedTuple

from scipy import special

from sionna_milac.link.settings import Case
from sionna_milac.metrics.metric import Interval, Metric
from sionna_milac.metrics.table import METRICS
from sionna_milac.study.tally import Tally

# The unseen channel lies this many standard deviations of the SINR in dB below the worst seen.
_MARGIN = 3.0


class WithInterval(NamedTuple):
    value: float
    low: float
    high: float


def estimate(tally: Tally, case: Case, metric: Metric) -> WithInterval | None:
    """A metric with its interval, if the curve has it."""
    if metric.statistic not in tally.moments:
        return None
    if metric.is_error_rate:
        return _error_rate(tally, case, metric)
    if metric.interval is Interval.INFORMATION:
        return _information_rate(tally, case, metric)
    return _mean_value(tally, metric.statistic)


def bit_error_rate(tally: Tally, case: Case) -> WithInterval:
    """The one metric that every curve has."""
    return _error_rate(tally, case, METRICS["ber"])


def _error_rate(tally: Tally, case: Case, metric: Metric) -> WithInterval:
    name, of_blocks = metric.statistic, metric.interval is Interval.BLOCK_ERRORS
    blocks, information, _ = case.blocks
    per_stream: float = blocks * (1 if of_blocks else information)
    if metric.is_of_weakest_user:
        per_stream /= case.link.num_users or 1
    errors, squares, _, most = tally.moments[name]
    count, streams = tally.channels, tally.moments["streams_on"]
    trials = per_stream * streams.total
    value = errors / trials
    per_round = tally.matrices or 1
    rounds = count // per_round
    if rounds < 2:
        return WithInterval(value, 0.0, 1.0)

    # The number of trials varies with water-filling, so this is a ratio's variance.
    ratio = errors / streams.total
    variance = squares - 2 * ratio * tally.total(f"{name}*streams_on") + ratio**2 * streams.squares
    variance *= (
        per_round * rounds / (rounds - 1) * (_t_quantile(rounds) / _t_quantile(math.inf)) ** 2
    )
    counted = metric.is_counted
    variance = max(variance, errors * (1 - value) if counted else 0.0, (1e-9 * errors) ** 2)

    probability = _unseen_bit_error_rate(tally, case)
    if of_blocks:
        probability = -math.expm1(information * math.log1p(-probability))
    worst = 0.0 if tally.matrices else max(most, probability * per_stream * streams.high)
    unseen = max(worst, 1.0 if counted else 1e-150)
    low = _gamma_quantile(errors, variance, 0.025) if variance > 0 else 0.0
    high = _gamma_quantile(errors + unseen, variance + unseen**2, 0.975)
    if of_blocks and value > 0.5:
        # Now it is the good channels that are rare, and one may have been missed.
        good = per_stream * streams.high
        low = min(
            low, max(trials - _gamma_quantile(trials - errors + good, variance + good**2, 0.975), 0)
        )
    return WithInterval(value, min(low / trials, value), min(high / trials, 1.0))


def _mean_value(tally: Tally, name: str) -> WithInterval:
    """Student's interval, widened at each end for a rare channel that may have been missed."""
    total, _, least, most = tally.moments[name]
    count = tally.channels
    value = total / count
    rounds = count // (tally.matrices or 1)
    if tally.matrices and most - least <= 1e-12 * abs(value):
        return WithInterval(value, value, value)
    if rounds < 2:
        return WithInterval(value, 0.0, math.inf)
    width = _t_quantile(rounds) * math.sqrt(tally.variance(name) / rounds)
    below, above = (math.hypot(width, 3.7 * (extreme - value) / count) for extreme in (least, most))
    return WithInterval(value, max(value - below, 0.0), value + above)


def _information_rate(tally: Tally, case: Case, metric: Metric) -> WithInterval:
    """Near saturation, the shortfall of a mutual information comes from rare deep fades."""
    value, low, high = _mean_value(tally, metric.statistic)
    probability = _unseen_bit_error_rate(tally, case)
    entropy = float(special.entr(probability) + special.entr(1 - probability)) / math.log(2)
    worst = case.bits_per_symbol * tally.moments["streams_on"].high * (1 - entropy)
    unseen = 0.0 if tally.matrices else 3.7 * max(value - worst, 0.0) / tally.channels
    low = value - math.hypot(value - low, unseen)
    # Sampling noise can take a mean near zero below it.
    ceiling = float(case.bits_per_symbol * case.link.num_streams)
    return WithInterval(*(min(max(end, 0.0), ceiling) for end in (value, low, high)))


def _unseen_bit_error_rate(tally: Tally, case: Case) -> float:
    sinr_db = tally.moments["weakest_sinr_db"].low
    sinr_db -= _MARGIN * math.sqrt(tally.variance("weakest_sinr_db"))
    return float(special.ndtr(-math.sqrt(3 * 10 ** (sinr_db / 10) / (2**case.bits_per_symbol - 1))))


def _t_quantile(count: float) -> float:
    return float(special.stdtrit(min(count - 1, 1e9), 0.975))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(special.gammaincinv(mean / variance * mean, probability)) * variance / mean
