"""The noise that the OFDM layers return is the one that Sionna's equaliser then meets."""

import json
import warnings

import numpy as np
import pytest
from frameworks import MODES, SIONNA, UNCOMPILED, array, run, tensor
from marks import slow
from reference import gaussian

import sionna_milac as sm
from sionna_milac.layers import OFDMMiLACCombiner, OFDMMiLACPrecoder

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ofdm, mimo = SIONNA.module("ofdm"), SIONNA.module("mimo")
BATCH, SYMBOLS, FFT, USED = 6, 12, 48, slice(1, 47)
EACH = "per_element"
# Interference on a quarter of the subcarriers, or of the symbols.
ON_SUBCARRIERS = np.where(np.arange(FFT) < 36, 0.02, 2).astype("f4")[None, None, None, None]
ON_SYMBOLS = np.where(np.arange(SYMBOLS) < 9, 0.02, 20).astype("f4")[None, None, None]


def layout(users, streams):
    grid = ofdm.ResourceGrid(SYMBOLS, FFT, 30e3, 1, streams, num_guard_carriers=(1, 1))
    return grid, mimo.StreamManagement(np.ones((users, 1), int), streams)


def rayleigh(users, rx_ant, tx_ant, taps=1):
    """Constant in time, so with one OFDM symbol."""
    impulse = gaussian(np.random.default_rng(0), BATCH, users, rx_ant, 1, tx_ant, 1, taps)
    return np.fft.fft(impulse / taps**0.5, FFT).astype("c8")


def qpsk(streams):
    quadrants = np.random.default_rng(1).integers(0, 4, (BATCH, 1, streams, SYMBOLS, FFT))
    x = np.zeros(quadrants.shape, "c8")
    x[..., USED] = np.exp(0.5j * np.pi * (quadrants[..., USED] + 0.5))
    return x


def received(h, x, no):
    y, no = np.sum(h * x[:, None, None], (3, 4)), np.asarray(no)
    deviation = np.sqrt(no).reshape(no.shape + (1,) * (5 - no.ndim))
    return (y + deviation * gaussian(np.random.default_rng(2), *y.shape)).astype("c8")


def error_over_stated(tables, x, y, h_eff, no_eff):
    """Squared errors over what Sionna's equaliser states, ``[batch, stream, symbol, used]``."""
    h_eff = np.broadcast_to(h_eff, (*h_eff.shape[:5], SYMBOLS, h_eff.shape[6]))
    err_var = np.float32(0)
    if no_eff.ndim == 5:
        # Sionna's equalisers take noise for each element only as a channel estimation error.
        err_var, no_eff = no_eff[:, :, :, None, None] / np.float32(x.shape[2]), np.float32(0)
    inputs = map(tensor, (y, h_eff, err_var, no_eff))
    found, stated = map(array, SIONNA.call(ofdm.LMMSEEqualizer(*tables), *inputs))
    sent = x[:, 0, ..., USED]
    return abs(found.reshape(sent.shape) - sent) ** 2 / stated.reshape(sent.shape)


def assert_within(decibels, ratios, axes):
    assert abs(10 * np.log10(ratios.mean(axes))).max() < decibels


def saved(layer):
    return type(layer).from_config(json.loads(json.dumps(layer.get_config())))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_each_resource_element_keeps_its_own_noise(mode):
    tables, h = layout(1, 2), rayleigh(1, 4, 4)
    no = np.random.default_rng(3).uniform(0.01, 1, (BATCH, 1, 1, SYMBOLS, FFT)).astype("f4")
    precoder = OFDMMiLACPrecoder(*tables, return_noise=EACH)
    combiner = OFDMMiLACCombiner(*tables, return_noise=EACH)

    def noises(x, y, h, no):
        return precoder(x, h, no)[1], combiner(y, h, no)[1]

    found = run(mode, noises, qpsk(2), received(h, qpsk(4), no), h, no, backend="aot_eager")
    for no_eff, outputs in zip(found, (4, 2), strict=True):
        np.testing.assert_allclose(no_eff, np.repeat(no[..., USED], outputs, 2), rtol=1e-5)


@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize("kind", [slow(OFDMMiLACPrecoder), OFDMMiLACCombiner])
def test_one_noise_for_the_grid_keeps_the_shape_that_equalisers_take_and_warns(mode, kind):
    layer, h = kind(*layout(1, 2), return_noise=True), rayleigh(1, 2, 3)
    with pytest.warns(UserWarning, match="Set return_noise='per_element'"):
        no_eff = run(mode, lambda x, h: layer(x, h, ON_SUBCARRIERS)[1], qpsk(2), h)
    mean = ON_SUBCARRIERS[..., USED].mean()
    np.testing.assert_allclose(no_eff, np.full((BATCH, 1, 2), mean), rtol=1e-5)
    layer(qpsk(2), h, np.ones_like(ON_SUBCARRIERS))


