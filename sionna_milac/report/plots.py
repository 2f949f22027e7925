"""Drawing a chart: its curves, its legend and its scales."""

import math
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import CARETDOWN
from matplotlib.ticker import MaxNLocator, NullFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation

from sionna_milac.metrics.table import ERROR_RATES
from sionna_milac.report.breakdown import draw_breakdown
from sionna_milac.report.canvas import Canvas, Legend
from sionna_milac.report.chart import NO_ERRORS, Chart, Line, Subplot
from sionna_milac.report.choosing import Drawing
from sionna_milac.report.style import Style, distinct_colour, look

_Look = dict[str, Any]

_FAR = 1e6
_CAPACITY: _Look = {"color": "0.78", "linewidth": 3.5, "linestyle": "-", "marker": "", "zorder": 1}


def draw(chart: Drawing, style: Style, ax: Any = None) -> Figure:
    if not isinstance(chart, Chart):
        return draw_breakdown(chart, style, ax)
    with style.context():
        canvas = Canvas(len(chart.panels), style, ax)
        for axes, panel in zip(canvas.axes, chart.panels, strict=True):
            _panel(axes, chart, panel, style)
        notes = [*chart.notes, *_set_x(canvas, chart)]
        _set_y(canvas, chart)
        titles = [chart.title(panel) for panel in chart.panels]
        if len(titles) == 1:
            titles = [", ".join(filter(None, (titles[0], chart.fixed)))]
        elif chart.fixed:
            notes.insert(0, f"{chart.fixed}.")
        canvas.label(chart.x_label, chart.y_label, titles)
        return canvas.finish(_legend(chart), notes)


def _look(chart: Chart, line: Line) -> _Look:
    """A colour for each scheme, unless the colours tell a setting's values apart."""
    schemes = chart.table.schemes
    index = schemes.index(line.scheme)
    found = look(index, len(schemes))
    if line.variant is not None:
        found["color"] = distinct_colour(line.variant)
    if chart.variant and line.variant is None:
        found["color"] = "0.4"
    if line.is_constant:
        found["marker"] = ""
    if chart.shows_bounds:
        found |= {"marker": "v", "linestyle": ""}
    elif not chart.is_numeric and not line.is_constant:
        # Nothing lies between two names.
        found["linestyle"] = ""
    return found


def _panel(axes: Axes, chart: Chart, panel: Subplot, style: Style) -> None:
    for line in panel.capacities:
        _curve(
            axes,
            line,
            _CAPACITY | ({"marker": "_", "ms": 14, "mew": 3.5} if len(line.x) == 1 else {}),
            line.scheme,
        )
    drawn = [line for line in panel.lines if line.is_drawn]
    for index, line in enumerate(drawn):
        if not chart.is_numeric:
            # Around a name there is room for points that would hide each other.
            line = line._replace(
                x=line.x + (index - (len(drawn) - 1) / 2) * min(0.08, 0.6 / len(drawn))
            )
        found = _look(chart, line)
        variant = "" if line.variant is None else f", {chart.variants[line.variant]}"
        label = line.scheme + variant
        _curve(axes, line, found, label if style.math else label.replace("$", r"\$"))
        bars = np.isfinite(line.value) & ~np.isnan(line.high) & (not line.is_constant)
        # An interval without an end runs out of the plot.
        low, high = (
            np.nan_to_num(end[bars], posinf=_FAR, neginf=-_FAR) for end in (line.low, line.high)
        )
        axes.vlines(line.x[bars], low, high, found["color"], linewidth=0.8)
    _marks(axes, chart, panel)


def _curve(axes: Axes, line: Line, look: _Look, label: str) -> None:
    if line.is_constant:
        axes.axhline(line.value[0], **look, label=label)
    else:
        axes.plot(line.x, line.value, **look, label=label)


def _marks(axes: Axes, chart: Chart, panel: Subplot) -> None:
    """Arrowheads on the frame, side by side. They have no height that could be read as a value."""
    colours: dict[float, dict[str, Any]] = {}
    for line in panel.lines:
        colour = _look(chart, line)["color"]
        for place in line.ends:
            colours.setdefault(place, {})[str(colour)] = colour
    for place, found in colours.items():
        for index, colour in enumerate(found.values()):
            shift = (index - (len(found) - 1) / 2) * rcParams["lines.markersize"] / 72
            on_the_frame = axes.get_xaxis_transform() + ScaledTranslation(
                shift, 0, axes.figure.dpi_scale_trans
            )
            (arrow,) = axes.plot(
                place, 0, **_mark(CARETDOWN, colour), transform=on_the_frame, scaley=False
            )
            arrow.set_in_layout(False)


