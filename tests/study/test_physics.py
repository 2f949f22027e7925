"""A study's numbers beside theory and plain simulations."""

from pathlib import Path

import numpy as np
import pytest
from marks import slow
from reference import Y0, gaussian, polar_factor, q_function, qpsk_ber, singular_values
from scipy import integrate, special
from studies import read_csv, scenario

import sionna_milac as sm


def run(*args, **kwargs):
    return sm.run(scenario(*args, **kwargs), workers=1).rows


def fixed_channel(tmp_path, h, count=100):
    np.save(tmp_path / "h.npy", np.broadcast_to(h, (count, *h.shape)))
    return {
        "model": "file",
        "path": str(tmp_path / "h.npy"),
        "axes": "sample,rx,tx",
        "normalization": "none",
    }


def test_ideal_schemes_share_bits_and_noise_and_match_theory():
    schemes = [{"beamformer": "svd"}, {"beamformer": "fully"}, {}, {"converter_bits": 1}]
    rows = run(-3, schemes, 1000)
    assert len({row["bit_errors"] for row in rows}) == 1
    expected = qpsk_ber(8, 8, 2, 10**0.3)
    assert rows[3]["ber"] == pytest.approx(expected, rel=0.05)
    assert rows[3]["ber_semi_analytic"] == pytest.approx(expected, rel=0.04)
    assert rows[3]["rate"] is None
    assert rows[0]["ebno_db"] == pytest.approx(-3 - 10 * np.log10(4))


def test_one_bit_is_not_enough_for_16qam():
    fine, two, one = run(
        20, [{}, {"converter_bits": 2}, {"converter_bits": 1}], link={"modulation": "16qam"}
    )
    assert fine["bit_errors"] == two["bit_errors"] == 0
    assert one["ber"] == pytest.approx(0.25, abs=0.01)
    assert one["gmi"] == pytest.approx(4, abs=0.01)


def test_gmi_is_the_mutual_information_of_bpsk_and_of_a_binary_symmetric_channel(tmp_path):
    link = {"num_ant": 1, "num_streams": 1, "symbols_per_channel": 2000}
    soft, hard = run(
        0, [{}, {"converter_bits": 1}], link=link, channel=fixed_channel(tmp_path, np.eye(1))
    )
    lost = integrate.quad(lambda y: np.exp(-((y - 1) ** 2) / 2) * np.logaddexp(0, -2 * y), -9, 11)[
        0
    ]
    assert soft["gmi"] == pytest.approx(2 - 2 * lost / np.sqrt(2 * np.pi) / np.log(2), rel=0.01)
    p = q_function(1)
    assert hard["gmi"] == pytest.approx(
        2 - 2 * (special.entr(p) + special.entr(1 - p)) / np.log(2), rel=0.01
    )


def test_the_digital_baseline_matches_a_plain_simulation(tmp_path):
    rng = np.random.default_rng(0)
    h, no = gaussian(rng, 8, 8), 1.0
    d = sm.design(h, 2)

    def one_bit(x):
        return (np.sign(x.real) + 1j * np.sign(x.imag)) * np.sqrt(np.mean(abs(x) ** 2, 0) / 2)

    s = one_bit(gaussian(rng, 100_000, 2))
    z = one_bit(one_bit(s @ d.f.T / 2**0.5) @ h.T + no**0.5 * gaussian(rng, 100_000, 8)) @ d.g.T
    z /= np.mean(z * s.conj(), 0)
    expected = np.mean([z.real * s.real < 0, z.imag * s.imag < 0])
    scheme = {"beamformer": "svd", "converter_bits": 1, "phases": "smallest"}
    (row,) = run(0, scheme, 400, channel=fixed_channel(tmp_path, h, 400))
    assert row["ber"] == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(
    "tables", [{}, {"ofdm": {"num_subcarriers": 8}, "channel": {"model": "cdl-c"}}]
)
@pytest.mark.parametrize("beamformer", ["svd", "stem", "hybrid"])
def test_fine_converters_change_nothing(beamformer, tables):
    schemes = [{"beamformer": beamformer}, {"beamformer": beamformer, "converter_bits": 14}]
    plain, fine = run(3, schemes, 50, link={"modulation": "16qam"}, **tables)
    assert fine["ber"] == pytest.approx(plain["ber"], rel=0.005)
    assert fine["gmi"] == pytest.approx(plain["gmi"], rel=0.002)


