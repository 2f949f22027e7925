"""Layers that design for themselves do what a study does, also with spare RF chains."""

import numpy as np
import pytest
from combinations import draws
from frameworks import SIONNA, UNCOMPILED, array, run, tensor
from hypothesis import given, settings
from one_path import NO, SPACING, Case
from reference import Y0, adjoint, gaussian, lmmse_rate, user_sinr
from studies import run_on

import sionna_milac as sm
from sionna_milac import layers

ofdm, mimo = SIONNA.module("ofdm"), SIONNA.module("mimo")
GRID = ofdm.ResourceGrid(3, 16, 2e6, 1, 2, num_guard_carriers=(2, 1), dc_null=True)
LINK, USERS = (mimo.StreamManagement(np.ones((count, 1), int), 2) for count in (1, 2))
USED = np.asarray(GRID.effective_subcarrier_ind)
LOSSY = sm.Components(q_factor=30)


def on_grid(h, symbols=1, num_rx=1):
    """``[batch, subcarrier, rx, tx]`` in Sionna's layout."""
    h = np.repeat(h.transpose(0, 2, 3, 1)[:, :, :, None], symbols, 3)
    return h.reshape(len(h), num_rx, -1, 1, *h.shape[2:])


def matrices(h):
    """Sionna's layout as ``[batch, symbol, subcarrier, rx, tx]``."""
    batch, num_rx, rows, num_tx, columns, *elements = h.shape
    return np.moveaxis(h.reshape(batch, num_rx * rows, num_tx * columns, *elements), (1, 2), (3, 4))


def apply(h, x):
    return (h * x[:, None, None]).sum((3, 4))


def selective(batch, num_rx=8):
    frequencies = (np.arange(16) - 8) * 2e6
    return sm.draw_channels("cdl-b", batch, 8, num_rx, frequencies=frequencies, seed=0)


def qpsk(*shape):
    return np.exp(0.5j * np.pi * (np.random.default_rng(1).integers(4, size=shape) + 0.5))


