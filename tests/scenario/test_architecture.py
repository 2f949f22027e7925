"""``scheme.architecture`` builds the graphs that ``sm.design`` does."""

import numpy as np
import pytest
from reference import gaussian
from studies import run_on, scenario

import sionna_milac as sm
from sionna_milac.scenario.expand import load_scenario
from sionna_milac.scenario.sweep import flatten

H = gaussian(np.random.default_rng(0), 4, 6, 6)
SMALL = sm.Topology(6, 2, (0, 4))


@pytest.mark.parametrize(
    ("stated", "same"),
    [
        ("Fully", "fully"),
        (["fully", "stem"], ("fully", "stem")),
        (SMALL, SMALL),
        ({"graph": "centre", "streams": [0], "antennas": 2}, SMALL),
        (
            ["stem", {"graph": "stem", "centre_size": 4, "stem_antennas": "first"}],
            ("stem", sm.Topology.stem(6, 2, "first", side="rx", centre_size=4)),
        ),
    ],
)
def test_a_study_has_the_designs_rate_and_graphs(stated, same):
    scheme = {"architecture": stated, "components": {"q_factor": 20}, "refine": 20}
    (row,) = run_on(H, {"num_streams": 2}, [scheme], 0)
    d = sm.design(H, 2, architecture=same, components=sm.Components(q_factor=20), refine=20)
    assert row["rate"] == pytest.approx(sm.rate(H, d, 1.0).mean(), rel=2e-3)
    (curve,) = load_scenario(scenario(scheme=scheme, link={"num_ant": 6})).curves
    assert curve.beamformer.topologies == (d.tx.topology, d.rx.topology)


def test_architectures_are_swept_labelled_and_stored(tmp_path):
    graphs = ["stem", "fully", sm.Topology.stem(8, 2, centre_size=5)]
    schemes = [{}, {"architecture": "fully", "fixed": True}]
    study = scenario(0, schemes, 10, sweep={"scheme.architecture": graphs})
    rows = sm.run(study, tmp_path, workers=1, plots=False).rows
    assert (
        rows
        == sm.load_results(tmp_path).rows
        == sm.run(study, tmp_path, workers=1, plots=False).rows
    )
    assert {row["scheme"] for row in rows} == {"MiLAC", "Fully-connected MiLAC"}
    assert [row["scheme.architecture"] for row in rows if row["scheme"] == "MiLAC"] == [
        "stem",
        "fully",
        "centre, streams [0, 1], antennas [1, 4, 6]",
    ]


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ({"architecture": "steam"}, "Did you mean 'stem'"),
        ({"architecture": {"centre_size": 3}}, "needs the key graph"),
        ({"architecture": {"graph": "stem", "stem_antennas": 3}}, "or a list, got 3"),
        ({"architecture": ["stem"] * 3}, "sweep.scheme.architecture"),
        ({"architecture": SMALL, "refine": True}, r"is for \(antennas, RF chains\) = \(6, 2\)"),
        ({"architecture": {"graph": "fully", "centre_size": 3}}, "centre_size has no effect"),
        ({"architecture": {"graph": "centre", "antennas": [8]}}, "stay below 8"),
        ({"architecture": {"graph": "centre", "streams": [0]}}, "set refine"),
        ({"architecture": "fully", "stem_antennas": "first"}, "is for architecture = 'stem'"),
        ({"architecture": "fully", "beamformer": "svd"}, "has no effect on beamformer"),
    ],
)
def test_a_graph_that_cannot_be_built_is_named(scheme, message):
    with pytest.raises(ValueError, match=message):
        sm.run(scenario(scheme=scheme))


def test_only_an_architectures_table_is_one_value_of_a_sweep():
    graph = {"graph": "fully"}
    swept = flatten({"scheme": {"architecture": graph, "parameters": graph}})
    assert swept == {"scheme.architecture": graph, "scheme.parameters.graph": "fully"}
