"""The stopping rule of a Monte Carlo point."""

from sionna_milac.link.settings import Case
from sionna_milac.scenario.curves import Scenario
from sionna_milac.study.intervals import bit_error_rate, estimate
from sionna_milac.study.tally import Tally


def stop_reason(tally: Tally, case: Case, scenario: Scenario) -> str | None:
    """By the BER, or by the target's quantity where the study places its own points."""
    stop, target = scenario.stop, scenario.target
    judged = ber = bit_error_rate(tally, case)
    precision, far_below = stop.relative_error, 0.0
    if target and target.place_points:
        judged = estimate(tally, case, target.metric) or ber
        if target.is_error_rate:
            far_below = target.value / 10
        elif judged is not ber:
            # A dB moves a rate far less than it moves an error rate.
            precision /= 10
    if judged.high - judged.low <= 2 * precision * judged.value and judged.value > 0:
        return "relative_error"
    if ber.high < (stop.ber_floor or 0.0):
        return "ber_floor"
    return "below_target" if judged.high < far_below else None
