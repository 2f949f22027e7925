import json

import numpy as np
import pytest
from frameworks import COMPILED, SIONNA, TORCH, UNCOMPILED, array, gradient, run, tensor
from reference import gaussian, singular_values

import sionna_milac as sm
from sionna_milac.layers import OFDMMiLACCombiner, OFDMMiLACPrecoder

ofdm, mimo, xp = SIONNA.module("ofdm"), SIONNA.module("mimo"), SIONNA.xp
GRID = ofdm.ResourceGrid(
    4,
    16,
    1e6,
    1,
    2,
    num_guard_carriers=(2, 1),
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[1],
)
STREAMS = mimo.StreamManagement(np.array([[1]]), 2)
USED = np.asarray(GRID.effective_subcarrier_ind)


def on_grid(h):
    """``[batch, subcarrier, rx, tx]`` in Sionna's layout."""
    h = np.broadcast_to(h[:, None], (len(h), 4, 16, *h.shape[2:]))
    return h.transpose(0, 3, 4, 1, 2)[:, None, :, None].astype("c8")


def selective(**settings):
    frequencies = (np.arange(16) - 8) * 1e6
    return on_grid(sm.draw_channels("cdl-c", 3, 8, 6, frequencies=frequencies, seed=0, **settings))


def apply(h, x):
    return xp.sum(h * x[:, None, None], axis=(3, 4))


@pytest.mark.parametrize("mode", [*UNCOMPILED[-1:], *([] if TORCH else [COMPILED])])
def test_a_flat_channel_gives_the_narrowband_result(mode):
    rng = np.random.default_rng(0)
    h, x = gaussian(rng, 3, 1, 6, 8), gaussian(rng, 3, 1, 2, 4, 16).astype("c8")
    precoder, combiner = OFDMMiLACPrecoder(GRID, STREAMS), OFDMMiLACCombiner(GRID, STREAMS)
    z = run(mode, lambda x, h: combiner(apply(h, precoder(x, h)), h), x, on_grid(h))
    np.testing.assert_allclose(
        z, x * singular_values(h, 2)[..., None, None] / np.sqrt(2), atol=1e-4
    )


@pytest.mark.parametrize(
    "options", [{}, {"per_subcarrier": True}, {"components": sm.Components(varactor=sm.Varactor())}]
)
def test_effective_channels_describe_the_link(options):
    h, x = tensor(selective()), gaussian(np.random.default_rng(1), 3, 1, 2, 4, 16).astype("c8")
    sent, to_antennas = OFDMMiLACPrecoder(GRID, STREAMS, True, **options)(x, h)
    z, to_streams = OFDMMiLACCombiner(GRID, STREAMS, True, **options)(apply(h, sent), h, 0.0)
    used = tensor(x[..., USED])
    np.testing.assert_allclose(
        array(apply(to_antennas, used)), array(apply(h, sent))[..., USED], atol=1e-4
    )
    np.testing.assert_allclose(array(apply(to_streams, used)), array(z)[..., USED], atol=1e-4)
    if "per_subcarrier" in options:
        sigma = singular_values(array(h)[:, 0, :, 0, :, 0].transpose(0, 3, 1, 2), 2)[:, USED]
        np.testing.assert_allclose(
            np.einsum("biik->bki", array(to_streams)[:, 0, :, 0, :, 0]) * 2**0.5, sigma, atol=1e-4
        )


def test_one_network_serves_the_band_with_sionnas_shapes():
    h = selective()
    x = np.zeros((3, 1, 2, 4, 16), "c8")
    x[:, :, 0] = 1
    ours = OFDMMiLACPrecoder(GRID, STREAMS, True)(x, h)
    assert np.ptp(array(ours[0]).real, axis=(-1, -2)).max() < 1e-6
    square = tensor(h[:, :, :2])
    kind = getattr(ofdm, "RZFPrecoder", None) or ofdm.ZFPrecoder
    theirs = SIONNA.call(kind(GRID, STREAMS, True), tensor(x), square)
    for mine, expected in zip(
        OFDMMiLACPrecoder(GRID, STREAMS, True)(x, square), theirs, strict=True
    ):
        assert (mine.shape, mine.dtype) == (expected.shape, expected.dtype)


