"""The paper's figure of component count against antennas."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from sionna_milac.network.topology import Topology
from sionna_milac.report import plots
from sionna_milac.report.results import as_csv
from sionna_milac.support.folders import claimed, write_whole

_ANTENNAS, _STREAMS = range(32, 257, 32), (4, 8, 12, 16)


def component_figure(folder: Path) -> list[Path]:
    rows = [
        {
            "num_ant": antennas,
            "num_streams": streams,
            "stem": Topology.stem(antennas, streams).num_components,
            "fully": Topology.fully(antennas, streams).num_components,
        }
        for streams in _STREAMS
        for antennas in _ANTENNAS
    ]
    with claimed(folder), matplotlib.rc_context(plots.STYLE):
        figure = Figure(figsize=(5, 4.2), layout="constrained")
        axes = figure.subplots()
        for kind, name, dash in (("fully", "Fully-connected", "--"), ("stem", "Stem", "-")):
            for streams, colour, marker in zip(
                _STREAMS, plots.COLOURS, plots.MARKERS, strict=False
            ):
                counts = [row[kind] for row in rows if row["num_streams"] == streams]
                label = f"{name}, {streams} streams"
                axes.plot(
                    _ANTENNAS,
                    counts,
                    dash,
                    c=colour,
                    marker=marker,
                    mfc="none",
                    lw=1.1,
                    label=label,
                )
        axes.set(xlabel="Antennas", ylabel="Tunable components of one MiLAC", xticks=_ANTENNAS)
        axes.set_ylim(bottom=0)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, handlelength=3.5)
        write_whole(folder / "components.csv", as_csv(rows))
        return [folder / "components.csv", *plots.save_figure(figure, folder / "components")]
