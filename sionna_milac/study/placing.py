"""The SNRs that a study adds by itself, round by round, to find where a curve meets its target."""

import itertools
import math

from sionna_milac.link.settings import Case
from sionna_milac.scenario.settings import TargetSettings
from sionna_milac.study.crossing import crossing
from sionna_milac.study.intervals import bit_error_rate, estimate
from sionna_milac.study.tally import Tally

_COARSE_STEP_DB, _MAX_SNR_DB = 8.0, 200.0
# The weakest stream is noise-limited below the first SINR, and almost noiseless above the second.
_LOW_SINR_DB, _HIGH_SINR_DB = -25.0, 40.0


def next_points(tallies: dict[float, Tally], case: Case, target: TargetSettings) -> set[float]:
    """Coarse steps until the target is bracketed, then grid points around it and its interval."""
    found, snrs = crossing(tallies, case, target), sorted(tallies)
    if found.status == "undefined":
        return set()
    wanted = set()
    if found.low == -math.inf:
        wanted.add(snrs[0] - _COARSE_STEP_DB)
    is_missed = found.status == "not_reached" or found.lost_at is not None
    goes_on = is_missed or _has_inactive_streams(tallies[snrs[-1]], case, target)
    is_near_the_top = found.snr_db is not None and snrs[-1] < found.snr_db + _COARSE_STEP_DB
    if (goes_on and not _has_saturated(tallies, case, target)) or (
        is_near_the_top and found.high == math.inf
    ):
        wanted.add(snrs[-1] + _COARSE_STEP_DB)

    centres = []
    if found.snr_db is not None:
        centres = [end for end in (found.snr_db, found.low, found.high) if math.isfinite(end)]
    elif found.status == "unresolved":
        estimates = [estimate(tallies[snr], case, target.metric) for snr in snrs]
        error_free = [each and each.value for each in estimates].index(0)
        centres = [(snrs[error_free - 1] + snrs[error_free]) / 2]
    centres += _stream_activation_snrs(tallies, found.snr_db, target)
    for centre in centres:
        steps = round(centre / target.step_db, 6)
        wanted |= {math.floor(steps) * target.step_db, math.ceil(steps) * target.step_db}
    return {round(snr, 10) + 0.0 for snr in wanted if abs(snr) <= _MAX_SNR_DB} - set(snrs)


def _stream_activation_snrs(
    tallies: dict[float, Tally], answer: float | None, target: TargetSettings
) -> list[float]:
    """The middles of wide gaps above the answer, in which a new stream's errors may hide."""
    if answer is None or not target.is_error_rate:
        return []
    on = {snr: tallies[snr].mean("streams_on") or 0.0 for snr in sorted(tallies) if snr >= answer}
    return [
        round((below + above) / 2 / target.step_db) * target.step_db
        for below, above in itertools.pairwise(on)
        if above - below > 2 and on[above] - on[below] > 0.2
    ]


def _has_inactive_streams(top: Tally, case: Case, target: TargetSettings) -> bool:
    """Whether water-filling will switch on a stream, whose errors may miss the target again."""
    some_are_off = (top.mean("streams_on") or 0) < 0.99 * case.link.num_streams
    return target.is_error_rate and some_are_off and not top.mean("lacks_rank")


def _has_saturated(tallies: dict[float, Tally], case: Case, target: TargetSettings) -> bool:
    """Whether the curve is at an error floor or a rate ceiling, with no stream noise-limited."""
    below = [snr for snr in tallies if snr <= max(tallies) - _COARSE_STEP_DB]
    if not below:
        return False
    pair = tallies[max(below)], tallies[max(tallies)]
    before, after = (bit_error_rate(tally, case).value for tally in pair)
    lower, upper = (tally.mean("weakest_sinr_db") or 0.0 for tally in pair)
    is_saturated = upper > _HIGH_SINR_DB or _LOW_SINR_DB < upper < lower + 1
    is_rank_deficient = bool(pair[1].mean("lacks_rank")) and before < 0.45
    earlier, later = (tally.mean("streams_on") or 0.0 for tally in pair)
    has_new_streams = later > earlier + 0.01 or _has_inactive_streams(pair[1], case, target)
    if has_new_streams or not (is_saturated or is_rank_deficient):
        return False
    if target.is_error_rate:
        return after > 0.9 * before
    lower, upper = (tally.mean(target.metric.statistic) or 0.0 for tally in pair)
    return upper < 1.001 * lower
