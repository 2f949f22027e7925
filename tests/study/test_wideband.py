"""Studies over a band: how it is stated, what it leaves out, and its numbers."""

import warnings

import numpy as np
import pytest
from ngspice import needs_ngspice, ngspice_response
from reference import Y0, gaussian, lmmse_rate
from scipy import optimize, special
from studies import scenario

import sionna_milac as sm
from sionna_milac.report.export import export_circuits

pytestmark = pytest.mark.filterwarnings("ignore:This study")
WIDE = {"num_subcarriers": 16, "bandwidth": 400e6}


def run(*args, own=None, **kwargs):
    return sm.run(scenario(*args, **kwargs), channel=own, workers=1).rows


@pytest.mark.parametrize(
    "channel",
    [
        {"model": "cdl-c"},
        {"model": "cdl-d", "beam_squint": True, "array": {"polarization": "dual"}},
        {"model": "cdl-a", "csi_nmse_db": -10, "normalization": "sample"},
    ],
)
def test_rays_give_the_counts_of_their_matrices(channel, monkeypatch):
    schemes = [
        {"converter_bits": 3},
        {"beamformer": "svd", "adc_bits": 2},
        {"beamformer": "hybrid"},
    ]
    tables = {"channel": channel, "ofdm": {"num_subcarriers": 12, "bandwidth": 50e6}}
    found = []
    for keeps_rays in (True, False):
        monkeypatch.setattr("sionna_milac.channels.plane_waves.PlaneWaves._keeps_rays", keeps_rays)
        rows = run(-3, schemes, 4, **tables)
        found.append([[row["gmi"], row["capacity"], row["ber"]] for row in rows])
    np.testing.assert_allclose(*found, rtol=2e-3, atol=1e-3)


def test_capacity_water_fills_over_frequency():
    level = optimize.brentq(lambda x: np.exp(-x) / x - special.exp1(x) - 0.1, 0.1, 5)
    expected = special.exp1(level) / np.log(2)
    h, link = gaussian(np.random.default_rng(0), 40, 512, 1, 1), {"num_ant": 1, "num_streams": 1}
    (row,) = run(-10, None, 40, link=link, ofdm={}, own=h)
    assert row["capacity"] == pytest.approx(expected, rel=0.02)
    assert row["capacity_sampled"] == 1


def test_capacity_from_sampled_subcarriers_has_no_bias(monkeypatch):
    monkeypatch.setattr("sionna_milac.study.capacity._MAX_MULTIPLICATIONS", 1)
    one = gaussian(np.random.default_rng(0), 1, 19, 1, 1)
    link = {"num_ant": 1, "num_streams": 1, "symbols_per_channel": 1}
    tables = {"link": link, "ofdm": {}, "channel": {"normalization": "none"}}
    (row,) = run(-10, None, 1500, own=one.repeat(1500, 0), **tables)
    exact = sm.capacity(one[0], 1, 10.0, wideband=True)
    assert row["capacity_low"] < exact < row["capacity_high"] < 1.15 * exact
    assert row["capacity_sampled"] < 0.3


def test_more_rf_chains_close_the_gap_to_digital():
    tables = {"channel": {"model": "cdl-b"}, "ofdm": {"num_subcarriers": 8, "bandwidth": 100e6}}
    schemes = [{"label": str(count), "num_rf_chains": count} for count in (2, 3, 5, 8)]
    results = sm.run(scenario(0, [*schemes, {"beamformer": "svd"}], 10, **tables), workers=1)
    rates = [row["rate"] for row in results.rows]
    assert np.all(np.diff(rates[:4]) > 0.05)
    assert rates[3] == pytest.approx(rates[4])
    assert results.rows[1]["ber"] == pytest.approx(results.rows[1]["ber_semi_analytic"], rel=0.25)
    assert (results.hardware[2]["rf_chains"], results.hardware[2]["tunable_parts"]) == (10, 170)


def test_rf_chains_reach_the_documented_shares_of_digital():
    schemes = [
        {"beamformer": "svd"},
        *({"label": str(count), "num_rf_chains": count} for count in (4, 8, 16)),
    ]
    tables = {
        "link": {"num_ant": 32, "num_streams": 4, "symbols_per_channel": 1},
        "channel": {"model": "cdl-b", "beam_squint": True},
        "ofdm": {"num_subcarriers": 32, "bandwidth": 96e6},
    }
    digital, *milacs = (row["rate"] for row in run(-5, schemes, 10, **tables))
    assert np.array(milacs) / digital == pytest.approx([0.55, 0.80, 0.94], abs=0.015)


