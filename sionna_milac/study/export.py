"""The circuits of one channel of a scenario, as files for an RF engineer."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from sionna_milac.beamforming.design import Design, lacks_rank, warn_of_rank
from sionna_milac.network.drawing import draw_topology
from sionna_milac.study import plots, store
from sionna_milac.study.draws import Draws
from sionna_milac.study.runner import Group
from sionna_milac.study.scenario import Curve, Scenario, load_scenario
from sionna_milac.study.schemes import Designer


def file_scenario(path: Path, num_streams: int, reading: dict[str, Any]) -> dict[str, Any]:
    """The smallest scenario around a channel file."""
    channel = {"model": "file", "path": str(path), **{k: v for k, v in reading.items() if v}}
    link = {"num_streams": num_streams}
    return {
        "link": link,
        "channel": channel,
        "sweep": {"snr_db": 10},
        "scheme": {"beamformer": "stem"},
    }


def export_circuits(
    source: Any,
    folder: Path,
    overrides: dict[str, Any],
    label: str | None,
    sample: int,
    carrier: float | None,
) -> list[Path]:
    """Design for one channel, at the scenario's highest SNR, and write both networks."""
    scenario = load_scenario(source, overrides)
    curve = _milac_curve(scenario, label)
    case, varactor = curve.case, curve.case.options(curve.scheme).components.varactor
    if carrier is None and varactor is None:
        if case.channel.model == "file":
            raise ValueError("A channel file does not say its carrier: give --carrier in hertz.")
        carrier = case.channel.carrier_frequency

    group = Group(scenario, [curve])
    group.attach(store.Study(scenario, [scenario.seed]))
    draws = Draws(group.single(sample))
    if not draws.channels.tx_estimate.any():
        raise ValueError(f"Sample {sample} is all zero. Choose another with --sample.")
    no = np.asarray(10 ** (-scenario.snrs(curve)[-1] / 10))
    d = Designer(case, draws.channels, draws.tolerances).design(curve.scheme, no)
    assert isinstance(d, Design)
    warn_of_rank(lacks_rank(d.beams))

    with store.claimed(folder):
        if taken := [*folder.glob("[tr]x.*"), *folder.glob("channel.npy")]:
            raise ValueError(
                f"{folder} holds {taken[0].name} already. Choose another output folder."
            )
        files = []
        for network in d.networks:
            name = network.topology.side
            centre = varactor.carrier_frequency if varactor else carrier
            files += network.export(folder / name, carrier, centre + case.frequencies)
            files += plots.save_figure(draw_topology(network.topology, first_port=1), folder / name)
        data = io.BytesIO()
        np.save(
            data, draws.channels.tx_estimate[0] if case.ofdm else draws.channels.tx_estimate[0, 0]
        )
        store.write_whole(folder / "channel.npy", data.getvalue())
    return [*files, folder / "channel.npy"]


def _milac_curve(scenario: Scenario, label: str | None) -> Curve:
    buildable = [c for c in scenario.curves if c.scheme.is_milac and not c.scheme.per_subcarrier]
    if not buildable:
        raise ValueError("The scenario has no MiLAC scheme to export.")
    if label in {c.label for c in scenario.curves} - {c.label for c in buildable}:
        raise ValueError(f"The scheme {label!r} is not a single MiLAC, so it has no circuits.")
    # Schemes that differ only in their converters have the same circuits.
    if label is None and len({(c.case, c.case.options(c.scheme)) for c in buildable}) == 1:
        return buildable[0]
    return scenario.model_copy(update={"curves": buildable}).pick(label)