def effective_channel_of_the_layers(case):
    options = {**case.options, "return_effective_channel": True, "precision": "double"}
    transmits, is_uplink = case.ends == "tx", case.ends == "rx"
    # Each column of an uplink sends unit power, where a study's users share it.
    h = case.h / 2**0.5 if is_uplink else case.h
    x = np.zeros((3, 2 if transmits else 6), complex)
    if not transmits and "coupling" in options:
        options["noiseless_input"] = True
    if not case.wideband:
        layer = (layers.MiLACPrecoder if transmits else layers.MiLACCombiner)(2, **options)
        return array(layer(x, h, NO)[1])[:, None]
    grid = ofdm.ResourceGrid(2, 4, SPACING, num_streams_per_tx=2)
    kind = layers.OFDMMiLACPrecoder if transmits else layers.OFDMMiLACCombiner
    x = np.zeros((3, 1, x.shape[1], 2, 4), complex)
    layer = kind(grid, USERS if transmits else LINK, **options)
    return matrices(array(layer(x, on_grid(h, 1, 1 + transmits), NO)[1]))[:, 0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_studys_rate_is_that_of_the_layers_effective_channel():
    @settings(max_examples=24)
    @given(draws(24))
    def check(draw):
        case = Case(draw)
        effective = effective_channel_of_the_layers(case)
        if case.wideband and case.ends == "both":
            rate = lmmse_rate(effective, NO).mean()
        else:
            rate = np.log2(1 + user_sinr(effective, NO)).sum(-1).mean()
        assert case.rate_in_a_study() == pytest.approx(rate, rel=max(case.tolerance, 1e-4))

    check()


@pytest.mark.slow
def test_a_chain_of_layers_has_a_studys_ber():
    h, no = gaussian(np.random.default_rng(0), 300, 8, 8), 2.0
    parts = {"q_factor": 30, "susceptance_range": (-2 * Y0, 2 * Y0)}
    scheme = {"components": parts, "refine": 60, "converter_bits": 1}
    (row,) = run_on(h, {"num_streams": 2}, [scheme], -10 * np.log10(no))

    options, s = {"components": sm.Components(**parts), "refine": 60}, qpsk(300, 100, 2)
    x = array(layers.MiLACPrecoder(2, **options)(layers.DAC(1)(s), h[:, None], no))
    y = x @ h.swapaxes(1, 2) + no**0.5 * gaussian(np.random.default_rng(2), 300, 100, 8)
    z = array(layers.ADC(1)(layers.MiLACCombiner(2, **options)(y, h[:, None], no)))
    ber = np.mean([z.real * s.real < 0, z.imag * s.imag < 0])
    assert row["ber"] > 0.01 and ber == pytest.approx(row["ber"], rel=0.06)


@pytest.mark.parametrize("mode", UNCOMPILED)
def test_spare_chains_make_each_subcarrier_diagonal(mode):
    h, x = selective(3), qpsk(3, 1, 2, 3, 16)
    precoder = layers.OFDMMiLACPrecoder(GRID, LINK, num_rf_chains=4)
    combiner = layers.OFDMMiLACCombiner(GRID, LINK, True, num_rf_chains=4)

    def link(x, h):
        return combiner(SIONNA.xp.sum(h * precoder(x, h)[:, None, None], axis=(3, 4)), h)

    z, effective = run(mode, link, x.astype("c8"), on_grid(h).astype("c8"))
    d = sm.design(h[:, USED], 2, wideband=True, num_rf_chains=4)
    gains = d.beams.gains / 2**0.5
    np.testing.assert_allclose(matrices(effective)[:, 0], gains[..., None] * np.eye(2), atol=2e-3)
    expected = gains.swapaxes(1, 2)[:, None, :, None] * x[..., USED]
    np.testing.assert_allclose(z[..., USED], expected, atol=4e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bits", [pytest.param(None, marks=pytest.mark.slow), 2])
def test_the_returned_channel_and_noise_describe_a_link_with_spare_chains(bits):
    grid = ofdm.ResourceGrid(200, 16, 2e6, 1, 2, num_guard_carriers=(2, 1), dc_null=True)
    h, x, no = on_grid(selective(2)), qpsk(2, 1, 2, 200, 16), 0.1
    x[..., np.setdiff1d(range(16), USED)] = 0
    options = {"num_rf_chains": 3, "dac_bits": bits, "total_power": 2, "components": LOSSY}
    sent = array(layers.OFDMMiLACPrecoder(grid, LINK, **options)(x, h))
    y = apply(h, sent) + no**0.5 * gaussian(np.random.default_rng(2), 2, 1, 8, 200, 16)
    combiner = layers.OFDMMiLACCombiner(
        grid, LINK, True, return_noise=True, adc_bits=bits, **options
    )
    z, effective, noise = map(array, combiner(y, h, no))
    error = z[..., USED] - apply(effective, x[..., USED])
    np.testing.assert_allclose(np.mean(abs(error) ** 2, (3, 4)), noise, rtol=0.1)
    assert (noise > 1.3 * no).all() if bits else noise == pytest.approx(no)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_downlinks_digital_stage_follows_each_symbol_and_each_users_antennas():
    h = np.concatenate([on_grid(selective(2, 4)[::turn], 1, 2) for turn in (1, -1, 1)], 5)
    x, options = qpsk(2, 1, 2, 3, 16), {"num_rf_chains": 6, "objective": "fair"}
    parts = sm.Components(reactive=True, carrier_frequency=28e9)
    precoder = layers.OFDMMiLACPrecoder(GRID, USERS, True, components=parts, **options)
    sent, effective = map(array, precoder(x, h, 1e-4))
    np.testing.assert_allclose(apply(h, sent)[..., USED], apply(effective, x[..., USED]), atol=1e-4)
    d = precoder.design(h, 1e-4)
    assert np.median(user_sinr(array(d.g) @ matrices(effective), 1e-4)) > 1000
    np.testing.assert_allclose(array(precoder(x, h, 1e-4, design=d)[0]), sent, atol=1e-5)

    quantised = layers.OFDMMiLACPrecoder(GRID, USERS, return_noise=True, dac_bits=2, **options)
    assert (array(quantised(x, h, 1e-4)[1]) > 0.01).all()
    with pytest.raises(ValueError, match="pass the channel too"):
        layers.OFDMMiLACPrecoder(GRID, USERS, return_noise=True)(x, d, 1e-4)


def test_a_layer_takes_a_design_with_spare_chains_and_is_saved_with_its_own():
    h, x = selective(3), qpsk(3, 1, 2, 3, 16)
    own = layers.OFDMMiLACPrecoder(GRID, LINK, num_rf_chains=4)
    own = layers.OFDMMiLACPrecoder.from_config(own.get_config())
    d = sm.design(h[:, USED], 2, wideband=True, num_rf_chains=4)
    given = layers.OFDMMiLACPrecoder(GRID, LINK)(x, d)
    np.testing.assert_allclose(array(given), array(own(x, on_grid(h))), atol=1e-4)
    with pytest.raises(ValueError, match="on the resource grid"):
        own(np.ones((3, 1, 2, 48)), d)


def test_a_lossy_combiners_noise_passes_its_digital_stage():
    h, rng = gaussian(np.random.default_rng(0), 6, 2), np.random.default_rng(1)
    d = sm.design(h, 2, ends="rx", objective="fair", num_rf_chains=3, components=LOSSY)
    z = array(layers.MiLACCombiner(2)(gaussian(rng, 20_000, 6), d, 1.0))
    mixer = d.stages.digital_combiner
    np.testing.assert_allclose(z.T @ z.conj() / len(z), mixer @ adjoint(mixer), atol=0.03)


def test_converter_layers_outside_a_digital_stage_are_warned_of():
    h, s = gaussian(np.random.default_rng(0), 4, 1, 6, 6), tensor(qpsk(4, 20, 2))
    with pytest.warns(UserWarning, match="between the digital stage and the network"):
        x = layers.MiLACPrecoder(2, num_rf_chains=3)(layers.DAC(1)(s), h)
    with pytest.warns(UserWarning, match="between the digital stage and the network"):
        layers.ADC(1)(layers.MiLACCombiner(2, num_rf_chains=3)(x, h))
    with pytest.raises(ValueError, match="num_rf_chains"):
        layers.SVDPrecoder(2, num_rf_chains=3)
