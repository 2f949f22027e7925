"""What a chart does not draw, and the notes that say so."""

from collections import Counter

import numpy as np

from sionna_milac.metrics.table import COUNTED, METRICS
from sionna_milac.report.chart import NO_ERRORS, UNCERTAIN, Chart, Line
from sionna_milac.report.names import SNR_AXES

_MOST_SNRS, _MOST_NAMED = 3, 3


def leave_out(chart: Chart) -> None:
    _idle_panels(chart)
    _most_snrs(chart)
    _absent_schemes(chart)
    _note_gaps(chart)


def _idle_panels(chart: Chart) -> None:
    """Those in which nothing follows x, unless there are no others."""
    every = chart.panels
    kept = [p for p in every if any(line.is_drawn and not line.is_constant for line in p.lines)]
    chart.varies_with_x = bool(kept)
    kept = kept or [panel for panel in every if any(line.is_drawn for line in panel.lines)]
    if not kept and chart.y in COUNTED:
        chart.shows_bounds = True
        chart.y_label += ": 95% upper bound"
        chart.notes.append("No errors were counted.")
        kept = [p._replace(lines=[_as_bound(line) for line in p.lines]) for p in every]
    shown = [panel.settings for panel in kept]
    left = [chart.title(panel) for panel in every if panel.settings not in shown]
    if kept and left:
        why = "without errors" if chart.y in COUNTED else "without values"
        named = "; ".join(left) if len(left) <= _MOST_NAMED else f"{len(left)} panels"
        chart.notes.append(f"Left out, {why} in any curve that varies: {named}.")
    chart.panels = kept or every


def _as_bound(line: Line) -> Line:
    blank, reasons = np.full_like(line.high, np.nan), [""] * len(line.x)
    return line._replace(value=line.high, low=blank, high=blank, reasons=reasons, is_constant=False)


def _most_snrs(chart: Chart) -> None:
    """Of panels at many SNRs, the ends and the middle of those that were simulated throughout."""
    for key in set(SNR_AXES) & set(chart.panels[0].settings):
        points: Counter[float] = Counter()
        for panel in chart.panels:
            points[panel.settings[key]] += sum(len(line.x) for line in panel.lines)
        if len(points) > _MOST_SNRS:
            snrs = sorted(snr for snr in points if points[snr] >= 0.6 * max(points.values()))
            chosen = {snrs[0], snrs[len(snrs) // 2], snrs[-1]}
            chart.panels = [panel for panel in chart.panels if panel.settings[key] in chosen]
            chart.notes.append(f"Shown: {len(chosen)} of the {len(chart.table.values(key))} SNRs.")


def _absent_schemes(chart: Chart) -> None:
    """A scheme with nothing to draw is named in a note, and not in the legend."""
    lines = [line for panel in chart.panels for line in panel.lines]
    drawn = {line.scheme for line in lines if line.is_drawn}
    undefined = METRICS[chart.y].when_undefined if chart.y in METRICS else "No value"
    absent: dict[str, list[str]] = {}
    for scheme in chart.table.values("scheme"):
        if scheme not in drawn:
            reasons = {why for line in lines if line.scheme == scheme for why in line.reasons}
            why = reasons.pop() if len(reasons) == 1 else ""
            absent.setdefault(why or undefined, []).append(scheme)
    chart.notes += [f"{why}: {'; '.join(schemes)}." for why, schemes in absent.items()]
    chart.panels = [
        panel._replace(lines=[line for line in panel.lines if line.scheme in drawn])
        for panel in chart.panels
        if drawn
    ]


def _note_gaps(chart: Chart) -> None:
    """Why curves that are in the legend miss a panel, or part of one."""
    gaps: dict[str, list[str]] = {}
    for panel in chart.panels:
        for line in panel.lines:
            for why in dict.fromkeys(np.array(line.reasons)[np.isnan(line.value)].tolist()):
                # Where such a curve is drawn, an arrowhead says it.
                if why != NO_ERRORS or not line.is_drawn:
                    gaps.setdefault(why, []).append(
                        _place_of_gap(chart, chart.title(panel), line, why)
                    )
    for why, places in gaps.items():
        if why == UNCERTAIN:
            chart.notes.append(
                "A curve ends where the channels drawn no longer fix it to a decade."
            )
        else:
            named = "; ".join(places) if len(places) <= _MOST_NAMED else f"{len(places)} curves"
            partly = "" if why == NO_ERRORS or len(places) <= _MOST_NAMED else "points of "
            chart.notes.append(f"{why or 'No value'}: {partly}{named}.")


def _place_of_gap(chart: Chart, title: str, line: Line, why: str) -> str:
    variant = "" if line.variant is None else chart.variants[line.variant]
    within = ", ".join(filter(None, (variant, title)))
    name = f"{line.scheme} ({within})" if within else line.scheme
    if not line.is_drawn:
        return name
    missing = line.x[np.isnan(line.value) & (np.array(line.reasons) == why)]
    return f"{name} at {', '.join(chart.ticks.get(place, f'{place:g}') for place in missing)}"
