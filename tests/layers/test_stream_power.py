"""The transmit power, and streams that get none of it."""

import json

import numpy as np
import pytest
from frameworks import COMPILED, SIONNA, array, run, tensor
from marks import slow
from reference import gaussian

import sionna_milac as sm
from sionna_milac import layers

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:There are more streams")
ofdm, mimo = SIONNA.module("ofdm"), SIONNA.module("mimo")


def layout(users, streams):
    grid = ofdm.ResourceGrid(2, 4, 30e3, 1, streams)
    return grid, mimo.StreamManagement(np.ones((users, 1), int), streams)


def on_grid(h):
    """``[batch, user, rx, tx]`` on every resource element."""
    return np.tile(h[:, :, :, None, :, None, None], (2, 4)).astype("c8")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (layers.MiLACPrecoder, {"power": "waterfilling"}),
        (layers.SVDPrecoder, {"power": "waterfilling", "return_effective_channel": True}),
        (layers.MiLACCombiner, {"power": "waterfilling", "return_effective_channel": True}),
        slow(layers.MiLACPrecoder, {"ends": "tx", "objective": "fair"}),
    ],
)
def test_a_transmit_power_acts_as_a_stronger_channel(kind, options):
    rng = np.random.default_rng(0)
    x, h = gaussian(rng, 4, 3), gaussian(rng, 4, 3, 6)
    options = {"ends": "both", "precision": "double", **options}
    layer = kind.from_config(json.loads(json.dumps(kind(3, total_power=9, **options).get_config())))
    found, expected = layer(x, h, 4.0), kind(3, **options)(x, 3 * h, 4.0)
    if "return_effective_channel" in options:
        np.testing.assert_allclose(array(found[1]), array(expected[1]), atol=1e-7)
        found, expected = found[0], expected[0]
    gain = 1 if kind is layers.MiLACCombiner else 3
    np.testing.assert_allclose(array(found), gain * array(expected), atol=1e-6)


@pytest.mark.slow
def test_one_unit_for_each_stream_is_sionnas_convention():
    rng, tables = np.random.default_rng(1), layout(1, 3)
    x, h = np.zeros((2, 1, 3, 2, 4), "c8"), on_grid(gaussian(rng, 2, 1, 3, 8))
    x[:, :, 1] = 1
    theirs = (getattr(ofdm, "RZFPrecoder", None) or ofdm.ZFPrecoder)(*tables)
    ours = layers.OFDMMiLACPrecoder(*tables, total_power=3)
    sent = ours(x, h), SIONNA.call(theirs, tensor(x), tensor(h))
    np.testing.assert_allclose(*(np.sum(abs(array(y)) ** 2, 2) for y in sent), rtol=1e-4)


def test_a_transmit_power_is_positive_and_needs_a_precoder():
    with pytest.raises(ValueError, match="finite positive number, got 0"):
        layers.MiLACPrecoder(2, total_power=0)
    with pytest.raises(ValueError, match="multiply the column"):
        layers.MiLACCombiner(2, ends="rx", total_power=2)


def llrs_of(tables, h_eff, no, equalizer="lmmse"):
    """For noise alone, ``[batch, stream, bit]``."""
    y = no**0.5 * gaussian(np.random.default_rng(2), *h_eff.shape[:3], 2, 4)
    detector = ofdm.LinearDetector(equalizer, "bit", "app", *tables, "qam", 4)
    inputs = y.astype("c8"), h_eff, np.float32(0), np.float32(no)
    return array(SIONNA.call(detector, *map(tensor, inputs)))[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "weakest", "scale"),
    [("eager", 0.1, 1), ("eager", 0, 1), ("eager", 0, 1e-6), (*COMPILED.values, 0, 1)],
)
def test_a_stream_that_water_filling_switches_off_has_llrs_of_zero(mode, weakest, scale):
    tables = layout(1, 2)
    h = on_grid(scale * np.eye(3, 4)[None, None] * [1, weakest, 0, 0])
    precoder = layers.OFDMMiLACPrecoder(*tables, True, power="waterfilling")
    combiner = layers.OFDMMiLACCombiner(*tables, True, power="waterfilling")
    x, y = np.ones((1, 1, 2, 2, 4), "c8"), np.ones((1, 1, 3, 2, 4), "c8")
    for no in (0.1 * scale**2, 1e4 * scale**2) if mode == "eager" else (0.1,):
        channels = run(
            mode,
            lambda x, y, h, no=no: (precoder(x, h, no)[1], combiner(y, h, no)[1]),
            *(x, y, h),
            backend="aot_eager",
        )
        for h_eff in channels:
            llrs = llrs_of(tables, h_eff, no)
            assert abs(llrs[:, 1]).max() < 1e-3
            alone = llrs_of(layout(1, 1), h_eff[:, :, :, :, :1], no)
            np.testing.assert_allclose(llrs[:, :1], alone, atol=1e-3)


@pytest.mark.parametrize("kind", [layers.MiLACCombiner, layers.SVDCombiner, layers.SVDPrecoder])
@pytest.mark.parametrize("equalizer", [mimo.lmmse_equalizer, mimo.zf_equalizer])
def test_on_a_flat_channel_a_dead_stream_leaves_the_other_its_snr(kind, equalizer):
    rng = np.random.default_rng(3)
    u, v = (np.linalg.qr(gaussian(rng, 5, 4, 2))[0] for _ in range(2))
    h = u * [2, 0.1] @ v.conj().swapaxes(1, 2)
    layer = kind(2, power="waterfilling", return_effective_channel=True)
    h_eff = layer(np.ones((5, 2 if kind is layers.SVDPrecoder else 4)), h, 0.5)[1]
    white = tensor(0.5 * np.eye(h_eff.shape[1], dtype="c8"))
    estimate, variance = map(array, equalizer(h_eff[..., 0], h_eff, white))
    assert np.isfinite(estimate).all()
    np.testing.assert_allclose(variance[:, 0], 0.5 / 4, rtol=1e-3)
    assert np.all((variance[:, 1] > 1e8) & np.isfinite(variance[:, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("weakest", [1e-2, 0])
def test_a_user_whom_the_sum_rate_switches_off_has_llrs_of_zero(antennas, weakest):
    tables = layout(3, 3)
    h = gaussian(np.random.default_rng(4), 4, 3, antennas, 8) * [[[1]], [[weakest]], [[1]]]
    precoder = layers.OFDMMiLACPrecoder(*tables, True, objective="sum_rate")
    llrs = llrs_of(tables, array(precoder(np.ones((4, 1, 3, 2, 4)), on_grid(h), 1.0)[1]), 1.0)
    assert np.isfinite(llrs).all()
    assert abs(llrs[:, 1]).max() < 1e-3


def test_a_precoder_water_fills_over_the_streams_that_lossy_networks_build():
    h, parts = gaussian(np.random.default_rng(0), 4, 8, 8), sm.Components(q_factor=30)
    options = {"power": "waterfilling", "components": parts}
    x = layers.MiLACPrecoder(3, **options, precision="double")(np.ones((4, 3)), h, 10.0)
    d = sm.design(h, 3, 10.0, **options)
    # The rate is flat at its maximum, so rounding settles the shares only to about 1e-7.
    np.testing.assert_allclose(array(x), (d.f * d.power[:, None] ** 0.5).sum(-1), atol=1e-6)
    assert abs(d.power - sm.design(h, 3, 10.0, power="waterfilling").power).max() > 0.1