def test_ofdm_on_a_flat_channel_is_narrowband_but_one_bit_is_not_free():
    (narrow,) = run(-3, channels=200)
    wide, coarse = run(-3, [{}, {"converter_bits": 1}], 200, ofdm={"num_subcarriers": 16})
    assert wide["rate"] == pytest.approx(narrow["rate"], rel=1e-9)
    assert wide["ber"] == pytest.approx(narrow["ber_semi_analytic"], rel=0.05)
    assert coarse["ber"] > 3 * wide["ber"]


def test_a_network_for_each_subcarrier_is_a_labelled_upper_bound():
    tables = {
        "ofdm": {"num_subcarriers": 8, "subcarrier_spacing": 2e6},
        "channel": {"model": "cdl-a"},
    }
    one, each, digital = run(
        5, [{}, {"label": "Each", "per_subcarrier": True}, {"beamformer": "svd"}], 20, **tables
    )
    assert each["scheme"] == "Each (per-subcarrier upper bound)"
    assert one["rate"] < each["rate"] == pytest.approx(digital["rate"])
    assert one["ber_semi_analytic"] is None


def test_streams_that_are_off_carry_no_bits(tmp_path):
    channel = fixed_channel(tmp_path, np.diag([2.0, 0.1]))
    (row,) = run(0, link={"num_ant": 2, "power": "waterfilling"}, channel=channel)
    assert (row["streams_on"], row["bits"]) == (1, 100 * 200)
    assert row["rate"] == pytest.approx(row["capacity"]) == pytest.approx(np.log2(5))
    assert row["ber_semi_analytic"] == pytest.approx(q_function(2))


def test_the_semi_analytic_ber_goes_deep_and_shows_when_rare_channels_dominate():
    (steady,) = run(-2, link={"num_ant": 64, "num_streams": 4}, channels=200)
    assert steady["bit_errors"] == 0 < steady["ber_semi_analytic"] < 1e-6 < steady["ber_high"]
    assert steady["ber_semi_analytic_high"] < 2 * steady["ber_semi_analytic"]
    (fading,) = run(35, link={"num_ant": 2}, channels=200)
    assert fading["ber_semi_analytic_high"] > 10 * fading["ber_semi_analytic"]


def test_imperfect_csi_costs_both_alike_until_the_digital_receiver_equalises():
    def without_equaliser(h, num_streams, no):
        d = sm.design(h, num_streams)
        return d.f, d.g

    known = run(10)[0]
    schemes = [{}, {"beamformer": without_equaliser, "equalizer": False}, {"beamformer": "svd"}]
    stem, plain, digital = run(10, schemes, channel={"csi_nmse_db": -5})
    assert stem["rate"] == pytest.approx(plain["rate"])
    assert 1.1 * stem["rate"] < digital["rate"] < 0.95 * known["rate"]
    assert stem["capacity"] == pytest.approx(known["capacity"])


def test_real_components_report_where_the_power_goes_and_keep_their_noise(tmp_path):
    h, parts = (
        gaussian(np.random.default_rng(1), 8, 8),
        {"q_factor": 10, "susceptance_range": [-Y0, Y0]},
    )
    (row,) = run(0, {"components": parts, "refine": 200}, channel=fixed_channel(tmp_path, h))
    d = sm.design(h, 2, 1.0, components=sm.Components(**parts), refine=200)
    assert row["radiated"] == pytest.approx(np.sum(abs(d.f) ** 2) / 2, rel=1e-3)
    assert row["radiated"] + row["reflected"] + row["dissipated"] == pytest.approx(1)
    assert row["dissipated"] > 0.1
    power = abs(d.g @ h @ d.f) ** 2 / 2
    sinr = np.diag(power) / (1 + power.sum(1) - np.diag(power))
    assert row["ber"] == pytest.approx(q_function(sinr**0.5).mean(), rel=0.1)


