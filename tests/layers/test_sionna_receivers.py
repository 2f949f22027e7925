"""The OFDM layers between Sionna's own transmitters and receivers."""

import itertools
import json

import numpy as np
import pytest
from frameworks import GRAPH, SIONNA, UNCOMPILED, array, run, tensor
from marks import slow, slow_except
from reference import gaussian

import sionna_milac as sm
from sionna_milac.layers import OFDMMiLACCombiner, OFDMMiLACPrecoder

ofdm, mimo, xp = SIONNA.module("ofdm"), SIONNA.module("mimo"), SIONNA.xp
SYMBOLS, FFT, PREFIX, SPACING = 10, 48, 4, 120e3
FREQUENCIES = (np.arange(FFT) - FFT // 2) * SPACING


def layout(num_tx, streams):
    grid = ofdm.ResourceGrid(
        SYMBOLS, FFT, SPACING, num_tx, streams, PREFIX, (3, 4), True, "kronecker", [2]
    )
    return grid, mimo.StreamManagement(np.ones((1, num_tx), int), streams)


DOWNLINK, UPLINK = layout(1, 2), layout(4, 1)
USED = np.asarray(DOWNLINK[0].effective_subcarrier_ind)
BOTH = {"return_effective_channel": True, "return_noise": True}


def channels(count=12, num_tx=1, tx_ant=16, rx_ant=8, **settings):
    users = [
        sm.draw_channels(
            "cdl-b", count, tx_ant, rx_ant, frequencies=FREQUENCIES, seed=k, **settings
        )
        for k in range(num_tx)
    ]
    h = np.stack(users, 3).transpose(0, 2, 3, 4, 1)[:, None, :, :, :, None]
    return np.repeat(h, SYMBOLS, 5).astype("c8")


def qpsk(grid, count=12):
    shape = count, grid.num_tx, grid.num_streams_per_tx, int(grid.num_data_symbols)
    s = np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(0, 4, shape) + 0.5)).astype("c8")
    return s, array(ofdm.ResourceGridMapper(grid)(tensor(s)))


def apply(h, x):
    return xp.sum(h * x[:, None, None], axis=(3, 4))


def noise(h, no):
    shape = len(h), 1, h.shape[2], SYMBOLS, FFT
    return (np.sqrt(no) * gaussian(np.random.default_rng(1), *shape)).astype("c8")


def sinr_error_db(tables, s, z, h_eff, no_eff):
    """Each stream's measured error power over what Sionna's equaliser says."""
    equalizer = ofdm.LMMSEEqualizer(*tables)
    found, stated = map(array, SIONNA.call(equalizer, z, h_eff, tensor(np.float32(0)), no_eff))
    return 10 * np.log10(np.mean(abs(found - s) ** 2 / stated, (0, 3)))


@pytest.mark.parametrize(
    ("bits", "converters", "spread"),
    slow_except(
        [(1, "adc", 300e-9), (2, "dac", 1e-12), (3, "adc and dac", 300e-9), (4, "adc", 1e-12)],
        itertools.product([1, 2, 3, 4], ["adc", "dac", "adc and dac"], [1e-12, 300e-9]),
    ),
)
def test_sionnas_sinr_is_the_measured_one(bits, converters, spread):
    dac, adc = (bits if name in converters else None for name in ("dac", "adc"))
    h, (s, x) = channels(delay_spread=spread), qpsk(DOWNLINK[0])
    precoder = OFDMMiLACPrecoder(*DOWNLINK, dac_bits=dac)
    combiner = OFDMMiLACCombiner(*DOWNLINK, **BOTH, adc_bits=adc, dac_bits=dac)
    d = precoder.design(h)
    clean = array(apply(tensor(h), precoder(x, d)))
    for no in (3.0, 0.1, 1e-3):
        outputs = combiner(clean + noise(h, no), h, no, design=d)
        assert np.abs(sinr_error_db(DOWNLINK, s, *outputs)).max() < 0.5


