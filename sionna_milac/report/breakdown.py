"""Each scheme's power consumption by component, as stacked bars."""

from typing import Any

from matplotlib.figure import Figure

from sionna_milac.report.canvas import Canvas
from sionna_milac.report.choosing import Breakdown
from sionna_milac.report.energy import PARTS
from sionna_milac.report.style import Style, distinct_colour


def draw_breakdown(breakdown: Breakdown, style: Style, ax: Any = None) -> Figure:
    rows = [row for _, bars in breakdown.panels for row in bars]
    parts = [part for part in PARTS if any(row[part] for row in rows)]
    longest = max(row["known_power_w"] for row in rows) or 1.0
    with style.context():
        colours = {part: distinct_colour(index) for index, part in enumerate(parts)}
        canvas = Canvas(len(breakdown.panels), style, ax)
        for axes, (_, bars) in zip(canvas.axes, breakdown.panels, strict=True):
            depth = 0.0  # in lines of text
            for row in bars:
                total = f"{row['known_power_w']:.3g} W"
                name = canvas.wrapped(f"{row['scheme']}: {total}", 0.95 * canvas.width, "small")
                depth += 0.5 + len(name.splitlines())
                axes.text(
                    0.015 * longest, depth, name, size="small", va="bottom", **canvas.as_typed
                )
                start = 0.0
                for part in parts:
                    watts = row[part] or 0.0
                    axes.barh(depth + 0.1, watts, 1.1, start, align="edge", color=colours[part])
                    start += watts
                depth += 1.2
            axes.set(xlim=(0, 1.03 * longest), yticks=[], axisbelow=True)
            canvas.make_room(depth + 0.5)
            axes.set_ylim(max(depth + 0.5, axes.get_ylim()[0]), 0)
        canvas.label("Power (W)", "", [title for title, _ in breakdown.panels])
        legend = [(PARTS[part], {"color": colours[part], "linewidth": 6}) for part in parts]
        return canvas.finish(legend, breakdown.notes)