def test_hybrid_with_twice_the_rf_chains_is_within_one_percent_of_digital():
    schemes = [{"beamformer": "svd"}, {"beamformer": "hybrid", "num_rf_chains": 8}, {}]
    results = sm.run(scenario(10, schemes, 20, link={"num_ant": 64, "num_streams": 4}), workers=1)
    assert results.rows[1]["rate"] == pytest.approx(results.rows[0]["rate"], rel=1e-4)
    parts = [
        (row["rf_chains"], row["converters"], row["tunable_parts"]) for row in results.hardware
    ]
    assert parts == [(128, 256, 0), (16, 32, 1024), (8, 16, 1032)]


def test_a_link_budget_gives_the_snr_of_friis():
    tables = scenario(link={"num_ant": 1, "num_streams": 1}, channels=2)
    tables["channel"] = {"model": "near-field", "distance": 100, "normalization": "none"}
    tables.update(sweep={"tx_power_dbm": 0}, budget={"bandwidth": 1e7, "noise_figure_db": 5})
    (row,) = sm.run(tables, workers=1).rows
    snr_db = 0 - 83.33 - (-173.98 + 70 + 5)
    assert row["rate"] == pytest.approx(np.log2(1 + 10 ** (snr_db / 10)), rel=1e-3)


def test_large_cdl_arrays_get_the_same_beams_from_their_steering_matrices():
    tables = {"link": {"num_ant": 640}, "channel": {"model": "cdl-c", "normalization": "sample"}}
    (thin,) = run(0, channels=1, **tables)
    tables["channel"]["csi_nmse_db"] = -200
    (dense,) = run(0, channels=1, **tables)
    assert (thin["rate"], thin["capacity"]) == pytest.approx(
        (dense["rate"], dense["capacity"]), rel=1e-5
    )


@pytest.mark.parametrize("sizes", [[32, 64], slow(list(range(96, 257, 32)))])
def test_the_papers_rate_figure(sizes):
    table = read_csv(Path(__file__).parents[1] / "data" / "rayleigh_capacity.csv")
    expected = {(int(r["num_ant"]), int(r["num_streams"]), float(r["snr_db"])): r for r in table}
    overrides = {"sweep.link.num_ant": sizes, "stop.min_channels": 20, "stop.max_channels": 20}
    rows = sm.run("paper-rate", overrides=overrides).rows
    assert len(rows) == 16 * len(sizes)
    for row in rows:
        point = expected[row["link.num_ant"], row["link.num_streams"], row["snr_db"]]
        error = (float(point["standard_error"]) + 0.0005) * np.sqrt(1 + 400 / 20)
        assert row["rate"] == pytest.approx(float(point["capacity"]), abs=4 * error)
        assert row["rate"] == pytest.approx(row["capacity"], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "snrs"), [(2, [5, 20, 35]), (32, [-12, -6, -3])])