@pytest.mark.skipif(SIONNA.major == 0, reason="Sionna 1 added this block")
@pytest.mark.parametrize("mode", UNCOMPILED)
def test_sionnas_sinr_block_takes_the_channel_and_the_noise(mode):
    h, (s, x) = channels(), qpsk(DOWNLINK[0])
    precoder = OFDMMiLACPrecoder(*DOWNLINK, dac_bits=2)
    combiner = OFDMMiLACCombiner(*DOWNLINK, **BOTH, adc_bits=2, dac_bits=2)
    equalizer, sinr = ofdm.LMMSEEqualizer(*DOWNLINK), ofdm.LMMSEPostEqualizationSINR(*DOWNLINK)

    def link(x, h, n):
        return combiner(apply(h, precoder(x, h)) + n, h, 0.1)

    z, h_eff, no_eff = map(tensor, run(mode, link, x, h, noise(h, 0.1)))
    measured = np.mean(abs(array(equalizer(z, h_eff, 0.0, no_eff)[0]) - s) ** 2)
    stated = np.mean(1 / array(sinr(h_eff, no_eff)))
    assert abs(10 * np.log10(measured / stated)) < 0.5


@pytest.mark.parametrize(
    ("bits", "size", "rate"), [(1, 2, 0.4), slow(2, 4, 0.45), slow(3, 4, 0.7), slow(4, 6, 0.65)]
)
@pytest.mark.medium
def test_coded_bler_never_rises_with_the_snr(bits, size, rate):
    grid, h = DOWNLINK[0], channels(24)
    length = size * int(grid.num_data_symbols)
    ldpc = SIONNA.module("fec.ldpc")
    encoder = ldpc.LDPC5GEncoder(int(rate * length), length)
    decoder = ldpc.LDPC5GDecoder(encoder, num_iter=10)
    data = np.random.default_rng(2).integers(0, 2, (24, 1, 2, encoder.k)).astype("f4")
    x = ofdm.ResourceGridMapper(grid)(
        SIONNA.module("mapping").Mapper("qam", size)(encoder(tensor(data)))
    )
    detector = ofdm.LinearDetector("lmmse", "bit", "app", *DOWNLINK, "qam", size)
    combiner = OFDMMiLACCombiner(*DOWNLINK, **BOTH, adc_bits=bits)
    d = combiner.design(h)
    clean, failures = array(apply(tensor(h), OFDMMiLACPrecoder(*DOWNLINK)(x, d))), []
    for no in (30, 1, 0.03, 1e-4):
        z, h_eff, no_eff = combiner(clean + noise(h, no), h, no, design=d)
        llrs = SIONNA.call(detector, z, h_eff, tensor(np.float32(0)), no_eff)
        failures.append(np.any(array(decoder(llrs)) != data, -1).sum())
    assert np.diff(failures).max() <= 1, failures
    assert failures[-1] < 0.5 * failures[0]


def test_the_precoders_channel_has_the_dacs_gain_and_tunes_a_digital_receiver():
    h, (s, x) = channels(), qpsk(DOWNLINK[0])
    sent, arriving = OFDMMiLACPrecoder(*DOWNLINK, True, dac_bits=1)(x, h)
    y, model = array(apply(tensor(h), sent)), array(apply(arriving, tensor(x[..., USED])))
    assert np.vdot(model, y[..., USED]) / np.vdot(model, model) == pytest.approx(1, abs=0.02)
    digital = OFDMMiLACCombiner(*DOWNLINK, **BOTH, ends="rx", per_subcarrier=True, dac_bits=1)
    assert np.abs(sinr_error_db(DOWNLINK, s, *digital(y, arriving, 0.0))).max() < 0.5


def test_the_precoders_noise_is_right_for_even_streams_and_warns_otherwise():
    s, x = qpsk(DOWNLINK[0])
    precoder = OFDMMiLACPrecoder(*DOWNLINK, **BOTH, dac_bits=2)
    beams = np.linalg.qr(gaussian(np.random.default_rng(3), 12, 8, 2))[0]
    h = np.tile(beams[:, None, :, None, :, None, None], (SYMBOLS, FFT)).astype("c8")
    sent, h_eff, no_eff = precoder(x, h, 0.01)
    y = tensor(array(apply(tensor(h), sent)) + noise(h, 0.01))
    assert np.abs(sinr_error_db(DOWNLINK, s, y, h_eff, no_eff)).max() < 0.5
    with pytest.warns(UserWarning, match="makes the distortion white"):
        precoder(x, h * np.array([1, 0.2])[:, None, None], 0.01)


