"""Several users in a Sionna chain."""

import json

import numpy as np
import pytest
from frameworks import COMPILED, SIONNA, array, gradient, run, tensor
from reference import gaussian, user_sinr

import sionna_milac as sm
from sionna_milac.layers import MiLACCombiner, MiLACPrecoder, OFDMMiLACPrecoder, SVDPrecoder

ofdm, mimo, xp = SIONNA.module("ofdm"), SIONNA.module("mimo"), SIONNA.xp
RZF = getattr(ofdm, "RZFPrecoder", None) or ofdm.ZFPrecoder


def layout(users, streams_each):
    grid = ofdm.ResourceGrid(2, 6, 30e3, 1, users * streams_each, dc_null=True)
    return grid, mimo.StreamManagement(np.ones((users, 1), int), users * streams_each)


def inputs(users, antennas_each, streams, batch=2):
    rng = np.random.default_rng(0)
    h = np.tile(gaussian(rng, batch, users, antennas_each, 1, 12, 1, 1), (2, 6))
    return gaussian(rng, batch, 1, streams, 2, 6).astype("c8"), h.astype("c8")


def matrices(h):
    """``[batch, rx, tx]`` on the first resource element."""
    return h[..., 0, 0].reshape(len(h), -1, h.shape[4])


@pytest.mark.parametrize("mode", ["eager", COMPILED])
def test_the_precoder_serves_users_as_numpys_design_does(mode):
    x, h = inputs(2, 2, 4)
    precoder = OFDMMiLACPrecoder(*layout(2, 2), True, phases="continuous")
    sent, h_eff = run(mode, lambda x, h: precoder(x, h, 0.1), x, h, backend="aot_eager")
    d = sm.design(matrices(h), 4, 0.1, ends="tx")
    w = d.f * np.sqrt(d.power)[:, None]
    np.testing.assert_allclose(matrices(h_eff), matrices(h) @ w, atol=2e-3)
    np.testing.assert_allclose(sent[:, 0, :, 0], w @ x[:, 0, :, 0], atol=2e-3)


@pytest.mark.parametrize(("users", "antennas_each"), [(4, 1), (2, 2)])
def test_it_stands_in_for_sionnas_precoder_and_without_noise_forces_zeros(users, antennas_each):
    (x, h), arguments = inputs(users, antennas_each, 4), layout(users, antennas_each)
    precoder = OFDMMiLACPrecoder(*arguments, True)
    precoder = OFDMMiLACPrecoder.from_config(json.loads(json.dumps(precoder.get_config())))
    ours, theirs = precoder(x, h), SIONNA.call(RZF(*arguments, True), tensor(x), tensor(h))
    assert [(y.shape, y.dtype) for y in ours] == [(y.shape, y.dtype) for y in theirs]
    assert user_sinr(matrices(array(ours[1])), 0).min() > 1e3

    y = xp.sum(tensor(h) * ours[0][:, None, None], axis=(3, 4))
    zero, no = tensor(np.float32(0)), tensor(np.float32(1e-4))
    found = SIONNA.call(ofdm.LMMSEEqualizer(*arguments), y, ours[1], zero, no)[0]
    np.testing.assert_allclose(array(found), np.delete(x, 3, -1).reshape(2, 1, 4, -1), atol=0.1)


def test_users_with_spare_antennas_are_served_on_their_strongest_modes():
    x, h = inputs(3, 2, 3)
    h_eff = array(OFDMMiLACPrecoder(*layout(3, 1), True)(x, h)[1])[:, :, :, 0, :, 0, 0]
    modes = np.linalg.svd(h[:, :, :, 0, :, 0, 0])[0][..., 0]
    assert user_sinr(np.einsum("bua,buas->bus", modes.conj(), h_eff), 0).min() > 1e3
    with pytest.raises(ValueError, match="cannot share 6 streams"):
        OFDMMiLACPrecoder(*layout(3, 2))(*inputs(3, 1, 6))


def test_each_user_has_its_own_noise_and_the_dacs_distortion():
    x, h = inputs(3, 1, 3, batch=1)
    no = np.float32([[0.01, 0.01, 100]])
    precoder = OFDMMiLACPrecoder(*layout(3, 1), True, return_noise=True, dac_bits=2)
    _, h_eff, no_eff = map(array, precoder(x, h, no))
    assert no_eff.shape == (1, 3, 1)
    assert np.all(no_eff[0, :2, 0] > 0.05)
    assert abs(matrices(h_eff)[0, 2, 2]) < 1e-3


@pytest.mark.slow
def test_the_gradient_by_the_channel_is_that_of_finite_differences():
    rng, layer = np.random.default_rng(1), MiLACPrecoder(2, ends="tx", precision="double")
    h, step = gaussian(rng, 2, 5), 1e-5 * gaussian(rng, 2, 5)

    def loss(h):
        return xp.sum(xp.real(layer(np.array([1, 1j]), h, 0.1)) ** 2)

    expected = array(loss(tensor(h + step)) - loss(tensor(h - step))) / 2
    assert np.vdot(gradient(loss, h), step).real == pytest.approx(expected, rel=0.01)
    awkward = np.array([h[[0, 0]], np.eye(2, 5), h * [[1], [0]]])
    assert np.isfinite(gradient(loss, awkward)).all()


def test_an_uplink_combiner_keeps_users_apart_and_leaves_the_full_noise():
    h = gaussian(np.random.default_rng(2), 1, 6, 4)
    combiner = MiLACCombiner(4, ends="rx", return_effective_channel=True)
    z, h_eff = map(array, combiner(gaussian(np.random.default_rng(3), 20_000, 6) * 0.1, h, 0.01))
    np.testing.assert_allclose(h_eff, sm.design(h, 4, 0.01 / 4, ends="rx").g @ h, atol=1e-3)
    np.testing.assert_allclose(np.mean(abs(z) ** 2, 0), 0.01, rtol=0.04)


@pytest.mark.medium
def test_without_the_noise_a_selective_band_gets_a_warning():
    x, h = inputs(2, 1, 2, batch=1)
    h[:, 0, :, :, 0] *= np.exp(1j * np.arange(6))
    with pytest.warns(UserWarning, match="cannot zero-force over a whole band"):
        OFDMMiLACPrecoder(*layout(2, 1), phases="continuous")(x, h)


def test_layers_that_cannot_serve_users_say_so():
    with pytest.raises(ValueError, match="there is no combiner"):
        MiLACCombiner(2, ends="tx")
    with pytest.raises(ValueError, match="rzf_precoder"):
        SVDPrecoder(2, ends="tx")
    with pytest.raises(ValueError, match="has no combiner"):
        MiLACCombiner(2)(np.ones(2), sm.design(np.eye(2, 4), 2, ends="tx"))
    with pytest.raises(ValueError, match="more users"):
        MiLACPrecoder(3, ends="tx")(np.ones(3), np.ones((3, 2)))