@pytest.mark.parametrize(
    ("bandwidth", "share", "error"), [(100e6, 0.95, 0.015), (400e6, 0.63, 0.04)]
)
def test_reactive_parts_keep_the_documented_share_of_the_rate(bandwidth, share, error):
    schemes = [{"label": "Flat"}, {"label": "Reactive", "components": {"reactive": True}}]
    link = {"num_ant": 64, "num_streams": 4, "symbols_per_channel": 1}
    flat, reactive = run(-10, schemes, 40, link=link, ofdm={**WIDE, "bandwidth": bandwidth})
    assert reactive["rate"] / flat["rate"] == pytest.approx(share, abs=error)


@pytest.mark.parametrize(
    ("scheme", "least", "most"),
    [
        ({"receiver": "precoded"}, 0.999, 1.001),
        ({"converter_bits": 12}, 0.9995, 1.0005),
        (
            {"components": {"susceptance_range": [-Y0, Y0], "reactive": True}, "refine": 200},
            0.985,
            0.999,
        ),
    ],
)
def test_spare_rf_chains_work_with_the_other_settings(scheme, least, most):
    tables = {"channel": {"model": "cdl-b"}, "ofdm": {"num_subcarriers": 8, "bandwidth": 100e6}}
    schemes = [{"label": "Plain", "num_rf_chains": 4}, {"num_rf_chains": 4, **scheme}]
    plain, other = run(-5, schemes, 4, **tables)
    assert least < other["gmi"] / plain["gmi"] < most


def test_one_plane_wave_keeps_as_much_as_in_the_near_field_model():
    link = {"num_ant": 64, "num_streams": 1, "symbols_per_channel": 1}
    shares = []
    for channel in (
        {"model": "rician", "k_factor_db": 100},
        {"model": "near-field", "distance": 1e5},
    ):
        for squints in (False, True):
            (row,) = run(
                -10, None, 40, link=link, ofdm=WIDE, channel={**channel, "beam_squint": squints}
            )
            shares.append(row["rate"] / row["capacity"])
    assert shares[::2] == pytest.approx([1, 1])
    assert 0.5 < shares[1] < 0.9
    assert shares[1] == pytest.approx(shares[3], abs=0.08)


@needs_ngspice
def test_a_studys_reactive_circuits_are_ngspices_at_the_band_edges(tmp_path):
    h = gaussian(np.random.default_rng(0), 1, 1, 5, 6).repeat(2, 1)
    np.save(tmp_path / "h.npy", h)
    channel = {"model": "file", "path": str(tmp_path / "h.npy"), "normalization": "none"}
    tables = {
        "link": {"num_ant": None, "num_streams": 2},
        "channel": {**channel, "axes": "sample,subcarrier,rx,tx"},
        "ofdm": {"subcarrier_spacing": 200e6},
    }
    parts = {"reactive": True, "q_factor": 200, "carrier_frequency": 3.5e9}
    tables = scenario(10, {"components": parts}, 1, **tables)
    export_circuits(tables, tmp_path / "out", {}, None, 0, None)
    d = sm.design(h[0, 0], 2)
    f, g = (
        np.array(
            [
                ngspice_response(tmp_path / "out" / f"{side}.cir", network, hertz, tmp_path / "out")
                for hertz in (3.3e9, 3.5e9)
            ]
        )
        for side, network in (("tx", d.tx), ("rx", d.rx))
    )
    (row,) = sm.run(tables, workers=1).rows
    assert row["rate"] == pytest.approx(lmmse_rate(g @ h[0] @ f / 2**0.5, 0.1), abs=1e-6)
    assert abs(f[0] - f[1]).max() > 0.05


