"""Trained schemes in a study: their curves, their overhead, and their settings."""

import numpy as np
import pytest
from combinations import draws
from hypothesis import given, settings
from studies import column, counts, scenario

import sionna_milac as sm

pytestmark = pytest.mark.filterwarnings("ignore")
DIGITAL, HYBRID, ONE_BIT = {"beamformer": "svd"}, {"beamformer": "hybrid"}, {"converter_bits": 1}


def trained(method="ping-pong", pilots=512, **keys):
    return {"training": {"method": method, "pilots": pilots, **keys}}


def rows_of(schemes, snr_db, channels=50, **tables):
    labelled = [{"label": str(index), **keys} for index, keys in enumerate(schemes)]
    return sm.run(scenario(snr_db, labelled, channels, **tables), workers=1).rows


def one_beam_at_a_time(probe):
    identity = np.eye(probe.num_tx_ant)
    return probe.measure(np.eye(probe.num_rx_ant), identity, repeats=2)


@pytest.mark.parametrize(
    ("scheme", "pilots", "sweeps"),
    [({}, 128, 1), pytest.param({}, 520, 4, marks=pytest.mark.slow), (DIGITAL, 16, 1)],
)
def test_least_squares_has_the_ber_of_an_estimate_with_its_error(scheme, pilots, sweeps):
    tables, snr_db = {"link": {"num_ant": 16, "symbols_per_channel": 30}}, -3
    (found,) = rows_of([scheme | trained("ls", pilots)], snr_db, 600, **tables)
    error = {"csi_nmse_db": -snr_db - 10 * np.log10(sweeps)}
    (expected,) = rows_of([scheme], snr_db, 600, channel=error, **tables)
    # With no pilots left, the receiver also takes its gains from the estimate, and not the truth.
    assert 0.95 < found["ber"] / expected["ber"] < (1.2 if sweeps > 1 else 1.9)
    assert found["rate"] == pytest.approx(expected["rate"], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("pilots", "snr_db"), [(1024, -7.5), (4096, -10.5), (16384, -11.7)])
def test_the_one_bit_milac_on_cdl_c(pilots, snr_db):
    tables = {"link": {"num_ant": 64, "num_streams": 4}, "channel": {"model": "cdl-c"}}
    rows = rows_of([ONE_BIT | trained(pilots=pilots)], [snr_db, -4, 40], 150, **tables)
    assert 0.005 < rows[0]["ber"] < 0.01 and rows[1]["ber"] < 0.8 / pilots and rows[2]["ber"] == 0


@pytest.mark.parametrize("method", ["ls", "ping-pong"])
def test_pilots_that_drown_in_noise_give_random_beams(method):
    schemes = [keys | trained(method, 100) for keys in ({}, DIGITAL)]
    for row in rows_of(schemes, -50, 300, link={"symbols_per_channel": 1}):
        # Each of two random beam pairs has a mean gain of 1, and half the power.
        assert row["rate"] == pytest.approx(1e-5 / np.log(2), rel=0.15)


@pytest.mark.slow
def test_with_many_pilots_every_scheme_nears_perfect_csi_and_none_passes_it():
    @settings(max_examples=20)
    @given(draws(20))
    def check(draw):
        setting = draw.setting()
        channel = {key: value for key, value in setting.channel.items() if "csi" not in key}
        setting = setting._replace(channel=channel, snr_db=max(setting.snr_db, 0))
        scheme = draw.scheme(setting)
        # After ping-pong each end is refined alone, which takes more than these few steps.
        has_ping_pong = not (setting.users or "refine" in scheme)
        method = draw.choose("ls", "lmmse", *["ping-pong"] * 2 * has_ping_pong)
        perfect, found = setting.run(scheme, scheme | trained(method, 8000), channels=10)
        assert 0.85 * perfect["gmi"] - 0.05 < found["gmi"] < 1.12 * perfect["gmi"] + 0.05

    check()


@pytest.mark.parametrize(
    ("scheme", "tables"),
    [
        (ONE_BIT | trained(pilots=160), {}),
        (HYBRID | trained("lmmse", 160), {"ofdm": {"num_subcarriers": 4}}),
        (trained("ls", 80), {"link": {"num_users": 2, "num_user_ant": 2}}),
    ],
)
def test_llrs_from_pilots_carry_what_the_errors_allow(scheme, tables):
    """Hard decisions alone would carry ``1 - H(BER)`` a bit. Overconfident LLRs carry far less."""
    (row,) = rows_of([scheme], -2, 30, **tables)
    entropy = -sum(p * np.log2(p) for p in (row["ber"], 1 - row["ber"]))
    assert row["ber"] > 0.005 and row["gmi"] > 0.9 * 4 * (1 - entropy)


def test_training_sees_the_channel_as_it_was():
    aged = {"speed": 30, "csi_delay": 0.004}
    fresh, stale = (rows_of([trained()], 0, channel=keys)[0]["rate"] for keys in ({}, aged))
    assert stale < 0.7 * fresh


