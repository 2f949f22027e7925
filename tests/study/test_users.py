"""Studies of several users, and the rivals, beside formulas and plain simulations."""

import itertools

import numpy as np
import pytest
from reference import gaussian, q_function, textbook_wmmse, user_sinr
from scipy import special, stats
from studies import read_csv, scenario

import sionna_milac as sm
from sionna_milac.channels.source import NumpyRandom
from sionna_milac.link.settings import Case
from sionna_milac.report.export import export_circuits

pytestmark = pytest.mark.filterwarnings("ignore:This study", "ignore:For the sum rate")
UPLINK = {"direction": "uplink"}
BAND = {"num_subcarriers": 8, "subcarrier_spacing": 1e6, "dc_null": True}


def with_users(*args, users=3, link=None, **tables):
    return scenario(*args, link={"num_streams": None, "num_users": users, **(link or {})}, **tables)


def run(*args, own=None, **kwargs):
    return sm.run(with_users(*args, **kwargs), channel=own, workers=1).rows


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_zero_forcing_has_the_ber_of_its_formula(direction):
    (row,) = run(4, {"beamformer": "zf"}, 600, channel={"direction": direction})
    expected = stats.gamma(8 - 3 + 1).expect(lambda gain: q_function(np.sqrt(gain * 10**0.4 / 3)))
    assert row["ber"] == pytest.approx(expected, rel=0.08)
    assert row["ber_semi_analytic"] == pytest.approx(row["ber"], rel=0.04)
    assert 1.4 * row["ber"] < row["weakest_ber"] < 3 * row["ber"]
    assert row["weakest_ber_low"] < row["weakest_ber"] < row["weakest_ber_high"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "low", "high"),
    [
        ({"beamformer": "zf"}, 0.9, 1.7),
        ({"beamformer": "zf", "dac_bits": 1}, 9.4, 10.2),
        ({"beamformer": "squid"}, 3.7, 4.5),
        ({"dac_bits": 1, "objective": "fair"}, 1.7, 2.5),
    ],
)
def test_the_snr_that_128_antennas_need_for_16_users(scheme, low, high):
    below, above = run([low, high], scheme, 100, users=16, link={"num_ant": 128})
    assert below["ber"] > 1e-3 > above["ber"]


def test_the_schemes_rates_are_those_of_their_matrices():
    h = gaussian(np.random.default_rng(0), 10, 3, 8) * [[1], [1], [0.3]]
    schemes = [{}, {"beamformer": "wmmse"}, {"beamformer": "hybrid", "num_rf_chains": 6}]
    schemes += [{"label": "Digital stage", "equalizer": True}]
    milac, *others = run(10, schemes, 10, own=h, channel={"normalization": "none"})
    d = sm.design(h, 3, 0.1, ends="tx")
    rates = np.log2(1 + user_sinr(h @ d.f * np.sqrt(d.power)[:, None], 0.1))
    assert milac["rate"] == pytest.approx(rates.sum(1).mean())
    assert milac["weakest_rate"] == pytest.approx(rates.min(1).mean())
    assert milac["reflected"] == pytest.approx(d.reflected.mean())
    w = np.array([textbook_wmmse(one, 0.1, 100) for one in h])
    digital = np.log2(1 + user_sinr(h @ w, 0.1)).sum(1).mean()
    assert [row["rate"] for row in others] == pytest.approx([digital] * 3, rel=2e-3)


def test_an_uplinks_one_bit_adcs_cost_nothing_and_an_equaliser_reaches_lmmse():
    schemes = [
        {},
        {"adc_bits": 1},
        {"label": "Equalised", "equalizer": True},
        {"beamformer": "rzf"},
    ]
    schemes += [{"label": "4 bits", "equalizer": True, "adc_bits": 4}]
    plain, one_bit, equalised, lmmse, coarse = run(6, schemes, 200, channel=UPLINK)
    assert one_bit["bit_errors"] == plain["bit_errors"]
    assert plain["rate"] < equalised["rate"] == pytest.approx(lmmse["rate"])
    assert lmmse["ber"] < coarse["ber"] < plain["ber"]
    assert plain["reflected"] is None