@pytest.mark.parametrize(
    ("bandwidth", "settings", "expected"),
    [
        (400e6, {}, ["components are the same", "leaves out beam squint"]),
        (400e6, {"channel.beam_squint": True}, ["components are the same"]),
        (400e6, {"scheme.components.reactive": True}, ["leaves out beam squint"]),
        (400e6, {"scheme.beamformer": "svd"}, []),
        (2e6, {}, []),
    ],
)
def test_a_study_warns_of_what_it_leaves_out(bandwidth, settings, expected):
    tables = {"link": {"num_ant": 32}, "channel": {"model": "rician"}}
    tables = scenario(-10, None, 4, ofdm={**WIDE, "bandwidth": bandwidth}, **tables)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sm.run(tables, overrides=settings, workers=1)
    found = [str(warning.message) for warning in caught if "This study" in str(warning.message)]
    assert len(found) == len(expected)
    assert all(any(part in message for message in found) for part in expected)


def test_guard_and_dc_subcarriers_carry_nothing():
    h = gaussian(np.random.default_rng(0), 5, 12, 3, 3)
    used = [2, 3, 4, 5, 7, 8, 9, 10]
    tables = {"link": {"num_ant": 3}, "channel": {"normalization": "none"}}
    band = {"num_guard_carriers": [2, 1], "dc_null": True}
    schemes = [{}, {"converter_bits": 12}]
    guarded, fine = run(0, schemes, 5, ofdm=band, own=h, **tables)
    (plain,) = run(0, None, 5, ofdm={}, own=h[:, used], **tables)
    for name in ("bits", "bit_errors", "rate", "capacity"):
        assert guarded[name] == pytest.approx(plain[name])
    assert fine["gmi"] == pytest.approx(plain["gmi"], rel=1e-3)


def test_unused_subcarriers_take_their_share_of_the_distortion():
    def gmi(**band):
        return run(30, {"adc_bits": 1}, 10, ofdm=band)[0]["gmi"]

    assert gmi(num_subcarriers=32, num_guard_carriers=8) > gmi(num_subcarriers=16) + 0.2


@pytest.mark.parametrize(
    "band",
    [
        {"num_subcarriers": 8, "bandwidth": 8e6},
        {"subcarrier_spacing": 1e6, "bandwidth": 8.5e6},
        {"num_subcarriers": 8, "subcarrier_spacing": 1e6, "bandwidth": 8.5e6},
    ],
)
def test_a_band_may_be_stated_by_any_two_of_its_numbers(band):
    stated, plain = (
        run(0, None, 2, ofdm=table, channel={"model": "cdl-a"})
        for table in (band, {"num_subcarriers": 8, "subcarrier_spacing": 1e6})
    )
    assert stated == plain


def budget(channel=None, **table):
    channel = {"model": "cdl-c", "normalization": "none", "path_loss_db": 100, **(channel or {})}
    tables = scenario(channels=2, ofdm={"num_subcarriers": 16}, channel=channel)
    return {**tables, "sweep": {"tx_power_dbm": -10}, "budget": table}


@pytest.mark.parametrize("table", [{}, {"bandwidth": 480e3}, {"bandwidth": 500e3}])
def test_a_budget_takes_the_bands_noise_and_the_stated_path_loss(table):
    (row,) = sm.run(budget(**table), workers=1).rows
    assert row["snr_db"] == pytest.approx(-10 + 173.98 - 10 * np.log10(480e3), abs=0.01)
    channel = {"model": "cdl-c", "normalization": "none"}
    (plain,) = run(row["snr_db"] - 100, None, 2, ofdm={"num_subcarriers": 16}, channel=channel)
    assert row["rate"] == pytest.approx(plain["rate"], rel=1e-4)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (budget(bandwidth=20e6), r"budget\.bandwidth = 2e\+07 Hz contradicts the band"),
        (budget({"path_loss_db": None}), r"state channel\.path_loss_db"),
        (budget({"normalization": "mean"}), "would be scaled away"),
        (scenario(ofdm={"bandwidth": 100}), "bandwidth is in hertz"),
        (scenario(ofdm={**WIDE, "subcarrier_spacing": 30e3}), "contradicts the band"),
        (scenario(ofdm={"num_guard_carriers": 32}), "leaves fewer than 2"),
        (scenario(scheme={"num_rf_chains": 1}), "must be from num_streams"),
        (scenario(channel={"beam_squint": True}), "no effect on model = 'rayleigh'"),
    ],
)
def test_contradictions_are_refused(tables, message):
    with pytest.raises(ValueError, match=message):
        sm.run(tables)
