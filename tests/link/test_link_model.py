"""The link model under Sionna's own tools, beside theory and beside the study runner."""

import numpy as np
import pytest
from frameworks import SIONNA, TORCH, array, tensor
from marks import slow
from reference import Y0, qpsk_ber

import sionna_milac as sm

utils = SIONNA.module("utils")
REAL = {"q_factor": 30, "susceptance_range": [-3 * Y0, 3 * Y0], "tolerance": 0.05}
CLOSE_DIPOLES = sm.dipole_impedances(8, 0.2, loss_resistance=1)
COUPLED = {"channel": {"array": {"coupling": "dipole", "spacing": 0.2, "loss_resistance": 1}}}
BAND = {"ofdm": {"num_subcarriers": 8, "subcarrier_spacing": 1e6}, "channel": {"model": "cdl-a"}}


@pytest.fixture(autouse=True)
def seeded():
    SIONNA.config.seed = 1


USERS = {"link": {"num_users": 2}}
WIDE = {
    "ofdm": {"num_subcarriers": 6, "bandwidth": 300e6, "dc_null": True},
    "channel": {"model": "cdl-d", "beam_squint": True},
}


def sim_ber(link, ebno_db, batch_size, batches=1, **options):
    ber, bler = utils.sim_ber(
        link, tensor(np.float32([ebno_db])), batch_size, batches, verbose=False, **options
    )
    return float(ber[0]), float(bler[0])


@pytest.mark.parametrize("scheme", [{"converter_bits": 1}, {"beamformer": "svd"}])
@pytest.mark.parametrize(("num_tx", "num_rx"), [(8, 8), (12, 5)])
def test_ber_on_rayleigh_matches_theory(scheme, num_tx, num_rx):
    link = sm.Link(num_tx_ant=num_tx, num_rx_ant=num_rx, num_streams=2, **scheme)
    expected = qpsk_ber(num_rx, num_tx, 2, no=1 / (4 * 10**-0.9))
    assert sim_ber(link, -9, 1000)[0] == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
@pytest.mark.skipif(TORCH, reason="TensorFlow's graphs")
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_sim_ber_compiles_the_link(mode):
    channel = {"model": "cdl-c", "csi_nmse_db": -40}
    # The layers' own tests compile the circuits, which is slow.
    link = sm.Link(
        8, 2, channel=channel, beamformer="stem" if mode == "graph" else "svd", phases="continuous"
    )
    eager = sim_ber(link, -9, 500)[0]
    assert sim_ber(link, -9, 500, graph_mode=mode)[0] == pytest.approx(eager, rel=0.15)


def test_plot_ber_accepts_a_bundled_scenarios_link_and_follows_the_seed():
    link = sm.Link.from_scenario("one-bit-cdl", "Stem MiLAC, 1-bit", overrides={"link.num_ant": 8})
    found = []
    for _ in range(2):
        SIONNA.config.seed = 3
        ebno_dbs = tensor(np.float32([-10, 0]))
        found.append(
            array(utils.PlotBER().simulate(link, ebno_dbs, 20, 1, show_fig=False, verbose=False)[0])
        )
    np.testing.assert_array_equal(*found)
    assert found[0][0] > found[0][1]


@pytest.mark.parametrize(
    ("snr_db", "scheme", "tables"),
    [
        (-4, {"beamformer": "fully", "converter_bits": 1}, {}),
        slow(0, {"beamformer": "svd", "converter_bits": 1}, {}),
        (8, {"beamformer": "svd", "converter_bits": 3}, {"link": {"modulation": "16qam"}}),
        slow(8, {"converter_bits": 3}, {"link": {"modulation": "64qam"}}),
        slow(8, {"converter_bits": 1}, {"link": {"modulation": "16qam"}}),
        slow(14, {}, {"link": {"modulation": "256qam"}}),
        (-12, {"converter_bits": 1}, {"link": {"power": "waterfilling", "convention": "voltage"}}),
        slow(
            0,
            {"beamformer": "hybrid", "num_rf_chains": 3, "phase_bits": 2, "converter_bits": 2},
            {},
        ),
        (3, {"components": REAL, "converter_bits": 1}, {}),
        (
            0,
            {"adc_bits": 2},
            {"channel": {"model": "rician", "k_factor_db": 0, "speed": 10, "csi_delay": 1e-3}},
        ),
        (3, {"converter_bits": 2}, BAND),
        slow(-3, {"per_subcarrier": True}, BAND),
        slow(0, {"num_rf_chains": 3, "converter_bits": 2, "components": {"reactive": True}}, WIDE),
        slow(3, {"beamformer": "svd", "adc_bits": 1}, BAND),
        (2, {"dac_bits": 1, "objective": "fair"}, USERS),
        slow(2, {"adc_bits": 1}, {**USERS, "channel": {"model": "cdl-c", "direction": "uplink"}}),
        slow(3, {"beamformer": "squid", "adc_bits": 1}, USERS),
        slow(-2, {"beamformer": "hybrid", "adc_bits": 1}, {}),
        (0, {"beamformer": "svd", "converter_bits": 1, "detector": "ml"}, {}),
        slow(-10.5, {"converter_bits": 1}, {"code": {"rate": 0.4}}),
        (-1, {"converter_bits": 1}, COUPLED),
        slow(4, {"matching": False}, {"channel": {"array": {"coupling": CLOSE_DIPOLES}}}),
        slow(-3, {"adc_bits": 3}, {"link": {"num_users": 2, "num_user_ant": 2}}),
        slow(
            -3,
            {"beamformer": "rzf"},
            {"link": {"num_users": 2, "num_user_ant": 2}, "channel": {"direction": "uplink"}},
        ),
    ],
)
def test_the_runner_and_the_link_model_send_signals_alike(snr_db, scheme, tables):
    """They share their tuning. tests/layers/test_one_path.py lets the layers make their own."""
    link = {"num_ant": 8, "num_streams": 2, "symbols_per_channel": 30, **tables.get("link", {})}
    scenario = {**tables, "link": link, "scheme": scheme, "sweep": {"snr_db": snr_db}}
    stop = {"min_channels": 400, "max_channels": 400}
    (row,) = sm.run({**scenario, "stop": stop}, workers=1).rows
    ber, bler = sim_ber(sm.Link.from_scenario(scenario), row["ebno_db"], 400)
    assert row["ber"] > 0.003
    assert ber == pytest.approx(row["ber"], abs=1.2 * (row["ber_high"] - row["ber_low"]))
    assert bler == pytest.approx(row["bler"], abs=0.08)