def _mark(shape: Any, colour: Any) -> _Look:
    return {"marker": shape, "ls": "", "color": colour, "mfc": colour, "mew": 0}


def _legend(chart: Chart) -> Legend:
    """One entry for each scheme and one for each value of the variant, never their product."""
    lines = [line for panel in chart.panels for line in panel.lines]
    drawn = [line for line in lines if line.is_drawn]
    schemes = {line.scheme: _look(chart, line._replace(variant=None)) for line in drawn}
    legend = [(scheme, schemes[scheme]) for scheme in chart.table.schemes if scheme in schemes]
    for index in sorted({line.variant for line in drawn if line.variant is not None}):
        swatch = {"color": distinct_colour(index), "linewidth": 4, "linestyle": "-"}
        legend.append((chart.variants[index], swatch))
    capacities = {line.scheme for panel in chart.panels for line in panel.capacities}
    legend += [(name, _CAPACITY) for name in sorted(capacities)]
    return legend + [(NO_ERRORS, _mark("v", "0.3"))] * any(line.ends.size for line in lines)


def _set_x(canvas: Canvas, chart: Chart) -> list[str]:
    """Ticks that do not collide. Names that are too long become letters, with a note."""
    ticks, notes = dict(chart.ticks), []
    places = np.unique(np.concatenate([line.x for p in chart.panels for line in p.lines]))
    is_log = chart.is_log
    if not chart.is_numeric:
        slot = 0.9 * canvas.width / len(ticks)
        words = [word for name in ticks.values() for word in name.split()] or [""]
        wrapped = {place: canvas.wrapped(name, slot) for place, name in ticks.items()}
        is_tall = any(name.count("\n") > 2 for name in wrapped.values())
        if is_tall or max(map(canvas.measure, words)) > slot:
            wrapped = {place: _letter(int(place)) for place in ticks}
            notes = [f"{wrapped[place]}: {name}." for place, name in ticks.items()]
        ticks = wrapped

    along = np.log10 if is_log else np.asarray
    first, last = along(np.array([min([*places, *ticks]), max([*places, *ticks])], float))
    margin = (0.06 * (last - first) or 1.0) if chart.is_numeric else 0.5
    limits = np.array([first - margin, last + margin])
    if is_log and not ticks:
        decades = range(math.floor(limits[0]), math.ceil(limits[1]))
        rounds = [step * 10.0**power for power in decades for step in (1, 2, 5)]
        ticks = {place: f"{place:g}" for place in rounds if limits[0] <= along(place) <= limits[1]}
    kept, free_from = {}, -math.inf
    for place, name in ticks.items():
        middle = canvas.width * (along(place) - limits[0]) / np.ptp(limits)
        half = max(map(canvas.measure, name.split("\n"))) / 2 + 0.02
        if middle - half >= free_from:
            kept[place], free_from = name, middle + half

    for axes in canvas.axes:
        if is_log:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlim(*(10**limits if is_log else limits))
        if kept:
            axes.set_xticks(list(kept), list(kept.values()), **canvas.as_typed)
        else:
            fitting = int(canvas.width / canvas.measure("−00.00"))
            axes.xaxis.set_major_locator(
                MaxNLocator(min(max(fitting, 2), 8), steps=[1, 2, 4, 5, 10])
            )
    return notes


def _letter(index: int) -> str:
    return ascii_lowercase[index % 26] * (1 + index // 26)


def _set_y(canvas: Canvas, chart: Chart) -> None:
    """One scale for all panels, with room for the markers at its ends."""
    lines = [line for panel in chart.panels for line in (*panel.lines, *panel.capacities)]
    values = np.concatenate([line.value for line in lines])
    ends = np.concatenate([np.stack([line.low, line.high]) for line in lines], 1)
    reach = np.append(values, ends[:, np.isfinite(values)])
    values, reach = values[np.isfinite(values)], reach[np.isfinite(reach)]
    if chart.y in ERROR_RATES:
        bottom = 10.0 ** math.floor(math.log10(values.min()))
        top = max(10.0 ** math.ceil(math.log10(reach.max())), 10 * bottom)
        room = (top / bottom) ** 0.06
        bottom, top = min(bottom, values.min() / room), max(top, reach.max() * room)
    else:
        least = reach.min() if chart.y.endswith(("_db", "_dbm")) else 0.0
        margin = 0.07 * max(reach.max() - least, 1.0 if least else 1e-9)
        bottom, top = least - margin * (values.min() < least + margin), reach.max() + margin
    for axes in canvas.axes:
        if chart.y in ERROR_RATES:
            axes.set_yscale("log")
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_ylim(bottom, top)