@pytest.mark.parametrize(("bits", "low", "high"), [(None, 0, 1e-3), (6, 1e-4, 0.03), (1, 0.3, 50)])
def test_sionnas_estimator_and_equaliser_work_afterwards(bits, low, high):
    h = tensor(selective(delay_spread=1e-10))
    symbols = np.exp(0.5j * np.pi * (np.random.default_rng(2).integers(0, 4, (3, 1, 2, 36)) + 0.5))
    x = ofdm.ResourceGridMapper(GRID)(tensor(symbols.astype("c8")))
    y = apply(h, OFDMMiLACPrecoder(GRID, STREAMS, dac_bits=bits)(x, h))
    z, no = OFDMMiLACCombiner(GRID, STREAMS, adc_bits=bits)(y, h), tensor(np.float32(1e-4))
    estimate = SIONNA.call(ofdm.LSChannelEstimator(GRID), z, no)
    found = SIONNA.call(ofdm.LMMSEEqualizer(GRID, STREAMS), z, *estimate, no)[0]
    assert low <= np.mean(abs(array(found) - symbols) ** 2) < high


def test_multi_user_layouts_and_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="multi-user"):
        OFDMMiLACCombiner(GRID, mimo.StreamManagement(np.ones((2, 1), int), 2))
    x, precoder = np.ones((3, 1, 2, 4, 16)), OFDMMiLACPrecoder(GRID, STREAMS)
    with pytest.raises(ValueError, match="multi-user"):
        precoder(x, np.repeat(selective(), 2, axis=1))
    with pytest.raises(ValueError, match="h must be"):
        precoder(x, selective()[:, 0])
    with pytest.raises(ValueError, match="x must be"):
        precoder(x[..., 1:], selective())


@pytest.mark.parametrize("reactive", [False, True])
def test_the_layers_take_numpys_design_for_the_band(reactive):
    parts = sm.Components(reactive=reactive, carrier_frequency=2e8 if reactive else None)
    h, x = selective(), np.zeros((3, 1, 2, 4, 16), "c8")
    band = h[:, 0, :, 0, :, 0].transpose(0, 3, 1, 2)[:, USED]
    d = sm.design(band, 2, components=parts, wideband=True, frequencies=(USED - 8) * 1e6)
    _, found = OFDMMiLACPrecoder(GRID, STREAMS, True, components=parts)(x, h)
    found = array(found)[:, 0, :, 0, :, 0].transpose(0, 3, 1, 2)
    np.testing.assert_allclose(found, band @ d.f / 2**0.5, atol=1e-3)
    assert (np.ptp(abs(d.f), axis=1).max() > 0.01) == reactive


@pytest.mark.medium
def test_the_gradient_by_a_bands_channel_is_that_of_finite_differences():
    h, x = selective()[:1].astype(complex), np.ones((1, 1, 2, 4, 16), complex)
    precoder = OFDMMiLACPrecoder(GRID, STREAMS, True, precision="double")

    def power(h):
        return xp.sum(xp.abs(precoder(x, h)[1]) ** 2)

    step = 1e-6 * gaussian(np.random.default_rng(5), *h.shape)
    expected = array(power(tensor(h + step)) - power(tensor(h - step))) / 2
    assert np.vdot(gradient(power, h), step).real == pytest.approx(expected, rel=1e-3)


def test_what_a_layer_cannot_do_with_a_band_is_named():
    with pytest.raises(ValueError, match="carrier_frequency="):
        OFDMMiLACPrecoder(GRID, STREAMS, components=sm.Components(reactive=True))
    with pytest.raises(ValueError, match="nothing to add"):
        OFDMMiLACPrecoder(GRID, STREAMS, num_rf_chains=4, per_subcarrier=True)


def test_reactive_components_are_saved_with_the_layer():
    parts = sm.Components(reactive=True, carrier_frequency=2e8)
    layer = OFDMMiLACPrecoder(GRID, STREAMS, components=parts)
    again = OFDMMiLACPrecoder.from_config(json.loads(json.dumps(layer.get_config())))
    inputs = np.ones((3, 1, 2, 4, 16)), on_grid(gaussian(np.random.default_rng(6), 3, 1, 6, 8))
    sent = array(again(*inputs))
    np.testing.assert_array_equal(sent, array(layer(*inputs)))
    assert np.ptp(abs(sent), axis=-1).max() > 0.01