def test_users_who_are_switched_off_count_and_are_reported():
    h = gaussian(np.random.default_rng(0), 20, 3, 8) * [[1], [1], [0.01]]
    schemes = [{}, {"label": "Fair", "objective": "fair"}]
    with pytest.warns(UserWarning, match=r"switched off by 'Stem MiLAC'\."):
        greedy, fair = run(10, schemes, 20, own=h)
    assert greedy["users_off"] == pytest.approx(1 / 3)
    assert greedy["weakest_ber"] == pytest.approx(0.5, abs=0.03)
    assert greedy["bits"] == fair["bits"] and fair["weakest_rate"] > greedy["weakest_rate"]


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_on_ofdm_a_digital_stage_does_what_one_network_cannot(direction):
    schemes = [
        {"label": "Alone", "equalizer": False, "components": {"reactive": True}},
        {"label": "Each", "per_subcarrier": True, "equalizer": False},
        {"label": "Staged", "equalizer": True},
        {"label": "All chains", "num_rf_chains": 8},
        {"beamformer": "wmmse"},
        {"beamformer": "hybrid", "num_rf_chains": 4, "converter_bits": 5},
    ]
    channel = {"model": "cdl-b", "direction": direction}
    results = sm.run(with_users(10, schemes, 5, ofdm=BAND, channel=channel), workers=1)
    alone, each, staged, all_chains, digital, _ = (row["rate"] for row in results.rows)
    assert alone < min(each, staged) and max(each, staged) < digital
    assert all_chains == pytest.approx(digital, rel=1e-4)
    assert [row["rf_chains"] for row in results.hardware] == [3, 3, 3, 8, 8, 4]


@pytest.mark.parametrize("tables", [{}, {"ofdm": BAND, "channel": {"model": "cdl-b"}}])
def test_squid_beats_quantised_zero_forcing(tables):
    schemes = [{"beamformer": "squid"}, {"beamformer": "zf", "dac_bits": 1}]
    link = {"num_ant": 24, "symbols_per_channel": 30}
    squid, linear = run(12, schemes, 20, link=link, **tables)
    assert squid["ber"] < linear["ber"] / 2


def drawn(model, count=300, **settings):
    case = {"link": {"num_ant": 16, "num_users": 2}, "channel": {"model": model, **settings}}
    source = Case.parse(case).resolved().source()
    return source.draw(NumpyRandom(0), count)[0].h[:, 0] / source.mean_gain() ** 0.5


@pytest.mark.parametrize("model", ["rician", "cdl-d", "near-field"])
def test_each_user_has_its_own_angles(model):
    h = drawn(model, array={"pattern": "omni" if model == "rician" else "38.901"})
    assert np.mean(abs(h) ** 2) == pytest.approx(1, rel=0.08)
    slopes = np.angle(np.sum(h[..., 1:] * h[..., :-1].conj(), -1))
    assert slopes.std() > 1 and abs(np.corrcoef(slopes.T)[0, 1]) < 0.2


def test_a_file_of_single_users_gives_groups_and_uses_none_twice(tmp_path):
    np.save(tmp_path / "h.npy", np.eye(8)[:7, None] * 2.0 ** np.arange(7)[:, None, None])
    channel = {"model": "file", "path": str(tmp_path / "h.npy"), "axes": "sample,rx,tx"}
    tables = {"link": {"num_ant": None}, "channel": {**channel, "normalization": "none"}}
    (row,) = run(100, {"beamformer": "zf"}, **tables)
    assert (row["channels"], row["stop_reason"]) == (2, "end_of_file")
    # Each user adds twice its index to the rate, so the total names the one that is left over.
    left_over = 21 - (2 * row["rate"] - 6 * np.log2(1e10 / 3)) / 2
    assert left_over == pytest.approx(round(left_over), abs=1e-6) and 0 <= round(left_over) <= 6

    export_circuits(with_users(**tables), tmp_path / "out", {}, None, 1, 3.5e9)
    np.testing.assert_array_equal(np.load(tmp_path / "out" / "channel.npy").argmax(1), [3, 4, 5])
    assert not (tmp_path / "out" / "rx.cir").exists()


def test_a_function_may_draw_one_user_or_all():
    def one(size, rng):
        return gaussian(rng, size, 8, 1)

    def everyone(size, rng):
        return gaussian(rng, size, 8, 3)

    rows = [run(0, None, 200, own=draw, channel=UPLINK)[0] for draw in (one, everyone)]
    assert rows[0]["rate"] == pytest.approx(rows[1]["rate"], rel=0.05)


@pytest.mark.medium
def test_a_study_of_users_resumes_and_plots_the_weakest(tmp_path):
    tables = with_users([0, 5], {"objective": "fair"}, 4, sweep={"link.num_users": [2, 3]})
    sm.run(tables, tmp_path, workers=1, plots=False)
    more = {"stop.min_channels": 8, "stop.max_channels": 8}
    resumed = sm.run(tables, tmp_path, overrides=more, workers=1).rows
    fresh = sm.run(tables, overrides=more, workers=1).rows
    assert [row["weakest_ber"] for row in resumed] == [row["weakest_ber"] for row in fresh]
    assert (tmp_path / "ber_weakest.png").exists()
    assert float(read_csv(tmp_path / "results.csv")[0]["weakest_rate"]) > 0