@pytest.mark.skipif(SIONNA.major == 0, reason="Sionna 1 added this block")
def test_under_interference_an_uplinks_sinr_is_that_of_a_digital_array():
    tables, h = layout(1, 2), np.repeat(rayleigh(1, 8, 2)[..., USED], SYMBOLS, 5)
    combiner = OFDMMiLACCombiner(*tables, True, ends="rx", return_noise=EACH)
    sinr = ofdm.LMMSEPostEqualizationSINR(*tables)
    found = sinr(*combiner(qpsk(8), h, ON_SUBCARRIERS)[1:])
    digital = sinr(tensor(h), tensor(ON_SUBCARRIERS[..., USED]))
    np.testing.assert_allclose(array(found), array(digital), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("no", [ON_SUBCARRIERS, ON_SYMBOLS], ids=["on-subcarriers", "on-symbols"])
@pytest.mark.parametrize(
    "options",
    [
        {"components": sm.Components(q_factor=10), "adc_bits": 3},
        {"components": sm.Components(q_factor=10)},
        {"noiseless_input": True},
        {"adc_bits": 2},
        {"dac_bits": 3},
        {"dac_bits": 3, "adc_bits": 3},
    ],
    ids="-".join,
)
def test_with_and_without_interference_the_sinr_is_the_measured_one(no, options):
    tables, h, x = layout(1, 2), rayleigh(1, 4, 4), qpsk(2)
    shared = {name: options[name] for name in ("components", "dac_bits") if name in options}
    sent = array(OFDMMiLACPrecoder(*tables, **shared)(x, h))
    y = received(h, sent, 0 if "noiseless_input" in options else no)
    outputs = OFDMMiLACCombiner(*tables, True, return_noise=EACH, **options)(y, h, no)
    ratios = error_over_stated(tables, x, *map(array, outputs))
    for region in (ratios[:, :, :9, :35], ratios[:, :, 9:, 35:], ratios[:, :, 9:, :35]):
        assert_within(0.6, region, (0, 1, 2, 3))


@pytest.mark.slow
def test_noise_by_antenna_and_subcarrier_is_followed_through_the_network():
    h = np.ones((1, 1, 2, 1, 1, 1, FFT)) * np.reshape([0.6, 0.8], (2, 1, 1, 1, 1))
    no = np.random.default_rng(4).uniform(0, 1, (1, 1, 2, SYMBOLS, 46))
    combiner = OFDMMiLACCombiner(*layout(1, 1), ends="rx", return_noise=EACH)
    no_eff = array(combiner(np.ones((1, 1, 2, SYMBOLS, FFT)), h, no)[1])
    np.testing.assert_allclose(no_eff[:, :, 0], 0.36 * no[:, :, 0] + 0.64 * no[:, :, 1], rtol=1e-4)


@pytest.mark.slow
def test_noise_that_varies_between_time_samples_is_averaged_with_a_warning():
    combiner = OFDMMiLACCombiner(*layout(1, 1), ends="rx", return_noise=EACH)
    y, h = np.ones((BATCH, 1, 2, SYMBOLS * FFT)), rayleigh(1, 2, 1)
    with pytest.warns(UserWarning, match="Apply the layer on the resource grid"):
        no_eff = combiner(y, h, np.linspace(0, 1, SYMBOLS * FFT)[None, None, None])[1]
    np.testing.assert_allclose(array(no_eff), 0.5, rtol=1e-5)
    by_subcarrier = array(combiner(y, h, ON_SUBCARRIERS)[1])
    np.testing.assert_allclose(by_subcarrier[0, 0, 0, 0], ON_SUBCARRIERS.ravel()[USED], rtol=1e-5)
    with pytest.raises(ValueError, match="a bool or 'per_element'"):
        OFDMMiLACCombiner(*layout(1, 1), return_noise="each")


@pytest.mark.parametrize("adc_bits", [None, slow(5)])
@pytest.mark.parametrize("power", [2, slow(0.1)])
def test_a_scaled_signal_warns_and_total_power_gives_the_measured_sinr(power, adc_bits):
    tables, h, x, no = layout(1, 2), rayleigh(1, 4, 4), qpsk(2), 1e-3
    options = {"return_noise": True, "dac_bits": 3, "adc_bits": adc_bits}
    sent = array(OFDMMiLACPrecoder(*tables, dac_bits=3, total_power=power)(x, h))
    y = received(h, sent, no)
    with pytest.warns(UserWarning, match="give both layers total_power"):
        OFDMMiLACCombiner(*tables, **options)(y, h, no)
    outputs = OFDMMiLACCombiner(*tables, True, total_power=power, **options)(y, h, no)
    assert_within(0.3, error_over_stated(tables, x, *map(array, outputs)), (0, 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("no", [1e-4, 1, 1e3])
def test_the_right_power_gets_no_warning_on_the_smallest_grid(no):
    grid, rng = ofdm.ResourceGrid(1, 12, 30e3, 1, 2), np.random.default_rng(5)
    h = np.tile(gaussian(rng, 64, 1, 4, 1, 4, 1, 1), 12)
    x = array(OFDMMiLACPrecoder(grid, None, dac_bits=3)(gaussian(rng, 64, 1, 2, 1, 12), h))
    OFDMMiLACCombiner(grid, return_noise=True, dac_bits=3)(received(h, x, no), h, no)


@pytest.mark.slow
@pytest.mark.parametrize("mode", UNCOMPILED)
def test_a_layer_that_cannot_see_the_transmit_power_asks_for_it(mode):
    tables, h, x = layout(1, 1), rayleigh(1, 2, 2), qpsk(1)
    options = {"return_noise": EACH, "dac_bits": 3}
    precoder = saved(OFDMMiLACPrecoder(*tables, **options))
    with pytest.warns(UserWarning, match="state total_power"):
        sent = run(mode, lambda x, h: precoder(x, h, 0.1)[0], x, h)
    if mode == "graph":
        combiner = OFDMMiLACCombiner(*tables, **options)
        with pytest.warns(UserWarning, match="state total_power"):
            run(mode, lambda y, h: combiner(y, h, 0.1)[0], received(h, sent, 0.1), h)


def downlink(mode, users, streams, h, no, return_noise=True, **options):
    tables, x = layout(users, streams), qpsk(streams)
    precoder = saved(
        OFDMMiLACPrecoder(
            *tables, True, return_noise=return_noise, dac_bits=3, total_power=streams, **options
        )
    )
    sent, *rest = run(mode, lambda x, h: precoder(x, h, no), x, h, backend="aot_eager")
    return error_over_stated(tables, x, received(h, sent, no), *rest)


@pytest.mark.parametrize(("users", "antennas"), [(2, 4), slow(4, 1), slow(3, 2), slow(2, 8)])
def test_spare_antennas_do_not_average_out_the_dacs_distortion(users, antennas):
    ratios = downlink("eager", users, users, rayleigh(users, antennas, 8), 0.01, objective="fair")
    assert_within(0.3, ratios, (0, 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("antennas", "no"), [(1, 0.01), (3, ON_SYMBOLS)], ids=["even", "uneven"])
def test_on_a_selective_channel_the_distortion_is_right_on_each_element(mode, antennas, no):
    h = rayleigh(2, antennas, 8, taps=4)
    options = {"objective": "fair", "per_subcarrier": antennas == 1}
    ratios = downlink(mode, 2, 2, h, no, EACH, **options)
    assert_within(0.3, ratios, (0, 2, 3))
    assert_within(1.5, ratios, (0, 1, 2))


@pytest.mark.slow
@pytest.mark.parametrize("mode", UNCOMPILED)
def test_one_noise_for_a_selective_channel_warns(mode):
    with pytest.warns(UserWarning, match="return_noise='per_element'"):
        downlink(mode, 1, 1, rayleigh(1, 1, 2, taps=8), 1e-3)


@pytest.mark.slow
def test_users_of_several_streams_are_right_on_average_and_each_after_a_digital_receiver():
    tables, h, x, no = layout(2, 4), rayleigh(2, 3, 8), qpsk(4), 1e-3
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The DACs' distortion follows")
        assert_within(0.5, downlink("eager", 2, 4, h, no, objective="fair"), (0, 1, 2, 3))
    sent, arriving = map(
        array, OFDMMiLACPrecoder(*tables, True, dac_bits=3, objective="fair")(x, h, no)
    )
    y, options = received(h, sent, no), {"per_subcarrier": True, "dac_bits": 3, "num_streams": 3}
    digital = OFDMMiLACCombiner(tables[0], None, True, return_noise=True, ends="rx", **options)
    each = [map(array, digital(y[:, [user]], arriving[:, [user]], no)) for user in range(2)]
    outputs = (np.concatenate(parts, 1) for parts in zip(*each, strict=True))
    assert_within(0.4, error_over_stated(tables, x, *outputs), (0, 2, 3))


@pytest.mark.slow
def test_a_stream_that_is_switched_off_leaves_the_other_its_distortion():
    beams = np.linalg.qr(rayleigh(1, 4, 2)[:, 0, :, 0, :, 0, 0])[0] * [1, 1e-3]
    h = np.tile(beams[:, None, :, None, :, None, None], FFT).astype("c8")
    ratios = downlink("eager", 1, 2, h, 0.01, power="waterfilling")
    assert_within(0.3, ratios[:, 0], (0, 1, 2))