@pytest.mark.filterwarnings("ignore:h has more transmit antennas")
@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize("tx_ant", [1, 2])
def test_an_uplink_combiner_returns_g_h_for_every_transmitter(mode, tx_ant):
    h = channels(3, 4, tx_ant, 16, direction="uplink")
    x = gaussian(np.random.default_rng(4), 3, 4, tx_ant, SYMBOLS, FFT).astype("c8")
    combiner = OFDMMiLACCombiner(*UPLINK, True, ends="rx")
    h_eff = run(mode, lambda x, h: combiner(apply(h, x), h)[1], x, h)
    z = array(combiner(apply(tensor(h), tensor(x)), h)[0])
    np.testing.assert_allclose(
        array(apply(tensor(h_eff), tensor(x[..., USED]))), z[..., USED], atol=1e-4
    )
    strongest = np.linalg.svd(h[..., USED].reshape(3, 16, -1), compute_uv=False)[:, :4]
    kept = np.sum(abs(h_eff.reshape(3, -1)) ** 2, 1) / np.sum(strongest**2, 1)
    if tx_ant == 2:
        np.testing.assert_allclose(kept, 1, rtol=1e-4)
    else:
        # With an output for each stream, some power is given up for the rate.
        assert np.all((kept > 0.8) & (kept < 1))
        gains = np.einsum("bii->bi", h_eff[:, 0, :, :, 0, 0, len(USED) // 2])
        assert np.abs(np.angle(gains)).max() < 1e-3


def test_a_known_codebook_loses_nothing_and_an_unknown_one_warns():
    h = channels(2, 4, 2, 16, direction="uplink", delay_spread=1e-15)
    codebook = gaussian(np.random.default_rng(6), 4, 2, 1)
    known = OFDMMiLACCombiner(*UPLINK, True, ends="rx", tx_precoding=codebook)
    known = OFDMMiLACCombiner.from_config(json.loads(json.dumps(known.get_config())))

    def power(h):
        return np.sum(abs(np.einsum("bruas,ual->brul", h[:, 0, ..., 0, :1], codebook)) ** 2)

    assert power(array(known(noise(h, 1), h)[1])) == pytest.approx(power(h), rel=1e-3)
    with pytest.warns(UserWarning, match="tx_precoding"):
        assert power(
            array(OFDMMiLACCombiner(*UPLINK, True, ends="rx")(noise(h, 1), h)[1])
        ) < 0.95 * power(h)
    with pytest.raises(ValueError, match="needs no tx_precoding"):
        known(noise(h, 1), h[:, :, :, :, :1])


def test_the_default_warns_where_it_is_ambiguous_and_names_the_uplink():
    h = channels(2, tx_ant=2)
    with pytest.warns(UserWarning, match="State ends='rx'"):
        OFDMMiLACCombiner(*DOWNLINK)(noise(h, 1), h)
    with pytest.raises(ValueError, match="ends='rx'"):
        OFDMMiLACCombiner(*UPLINK)


@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_an_estimators_h_hat_tunes_the_combiner(per_subcarrier):
    h, (s, x) = channels(3, 4, 1, 16, direction="uplink", delay_spread=1e-12), qpsk(UPLINK[0], 3)
    y, no = apply(tensor(h), tensor(x)), tensor(np.float32(1e-6))
    h_hat = SIONNA.call(ofdm.LSChannelEstimator(UPLINK[0]), y, no)[0]
    combiner = OFDMMiLACCombiner(*UPLINK, **BOTH, ends="rx", per_subcarrier=per_subcarrier)
    z, h_eff, no_eff = combiner(y, h_hat, no)
    found = SIONNA.call(ofdm.LMMSEEqualizer(*UPLINK), z, h_eff, 0 * no, no_eff)[0]
    np.testing.assert_allclose(array(found), s, atol=0.02)


@pytest.mark.parametrize("parts", [None, sm.Components(varactor=sm.Varactor(), tolerance=0.01)])
def test_a_design_stands_in_for_the_channel(parts):
    h, x = channels(2)[..., :1, :], qpsk(DOWNLINK[0], 2)[1]
    precoder = OFDMMiLACPrecoder(*DOWNLINK, components=parts)
    band = h[:, 0, :, 0, :, 0].transpose(0, 3, 1, 2)[:, USED].astype(complex)
    expected = array(precoder(x, h))
    for d in (precoder.design(h), sm.design(band, 2, components=parts, wideband=True)):
        np.testing.assert_allclose(array(precoder(x, d)), expected, atol=1e-4)
    flat = sm.design(band[:, 0], 2)
    np.testing.assert_allclose(
        array(precoder(x, flat))[:, 0],
        np.einsum("bts,bsok->btok", flat.f, x[:, 0]) / 2**0.5,
        atol=1e-5,
    )
    with pytest.raises(ValueError, match="leading axes must be"):
        precoder(x, sm.design(band[:, :5], 2))


@pytest.mark.parametrize(
    "shape",
    [(2,), (2, 1, 8, SYMBOLS, FFT), *map(slow, [(), (2, 1), (2, 1, 8), (2, 1, 8, SYMBOLS)])],
)
@pytest.mark.medium
def test_every_shape_of_no_that_sionna_takes(shape):
    h, no = channels(2), np.full(shape, 0.3, "f4")
    options = {"power": "waterfilling", "components": sm.Components(q_factor=50), **BOTH}
    _, h_eff, no_eff = OFDMMiLACCombiner(*DOWNLINK, **options)(noise(h, 1), h, tensor(no))
    expected = OFDMMiLACCombiner(*DOWNLINK, **options)(noise(h, 1), h, 0.3)[1]
    np.testing.assert_allclose(array(h_eff), array(expected), atol=1e-5)
    np.testing.assert_allclose(array(no_eff), np.full((2, 1, 2), 0.3), rtol=1e-5)


def test_noise_that_differs_by_antenna_is_followed_through_the_network():
    h, no = channels(2), np.geomspace(0.01, 10, 8).astype("f4")[None, None]
    z, no_eff = OFDMMiLACCombiner(*DOWNLINK, return_noise=True)(
        noise(h, no[..., None, None]), h, no
    )
    np.testing.assert_allclose(np.mean(abs(array(z)) ** 2, (3, 4)), array(no_eff), rtol=0.12)
    with pytest.raises(ValueError, match="no must have the first axes"):
        OFDMMiLACCombiner(*DOWNLINK)(noise(h, 1), h, np.ones((2, 1, 5)))


@pytest.mark.parametrize(
    ("mode", "options", "tolerance"),
    [
        ("eager", {}, 1e-4),
        slow(GRAPH, {"components": sm.Components(varactor=sm.Varactor())}, 5e-3),
    ],
)
def test_signals_in_time_give_what_the_grid_gives(mode, options, tolerance):
    h, x = channels(2), qpsk(DOWNLINK[0], 2)[1]
    modulate = ofdm.OFDMModulator(PREFIX)
    for layer, signal in (
        (OFDMMiLACPrecoder(*DOWNLINK, **options), x),
        (OFDMMiLACCombiner(*DOWNLINK, **options), noise(h, 1)),
    ):
        found = run(
            mode, lambda x, h, layer=layer: layer(x, h, 0.0), array(modulate(tensor(signal))), h
        )
        expected = array(modulate(layer(signal, h, 0.0)))
        assert np.std(found - expected) < tolerance * np.std(expected)


@pytest.mark.parametrize("dac_bits", [None, 2])
@pytest.mark.medium
def test_converters_in_time_report_their_gain_and_noise(dac_bits):
    h, (s, x) = channels(delay_spread=1e-12), qpsk(DOWNLINK[0])
    samples = ofdm.OFDMModulator(PREFIX)(tensor(x))
    sent = OFDMMiLACPrecoder(*DOWNLINK, dac_bits=dac_bits)(samples, h)
    y = array(apply(tensor(h[..., 0, :1]), sent))
    y = y + 0.3 * gaussian(np.random.default_rng(5), *y.shape)
    z, *rest = OFDMMiLACCombiner(*DOWNLINK, **BOTH, adc_bits=1, dac_bits=dac_bits)(y, h, 0.09)
    assert len(np.unique(array(z)[0, 0, 0].real)) == 2
    z = ofdm.OFDMDemodulator(FFT, 0, PREFIX)(z)
    assert np.abs(sinr_error_db(DOWNLINK, s, z, *rest)).max() < 0.5
    with pytest.raises(ValueError, match="cannot act on a signal in time"):
        OFDMMiLACCombiner(*DOWNLINK, per_subcarrier=True)(y, h)


def test_each_example_is_the_same_alone_as_in_a_batch():
    h, no = channels(3), np.array([0.1, 100, 0.1], "f4")
    y = noise(h, no[:, None, None, None, None])
    combiner = OFDMMiLACCombiner(*DOWNLINK, **BOTH, adc_bits=2, dac_bits=3)
    for together, alone in zip(combiner(y, h, no), combiner(y[:1], h[:1], no[:1]), strict=True):
        np.testing.assert_allclose(array(together)[:1], array(alone), atol=1e-4)