@pytest.mark.parametrize(
    ("size", "ebno_db", "settings"),
    [
        (8, -8.0, {}),
        (8, -8.0, {"converter_bits": 1}),
        (8, -8.0, {"converter_bits": 2, "modulation": "16qam"}),
        (32, -16.0, {"beamformer": "svd", "converter_bits": 1}),
    ],
)
@pytest.mark.medium
def test_llrs_predict_the_counted_ber(size, ebno_db, settings):
    bits, llrs = map(array, sm.Link(size, 4, **settings).llrs(200, ebno_db))
    counted = np.mean((llrs > 0) != bits)
    # A MiLAC's LLRs are exact. An array's take a slightly skewed distortion as Gaussian.
    tolerance = 0.07 if "beamformer" in settings else 0.03
    assert np.mean(1 / (1 + np.exp(np.abs(llrs)))) == pytest.approx(counted, rel=tolerance)


def test_coded_bler_of_the_milac_equals_digital_svds():
    found = []
    for beamformer in ("stem", "svd"):
        SIONNA.config.seed = 2
        found.append(sim_ber(sm.Link(8, 2, beamformer=beamformer, code={}), -11.5, 100)[1])
    assert 0.05 < found[0] < 0.95
    assert found[0] == pytest.approx(found[1], abs=0.011)


@pytest.mark.parametrize(
    "channel",
    [
        "tdl-a",
        "umi",
        "near-field",
        {"model": "cdl-d", "generator": "sionna"},
        lambda size: np.tile(np.eye(4), (size, 1, 1)),
    ],
)
@pytest.mark.medium
def test_each_kind_of_channel_carries_bits(channel):
    bits, decided = map(array, sm.Link(4, 1, channel=channel)(8, 60.0))
    assert bits.shape == (8, 1, 1, 200)
    np.testing.assert_array_equal(decided, bits)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="Did you mean 'dac_bits'"):
        sm.Link(4, 2, dac_bit=1)
    with pytest.raises(ValueError, match="use at most 4"):
        sm.Link(4, 5)
    with pytest.raises(ValueError, match="Name one of the schemes"):
        sm.Link.from_scenario("one-bit-cdl")


@pytest.mark.skipif(not SIONNA.major, reason="Sionna 0.19 has no RZF precoder")
def test_rzf_agrees_with_sionnas_own_precoder():
    mapping, mimo, channel = (SIONNA.module(name) for name in ("mapping", "mimo", "channel"))
    mapper, demapper = mapping.Mapper("qam", 2), mapping.Demapper("app", "qam", 2, hard_out=True)
    draw, no = channel.GenerateFlatFadingChannel(6, 4), 10**-0.6

    def theirs(batch_size, ebno_db):
        bits, h = mapping.BinarySource()([batch_size, 8]), draw(batch_size)
        x = mimo.rzf_precoder(mapper(bits), h, 4 * no) / 2
        return bits, demapper(channel.ApplyFlatFadingChannel()(x, h, no), no)

    tables = {"link": {"num_ant": 6, "num_users": 4}, "scheme": {"beamformer": "rzf"}}
    stop = {"min_channels": 1500, "max_channels": 1500}
    (row,) = sm.run({**tables, "sweep": {"snr_db": 6}, "stop": stop}, workers=1).rows
    assert sim_ber(theirs, 0, 40_000)[0] == pytest.approx(row["ber"], rel=0.05)
