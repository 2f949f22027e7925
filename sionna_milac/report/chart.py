"""What a plot shows, as data. Nothing here draws."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sionna_milac.report.names import Scale

Row = dict[str, Any]

NO_ERRORS, UNCERTAIN = "No errors", "Not known to a decade"


class Line(NamedTuple):
    scheme: str
    variant: int | None  # which value of the chart's ``variant``; None if it has no say
    x: np.ndarray
    value: np.ndarray  # NaN where there is none to draw
    low: np.ndarray
    high: np.ndarray
    reasons: list[str]  # why each point has no value, if that can be said
    is_constant: bool  # a reference that the setting along x leaves alone

    @property
    def is_drawn(self) -> bool:
        return bool(np.isfinite(self.value).any())

    @property
    def ends(self) -> np.ndarray:
        """Where it runs into points without errors. To mark them all would look like a floor."""
        drawn = np.pad(np.isfinite(self.value), 1)
        return self.x[(np.array(self.reasons) == NO_ERRORS) & (drawn[:-2] | drawn[2:])]


class Subplot(NamedTuple):
    settings: dict[str, Any]
    lines: list[Line]
    capacities: list[Line]


@dataclass
class Table:
    """Rows to plot. Each has its curve's ``key`` too, and an interval beside what is drawn."""

    rows: list[Row]
    keys: list[str]  # the swept settings, and the one that sets the SNR
    schemes: list[str]  # all of the study's, so that each looks the same in every plot

    def values(self, key: str) -> list[Any]:
        found = list({repr(row[key]): row[key] for row in self.rows}.values())
        scale = Scale.of(key, found)
        if None in map(scale.place, found):
            return found
        return sorted(found, key=lambda value: scale.place(value) or 0.0)

    def scale(self, key: str) -> Scale:
        return Scale.of(key, self.values(key))

    def by_length(self) -> list[str]:
        return sorted(self.keys, key=lambda key: -len(self.values(key)))


@dataclass
class Chart:
    table: Table
    y: str
    y_label: str
    x_label: str
    ticks: dict[float, str]  # the swept values along x; none for an even scale
    is_numeric: bool
    is_log: bool
    variant: str | None  # the setting that has a line for each value
    panels: list[Subplot]
    fixed: str  # the settings that hold for the whole plot
    notes: list[str] = field(default_factory=list)
    shows_bounds: bool = False  # for want of any error
    varies_with_x: bool = True  # whether any curve in it does

    def title(self, panel: Subplot) -> str:
        return ", ".join(self.table.scale(k).setting(v) for k, v in panel.settings.items())

    @property
    def variants(self) -> list[str]:
        if self.variant is None:
            return []
        return list(map(self.table.scale(self.variant).setting, self.table.values(self.variant)))