def test_the_overhead_is_charged_to_the_net_rates():
    schemes = [
        DIGITAL,
        DIGITAL | trained("ls", 100, retuning_symbols=3),
        trained("ls", 32, retuning_symbols=3),
    ]
    energy = {"rate": "net_gmi", "bandwidth": 1e6, "tx_power_dbm": 20, "unquantised_bits": 8}
    study = scenario([-10, 0, 10], schemes, 10, link={"coherence_symbols": 200}, energy=energy)
    results = sm.run(study, workers=1)
    rows = [row for row in results.rows if row["snr_db"] == 0]
    # The MiLAC sweeps 4 settings at each end, and then takes its setting for the data.
    overhead = np.array([0, 100, 32 + 3 * (4 * 4 + 1)])
    assert column(rows, "pilots").tolist() == [0, 100, 32]
    np.testing.assert_allclose(column(rows, "overhead_symbols"), overhead)
    for name in ("rate", "gmi"):
        np.testing.assert_allclose(
            column(rows, f"net_{name}"), column(rows, name) * (1 - overhead / 200)
        )
    np.testing.assert_allclose(
        column(results.energy, "bit_rate"), 1e6 * column(results.rows, "net_gmi")
    )
    needed = column(results.required_snr(net_rate=3), "snr_db")
    assert needed[0] < needed[1] - 3
    assert rows_of([trained()], 0, 2, link={"coherence_symbols": 100})[0]["net_rate"] == 0


@pytest.mark.parametrize(
    ("scheme", "tables"),
    [
        (trained("ls", 1), {}),
        (trained(pilots=1), {}),
        (HYBRID | ONE_BIT | trained(pilots=1), {"link": {"num_streams": 3}}),
        ({"beamformer": "zf"} | trained("lmmse", 1), {"link": {"num_users": 2}}),
    ],
)
def test_too_few_pilots_are_refused_with_the_least_that_works(scheme, tables):
    def run(pilots):
        training = {**scheme["training"], "pilots": pilots}
        return rows_of([scheme | {"training": training}], 10, 4, **tables)

    with pytest.raises(ValueError, match="The least that works") as refusal:
        run(1)
    least = int(str(refusal.value).split("= ")[-1].rstrip("."))
    assert run(least)[0]["ber"] < 0.2
    with pytest.raises(ValueError, match=f"pilots = {least}"):
        run(least - 1)


@pytest.mark.parametrize(
    ("scheme", "tables", "message"),
    [
        (trained(), {"link": {"num_users": 2}}, "ping-pong is for one link"),
        (trained("pingpang"), {}, "Did you mean 'ping-pong'"),
        (trained(), {"channel": {"csi_nmse_db": -10}}, "no effect on schemes with training"),
        (trained() | {"per_subcarrier": True}, {"ofdm": {}}, "no circuit can reach"),
        (trained() | DIGITAL | ONE_BIT | {"detector": "ml"}, {}, "a channel that is known"),
        (
            trained() | {"beamformer": lambda h, n, no: sm.design(h, n)},
            {},
            "must be a digital array",
        ),
        (trained(lambda probe: probe.h), {}, "AttributeError"),
        (trained(lambda probe: np.eye(3)), {}, r"must return \[\d+, 1, 8, 8\]"),
        (trained(one_beam_at_a_time, 60), {}, "takes 64 pilots"),
        (trained(), {"target": {"net_rate": 1}}, "needs link.coherence_symbols"),
    ],
)
def test_training_that_cannot_work_is_named(scheme, tables, message):
    with pytest.raises(ValueError, match=message):
        rows_of([scheme], 0, 2, **tables)


def test_a_sweep_of_training_leaves_the_untrained_schemes_as_they_are():
    sweep = {"scheme.training.pilots": [100, 400], "scheme.training.method": ["ls", "Ping_Pong"]}
    rows = sm.run(scenario(-5, [DIGITAL, trained()], 20, sweep=sweep), workers=1).rows
    (alone,) = rows_of([DIGITAL], -5, 20)
    assert {row["bit_errors"] for row in rows if row["scheme"] == "Digital SVD"} == {
        alone["bit_errors"]
    }
    rates = [row["rate"] for row in rows if row["scheme"] == "Stem MiLAC, trained"]
    assert max(rates[:2]) < min(rates[2:]) and max(rates) < alone["rate"]


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_resuming_and_workers_give_the_same_counts(tmp_path, workers):
    schemes = [ONE_BIT | trained(pilots=100), DIGITAL | trained(one_beam_at_a_time, 100)]
    whole = sm.run(scenario([-5, 0], schemes, 60), workers=1).rows
    sm.run(scenario(0, schemes[:1], 13), tmp_path, workers=workers, plots=False)
    resumed = sm.run(scenario([-5, 0], schemes, 60), tmp_path, workers=workers, plots=False).rows
    assert counts(resumed) == counts(whole) == counts(sm.load_results(tmp_path).rows)

    other = sm.run(scenario([-5, 0], schemes, 60, seed=2), tmp_path / "b", workers=1, plots=False)
    merged = sm.merge([tmp_path, tmp_path / "b"]).rows
    assert (
        column(merged, "bit_errors")
        == column(whole, "bit_errors") + column(other.rows, "bit_errors")
    ).all()


def test_the_voltage_convention_only_shifts_the_snr():
    schemes = [trained(pilots=64), DIGITAL | trained(pilots=64)]
    power = rows_of(schemes, 0, 20)
    voltage = rows_of(schemes, 20 * np.log10(2), 20, link={"convention": "voltage"})
    np.testing.assert_allclose(column(voltage, "rate"), column(power, "rate"), rtol=1e-4)


def test_a_digital_receivers_sounding_follows_a_channel_that_has_changed():
    tables = {"link": {"num_ant": 16}, "channel": {"speed": 30, "csi_delay": 0.004}}
    milac, digital = rows_of([trained(pilots=256), DIGITAL | trained(pilots=256)], 0, 20, **tables)
    assert digital["rate"] > 3 * milac["rate"]


@pytest.mark.slow
def test_a_trained_hybrid_array_chooses_a_good_mode():
    link = {"num_streams": 4, "power": "waterfilling"}
    perfect, found = rows_of(
        [HYBRID | ONE_BIT, HYBRID | ONE_BIT | trained("ls", 16384)], -10, link=link
    )
    assert found["gmi"] > 0.8 * perfect["gmi"]