def test_the_ml_detector_is_a_plain_search_over_every_vector():
    rng, no = np.random.default_rng(0), 0.5
    h = gaussian(rng, 6, 6)
    f = np.linalg.svd(h)[2][:2].conj().T

    def mine(h, num_streams, no):
        return f, f.conj().T @ h.conj().swapaxes(1, 2)

    signs = np.array(list(itertools.product([1, -1], repeat=4)))
    x = signs @ np.kron(np.eye(2), [[1], [1j]]) @ f.T / 2
    x = (np.sign(x.real) + 1j * np.sign(x.imag)) * np.sqrt(np.mean(abs(x) ** 2, 0) / 2)
    means, sent = (x @ h.T).view(float) / np.sqrt(no / 2), rng.integers(16, size=40_000)
    heard = np.sign(means[sent] + rng.normal(size=(len(sent), 12)))
    chances = np.exp(special.log_ndtr(heard[:, None] * means).sum(-1))
    expected = np.mean(chances @ signs * signs[sent] < 0)

    scheme = {"beamformer": mine, "converter_bits": 1}
    tables = scenario(3.01, [{**scheme, "detector": "ml"}, scheme], link={"num_ant": 6})
    tables["channel"] = {"normalization": "none"}
    exact, linear = sm.run(tables, channel=np.stack([h] * 100), workers=1).rows
    assert exact["ber"] == pytest.approx(expected, rel=0.08)
    assert exact["ber"] < 0.9 * linear["ber"] and exact["gmi"] > linear["gmi"]


ML = {"beamformer": "svd", "adc_bits": 1, "detector": "ml"}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (with_users(users=9), r"more users \(9\) than the base station has antennas \(8\)"),
        (with_users(link={"num_streams": 2}), "Each of the 3 users has as many streams"),
        (with_users(link={"num_rx_ant": 2}), "must be 1 or 3"),
        (with_users(link={"power": "waterfilling"}), "objective shares out the power"),
        (with_users(scheme={"beamformer": "svd"}), "users who cooperate"),
        (with_users(scheme={"beamformer": "squid", "dac_bits": 2}), "1-bit DACs"),
        (with_users(scheme={"beamformer": "squid"}, channel=UPLINK), "no uplink"),
        (with_users(channel={"rx_correlation": 0.5}), "that end is the users'"),
        (
            with_users(scheme={"beamformer": lambda h, n, no: (np.eye(8, 3), np.ones((3, 3)))}),
            "diagonal",
        ),
        (scenario(scheme={"beamformer": "zf"}), r"set link\.num_users"),
        (scenario(scheme={"objective": "fair"}), r"needs link\.num_users"),
        (scenario(channel=UPLINK), "direction has no effect"),
        (scenario(scheme={**ML, "beamformer": "stem"}), "for a digital array"),
        (scenario(scheme=ML, link={"num_streams": 7}), "at most 4096 vectors"),
        (scenario(scheme=ML, channel={"csi_nmse_db": -20}), "channel that is known"),
    ],
)
def test_what_does_not_fit_is_named(tables, message):
    with pytest.raises(ValueError, match=message):
        sm.run(tables, workers=1)


@pytest.mark.parametrize(
    ("scheme", "tables"),
    [
        ({"beamformer": "zf"}, with_users()),
        ({"beamformer": "rzf", "dac_bits": 1}, with_users()),
        ({"beamformer": "squid"}, with_users()),
        ({"equalizer": True}, with_users(channel=UPLINK)),
        ({"num_rf_chains": 3}, scenario()),
        ({"beamformer": "hybrid"}, scenario()),
    ],
)
def test_one_bit_outputs_carry_at_least_what_a_binary_symmetric_channel_does(scheme, tables):
    settings = {"scheme": {**scheme, "adc_bits": 1}, "snr_db": [-2, 3], "stop.max_channels": 30}
    for row in sm.run(tables, overrides=settings, workers=1).rows:
        entropy = (special.entr(row["ber"]) + special.entr(1 - row["ber"])) / np.log(2)
        assert row["gmi"] / (2 * row["streams_on"]) > 1 - entropy - 0.03


def test_on_an_ofdm_uplink_a_network_for_each_subcarrier_is_an_upper_bound():
    schemes = [{}, {"label": "Each", "per_subcarrier": True}, {"beamformer": "rzf"}]
    one, each, digital = run(10, schemes, 4, ofdm=BAND, channel={"model": "cdl-c", **UPLINK})
    assert one["rate"] < each["rate"] == pytest.approx(digital["rate"])