def test_intervals_cover_the_truth_with_early_stopping(size, snrs):
    sigma = singular_values(
        gaussian(np.random.default_rng(0), 2_000_000 // size**2 * (1 + size // 4), size, size), 2
    )
    covered = {name: [] for name in ("ber", "bler", "rate", "ber_semi_analytic")}
    for seed in range(200):
        tables = scenario(snrs, None, link={"num_ant": size}, seed=seed)
        tables["stop"] = {"min_channels": 50, "max_channels": 200, "relative_error": 0.3}
        for index, row in enumerate(sm.run(tables, workers=1).rows):
            if seed == 0:
                snr = sigma**2 / 2 * 10 ** (row["snr_db"] / 10)
                chance = q_function(np.sqrt(snr))
                truth = [
                    chance.mean(),
                    1 - ((1 - chance) ** 200).mean(),
                    np.log2(1 + snr).sum(1).mean(),
                    chance.mean(),
                ]
                for name, value in zip(covered, truth, strict=True):
                    covered[name].append((value, []))
            for name, points in covered.items():
                if row[name] is not None:
                    points[index][1].append(
                        row[f"{name}_low"] <= points[index][0] <= row[f"{name}_high"]
                    )
    coverage = {name: [np.mean(hits) for _, hits in points] for name, points in covered.items()}
    assert min(min(shares) for shares in coverage.values()) >= 0.92, coverage


def test_a_hybrid_arrays_dacs_radiate_no_extra_power(monkeypatch):
    from sionna_milac.study.numpy_blocks import NumpyBlocks

    powers = []

    def analog_precode(self, x):
        powers.append(
            np.sum(abs(x @ self._stages.analog_precoder.swapaxes(-1, -2)) ** 2, -1).mean()
        )
        return x

    monkeypatch.setattr(NumpyBlocks, "analog_precode", analog_precode)
    run(0, {"beamformer": "hybrid", "num_rf_chains": 3, "dac_bits": 1}, 20)
    assert powers == [pytest.approx(1, rel=0.01)] * 2  # with its digital precoder, and without


def test_refining_once_tunes_the_streams_that_water_filling_turns_on_later():
    scheme = {"components": {"q_factor": 100}, "refine": 200, "refine_snr_db": -10}
    filled, equal = run(
        25, scheme, 10, link={"num_streams": 4}, sweep={"link.power": ["waterfilling", "equal"]}
    )
    assert filled["streams_on"] > 3.5 and filled["rate"] >= equal["rate"]
    assert equal["bit_errors"] == 0


def test_varactors_follow_the_stated_carrier_and_fade_at_the_band_edges():
    parts = {"components": {"varactor": True}, "refine": 100}
    rows = run(10, parts, 4, sweep={"channel.carrier_frequency": [3.499e9, 3.5e9]})
    assert rows[0]["rate"] == pytest.approx(rows[1]["rate"], rel=0.05)
    with pytest.raises(ValueError, match=r"set channel\.carrier_frequency"):
        run(10, parts)

    tables = {"channel": {"carrier_frequency": 2.4e9}, "ofdm": {"num_subcarriers": 4}}
    sweep = {"ofdm.subcarrier_spacing": [1e3, 1e8]}
    narrow, _, wide, bound = run(
        10, [parts, {**parts, "label": "Each", "per_subcarrier": True}], 4, sweep=sweep, **tables
    )
    assert wide["rate"] < 0.9 * narrow["rate"]
    assert bound["rate"] == pytest.approx(narrow["rate"], rel=0.01)


def test_the_gmi_and_its_interval_stay_within_their_range():
    for row in run([-45, 30], {"beamformer": "svd", "converter_bits": 3}):
        assert 0 <= row["gmi_low"] <= row["gmi"] <= row["gmi_high"] <= 4


@pytest.mark.parametrize("modulation", ["qpsk", "16qam", slow("64qam")])
def test_one_more_bit_never_lowers_the_gmi(modulation, tmp_path):
    link = {"num_ant": 1, "num_streams": 1, "symbols_per_channel": 2000, "modulation": modulation}
    sweep = {"scheme.adc_bits": [1, 2, 3, 4, 5, 9]}
    rows = run([-5, 10, 20], link=link, sweep=sweep, channel=fixed_channel(tmp_path, np.eye(1)))
    gmi = np.reshape([row["gmi"] for row in rows], (6, 3))
    assert np.diff(gmi, axis=0).min() > -2e-4
    assert modulation != "16qam" or gmi[2, 1] > 3.0


def test_ends_with_their_own_estimates_need_continuous_phases_or_the_precoded_channel():
    schemes = [
        {"label": "Smallest", "converter_bits": 1, "phases": "smallest"},
        {"label": "Default", "converter_bits": 1},
        {"label": "Tuned", "converter_bits": 1, "receiver": "precoded"},
    ]
    tables = {"link": {"num_ant": 32}, "sweep": {"channel.tx_csi_nmse_db": [-35, -15]}}
    small, large = np.reshape([row["ber"] for row in run(30, schemes, **tables)], (2, 3))
    assert small[0] > 0.001 + 10 * small[1]
    assert small[2] == large[2] == 0
    assert large[1] > 0.005


@pytest.mark.slow
@pytest.mark.parametrize("beamformer", ["stem", "svd", "hybrid"])
def test_a_receiver_tuned_to_the_precoded_channel_has_the_rate_of_its_polar_factor(beamformer):
    scheme = {"beamformer": beamformer, "receiver": "precoded"}
    scheme |= {"num_rf_chains": 4} if beamformer == "hybrid" else {"phases": "continuous"}
    channel = {"tx_csi_nmse_db": -5, "rx_csi_nmse_db": -15}
    (row,) = run(10, scheme, 1000, channel=channel)
    h, at_tx, at_rx = sm.draw_channels(
        "rayleigh", 4000, 8, 8, seed=0, return_estimate=True, **channel
    )
    assert np.mean(abs(at_rx - h) ** 2) == pytest.approx(10**-1.5, rel=0.02)
    f = np.linalg.svd(at_tx)[2][..., :2, :].conj().swapaxes(-1, -2)
    effective = polar_factor(at_rx @ f).conj().swapaxes(-1, -2) @ h @ f / 2**0.5
    if beamformer == "stem":
        signal = abs(np.einsum("...ii->...i", effective)) ** 2
        sinr = signal / (np.sum(abs(effective) ** 2, -1) - signal + 0.1)
    else:
        errors = np.linalg.inv(np.eye(2) + effective.conj().swapaxes(-1, -2) @ effective / 0.1)
        sinr = 1 / np.einsum("...ii->...i", errors).real - 1
    expected = np.log2(1 + sinr).sum(-1).mean()
    assert row["rate"] == pytest.approx(expected, rel=0.02)


def test_a_receiver_that_is_up_to_date_undoes_the_phase_of_an_old_precoder():
    def ber(key):
        scheme = {"converter_bits": 1, "receiver": "precoded"}
        return run(
            20, scheme, link={"num_ant": 32}, channel={"model": "cdl-c", "speed": 3, key: 4e-3}
        )[0]["ber"]

    assert ber("tx_csi_delay") < 0.1 * ber("csi_delay")


def test_the_digital_one_bit_baseline_picks_phases_that_suit_it(tmp_path):
    h = sm.draw_channels("near-field", 1, 64, 64, distance=30, max_angle_deg=0)[0, 0]
    rng, (u, sigma, vh) = np.random.default_rng(0), np.linalg.svd(h)
    no = sigma[1] ** 2 / 2 / 10**1.8

    def one_bit(x):
        return (np.sign(x.real) + 1j * np.sign(x.imag)) * np.sqrt(np.mean(abs(x) ** 2, 0) / 2)

    def ber(phases):
        s = one_bit(gaussian(rng, 5000, 2))
        x = one_bit(s * phases @ vh[:2].conj() / 2**0.5)
        z = one_bit(x @ h.T + no**0.5 * gaussian(rng, 5000, 64)) @ u[:, :2].conj()
        z /= np.mean(z * s.conj(), 0)
        return np.mean([z.real * s.real < 0, z.imag * s.imag < 0])

    others = [ber(phases) for phases in np.exp(2j * np.pi * rng.random((20, 2)))]
    scheme = {"beamformer": "svd", "converter_bits": 1}
    (row,) = run(
        -10 * np.log10(no), scheme, link={"num_ant": 64}, channel=fixed_channel(tmp_path, h)
    )
    assert row["ber"] < min(3e-4, max(others) / 20)
