"""The SNR that a scheme needs, and studies that look for it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import gaussian, q_function, singular_values
from scipy import optimize, stats
from studies import cli, counts, read_csv, scenario

import sionna_milac as sm

FIXED = 2**0.5 * np.eye(2)[None]
pytestmark = pytest.mark.filterwarnings("ignore:The noise was repeated")


def fixed_link(snr_db, scheme=None, channels=400, **tables):
    link = {"num_ant": 2, "symbols_per_channel": 1000}
    return scenario(snr_db, scheme, channels, link=link, **tables)


def inverse_q_db(ber):
    """Each of the two streams has a gain of 2 and half the power."""
    return 10 * math.log10(stats.norm.isf(ber) ** 2)


@pytest.fixture(scope="module")
def fixed():
    return sm.run(fixed_link([-3, 0, 3, 6, 9, 11, 19]), channel=FIXED, workers=1)


@given(st.floats(1e-3, 0.2))
def test_a_fixed_channel_needs_the_inverse_q_function(fixed, ber):
    (row,) = fixed.required_snr(ber=ber)
    assert row["snr_db"] == pytest.approx(inverse_q_db(ber), abs=0.03)
    assert row["snr_db_low"] <= row["snr_db"] <= row["snr_db_high"] < row["snr_db_low"] + 0.5
    assert row["ebno_db"] == pytest.approx(row["snr_db"] - 10 * math.log10(4))


def test_rates_and_block_errors_have_their_formulas(fixed):
    (row,) = fixed.required_snr(rate=5)
    assert row["snr_db"] == pytest.approx(10 * math.log10(2**2.5 - 1), abs=1e-3)
    (row,) = fixed.required_snr(bler=0.5)
    assert row["snr_db_low"] <= inverse_q_db(1 - 0.5 ** (1 / 2000)) <= row["snr_db_high"]


@pytest.mark.parametrize(
    ("target", "status", "note", "interval"),
    [
        ({"rate": 30}, "not_reached", "not reached by 19 dB", (19, math.inf)),
        ({"gmi": 4}, "not_reached", "not reached by 19 dB", (19, math.inf)),
        ({"ber": 0.4}, "always_met", "met already at -3 dB", (-math.inf, -3)),
        ({"ber": 1e-9}, "unresolved", "has no errors", (11, math.inf)),
    ],
)
def test_nothing_is_extrapolated(fixed, target, status, note, interval):
    (row,) = fixed.required_snr(**target)
    assert (row["snr_db"], row["gap_db"], row["status"]) == (None, None, status)
    assert (row["snr_db_low"], row["snr_db_high"]) == interval
    assert note in row["note"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ber": 3}, "target.ber"),
        ({"ber": 1e-3, "rate": 2}, "exactly one"),
        ({"BER": 1e-3}, "or 'target.ber'"),
        ({"weakest_ber": 0.1}, "needs link.num_users"),
        ({"reference": "Stem MiLAK"}, "Unknown scheme"),
    ],
)
def test_a_wrong_target_is_named(fixed, arguments, message):
    with pytest.raises(ValueError, match=message):
        fixed.required_snr(**arguments)


@pytest.mark.medium
def test_the_gap_of_half_the_amplitude_is_6_db_in_every_output(tmp_path):
    def half(h, num_streams, no):
        wires = np.broadcast_to(np.eye(2), h.shape)
        return sm.Stages(analog_precoder=wires, analog_combiner=wires / 2, passive=True)

    schemes = [{"label": "50% lost", "beamformer": half}, {"beamformer": "svd"}]
    target = {"ber": 0.01, "reference": "Digital SVD"}
    tables = fixed_link([3, 6, 9, 12, 15], schemes, 100, target=target)
    lossy, digital = sm.run(tables, tmp_path, channel=FIXED, workers=1, plots=False).required_snr()
    assert lossy["gap_db"] == pytest.approx(6.02, abs=0.04)
    assert lossy["gap_db_low"] < 6.02 < lossy["gap_db_high"]
    assert digital["gap_db"] == 0
    assert float(read_csv(tmp_path / "required_snr.csv")[0]["gap_db"]) == lossy["gap_db"]
    latex = cli("table", tmp_path, "--latex").stdout
    assert r"50\% lost & $" in latex
    assert f"${lossy['gap_db']:.2f}" in latex
    assert "not reached by 15 dB" in cli("table", tmp_path, "--target", "ber=1e-4").stdout


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 16])
def test_the_interval_covers_a_fading_links_truth(size):
    sigma = singular_values(gaussian(np.random.default_rng(0), 1_600_000 // size**2, size, size), 2)

    def excess(snr_db):
        return q_function(np.sqrt(sigma**2 / 2 * 10 ** (snr_db / 10))).mean() - 0.02

    truth, hits, widths = optimize.brentq(excess, -20, 40), [], []
    snrs = (round(truth) + np.array([-7, -3, 1, 5, 9])).tolist()
    for seed in range(200):
        link = {"num_ant": size, "symbols_per_channel": 20}
        tables = scenario(snrs, {"beamformer": "svd"}, 200, link=link, seed=seed)
        (row,) = sm.run(tables, workers=1).required_snr(ber=0.02)
        hits.append(row["snr_db_low"] <= truth <= row["snr_db_high"])
        widths.append(row["snr_db_high"] - row["snr_db_low"])
    assert np.mean(hits) >= 0.92
    assert np.median(widths) < (5 if size == 2 else 1)


def own_points(**target):
    tables = fixed_link(None, channels=20, target=target)
    return tables | {"sweep": {}, "stop": {"min_channels": 20, "max_channels": 400}}


@pytest.mark.parametrize("gain_db", [-57, 0, 33])
def test_a_study_places_its_points_around_the_target(gain_db):
    tables = own_points(ber=1e-3) | {"channel": {"normalization": "none"}}
    results = sm.run(tables, channel=FIXED * 10 ** (gain_db / 20), workers=1)
    (row,) = results.required_snr()
    assert row["snr_db"] == pytest.approx(inverse_q_db(1e-3) - gain_db, abs=0.08)
    assert sum(abs(point["snr_db"] - row["snr_db"]) <= 0.5 for point in results.rows) == 2
    assert len(results.rows) < 8 + abs(gain_db) / 8
    assert all(point["channels"] < 400 for point in results.rows if not point["bit_errors"])


@pytest.mark.medium
def test_a_floor_ends_the_search_and_a_continued_search_takes_the_same_path(tmp_path):
    tables = scenario(None, [{}, {"beamformer": "svd", "converter_bits": 1}], target={"ber": 1e-3})
    tables |= {"sweep": {}, "stop": {"min_channels": 50, "max_channels": 200}}
    whole = sm.run(tables, workers=1)
    assert [row["status"] for row in whole.required_snr()] == ["reached", "not_reached"]
    assert max(row["snr_db"] for row in whole.rows) <= 40

    sm.run(tables, tmp_path, overrides={"target.place_points": False, "snr_db": 0}, plots=False)
    assert counts(sm.run(tables, tmp_path, workers=2, plots=False).rows) == counts(whole.rows)


def test_a_point_stops_once_it_is_surely_below_the_floor():
    tables = fixed_link([6, 19]) | {"stop": {"max_channels": 5000, "ber_floor": 1e-5}}
    noisy, clean = sm.run(tables, channel=FIXED, workers=1).rows
    assert (noisy["stop_reason"], clean["stop_reason"]) == ("relative_error", "ber_floor")
    assert clean["ber_high"] < 1e-5
    assert clean["channels"] < 500


def test_ebno_counts_the_bits_that_water_filling_really_sends():
    link = {"num_ant": 4, "num_streams": 4, "power": "waterfilling"}
    tables = scenario(None, link=link, channels=20) | {"sweep": {"ebno_db": [-20, -18]}}
    results = sm.run(tables, channel=np.diag([3.0, 0.1, 0.1, 0.1])[None], workers=1)
    row = results.rows[0]
    assert row["bits_per_use"] == 2 == row["bits"] / row["channels"] / 100
    assert row["ebno_sent_db"] == pytest.approx(row["ebno_db"] + 10 * math.log10(4))
    assert results.figure().axes[0].lines[0].get_xdata()[0] == row["ebno_sent_db"]


def test_the_search_passes_a_weak_streams_plateau_and_water_fillings_teeth():
    h, link = np.diag([1.0, 0.003])[None], {"num_ant": 2, "symbols_per_channel": 1000}
    found = {}
    for power in ("equal", "waterfilling"):
        tables = own_points(ber=0.01) | {"link": {**link, "num_streams": 2, "power": power}}
        (found[power],) = sm.run(tables, channel=h, workers=1).required_snr()
    weak_db = 10 * math.log10(0.003**2 * 4 / (1 + 0.003**2) / 2)
    assert found["equal"]["snr_db"] == pytest.approx(inverse_q_db(0.02) - weak_db, abs=0.15)
    assert found["waterfilling"]["snr_db"] == pytest.approx(found["equal"]["snr_db"], abs=1)
    assert "but not in between" in found["waterfilling"]["note"]
