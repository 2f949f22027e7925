"""Ends that know different channels, and a MiLAC at the receiver alone."""

import numpy as np
import pytest
from frameworks import SIONNA, UNCOMPILED, array, gradient, run, tensor
from reference import Y0, gaussian, polar_factor

import sionna_milac as sm
from sionna_milac.layers import MiLACCombiner, MiLACPrecoder, SVDCombiner, SVDPrecoder

xp = SIONNA.xp
PAIRS = [(MiLACPrecoder, MiLACCombiner), (SVDPrecoder, SVDCombiner)]


def link(error_db):
    rng = np.random.default_rng(0)
    h = gaussian(rng, 16, 1, 64, 64)
    s = (rng.choice([-1, 1], (16, 50, 4)) + 1j * rng.choice([-1, 1], (16, 50, 4))) / 2**0.5
    estimate = h + 10 ** (error_db / 20) * gaussian(rng, *h.shape)
    return [x.astype("c8") for x in (s, h, estimate)]


def ber(z, s):
    return np.mean([z.real * s.real < 0, z.imag * s.imag < 0])


@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize("kinds", PAIRS)
def test_continuous_phases_survive_an_error_that_the_smallest_do_not(mode, kinds):
    def found(phases):
        precoder, combiner = (kind(4, phases=phases) for kind in kinds)
        inputs = link(-40)
        z = run(mode, lambda s, h, e: combiner(precoder(s, e) @ xp.swap(h[:, 0]), h), *inputs)
        return ber(z, inputs[0])

    assert found("continuous") == 0
    assert mode != "eager" or found("smallest") > 0.2


@pytest.mark.parametrize("mode", UNCOMPILED)
def test_a_receiver_tuned_to_what_arrives_makes_no_error_at_minus_20_db(mode):
    precoder = MiLACPrecoder(4, return_effective_channel=True)
    combiner, inputs = MiLACCombiner(4, ends="rx"), link(-20)

    def receive(s, h, estimate):
        x, arriving = precoder(s, h, design=sm.design(estimate, 4))
        return combiner(x @ xp.swap(h[:, 0]), arriving)

    assert ber(run(mode, receive, *inputs), inputs[0]) == 0


@pytest.mark.parametrize("mode", UNCOMPILED)
def test_f_never_jumps_on_a_slowly_moving_channel(mode):
    ends, turn = gaussian(np.random.default_rng(1), 2, 16, 16), np.linspace(0, 0.1, 200)
    h = np.tensordot(np.stack([np.cos(turn), np.sin(turn)], 1), ends, 1)[:, None]

    def largest_step(phases):
        layer = MiLACPrecoder(4, phases=phases, precision="double")
        f = 2 * run(mode, layer, np.tile(np.eye(4) + 0j, (200, 1, 1)), h)
        return np.linalg.norm(np.diff(f, axis=0), axis=-1).max()

    assert largest_step("continuous") < 0.03
    assert mode != "eager" or largest_step("smallest") > 0.5


@pytest.mark.parametrize("kind", [MiLACCombiner, SVDCombiner])
@pytest.mark.parametrize("columns", [3, 5])
def test_a_combiner_alone_returns_g_h_and_keeps_the_strongest_subspace(kind, columns):
    rng = np.random.default_rng(2)
    h, s = gaussian(rng, 4, 9, columns), gaussian(rng, 4, columns, 1)
    layer = kind(3, ends="rx", return_effective_channel=True, precision="double")
    z, h_eff = map(array, layer((h @ s)[..., 0], h))
    np.testing.assert_allclose(z, (h_eff @ s)[..., 0], atol=1e-9)
    sigma = np.linalg.svd(h, compute_uv=False)[:, :3]
    np.testing.assert_allclose(np.linalg.svd(h_eff, compute_uv=False), sigma, atol=1e-7)
    if columns == 3:
        np.testing.assert_allclose(h_eff, polar_factor(h).conj().swapaxes(1, 2) @ h, atol=1e-7)


@pytest.mark.medium
def test_a_refined_combiner_alone_has_real_positive_gains():
    h = gaussian(np.random.default_rng(3), 2, 16, 2)
    parts = sm.Components(q_factor=100, susceptance_range=(-Y0, Y0))
    options = {"components": parts, "refine": 120, "return_effective_channel": True}
    h_eff = array(MiLACCombiner(2, ends="rx", **options)(h[..., 0], h, 0.1)[1])
    gains = np.einsum("bii->bi", h_eff)
    assert np.abs(np.angle(gains)).max() < 0.05
    assert np.all(gains.real > 0.75 * np.linalg.norm(h, axis=1))


def test_gradients_reach_the_channel_through_a_combiner_alone():
    rng = np.random.default_rng(4)
    h, y, direction = gaussian(rng, 6, 2), gaussian(rng, 6), gaussian(rng, 6, 2)
    layer = MiLACCombiner(2, ends="rx", precision="double")

    def loss(h):
        return xp.sum(xp.real(layer(y, h)))

    change = array(loss(tensor(h + 1e-6 * direction)) - loss(tensor(h - 1e-6 * direction))) / 2e-6
    assert np.vdot(gradient(loss, h), direction).real == pytest.approx(change, rel=1e-5)


def test_ambiguous_calls_warn_and_clear_ones_do_not(recwarn):
    rng = np.random.default_rng(5)
    h, y, s = gaussian(rng, 8, 6, 2), gaussian(rng, 8, 6), gaussian(rng, 8, 8, 2)
    for ends in ("both", "rx"):
        MiLACCombiner(2, ends=ends)(y, h)
    MiLACPrecoder(2)(s, h[:, None])
    MiLACPrecoder(2)(s[:5], h)
    assert not [w for w in recwarn if w.category is UserWarning]
    with pytest.warns(UserWarning, match="State ends='rx'"):
        MiLACCombiner(2)(y, h)
    with pytest.warns(UserWarning, match=r"pass h\[:, None\]"):
        MiLACPrecoder(2)(s, h)
    with pytest.warns(UserWarning, match="use the OFDM layers"):
        sm.design(gaussian(rng, 2, 1, 8, 4, 1, 3, 4), 2)


def test_a_precoder_refuses_what_has_no_precoder():
    h = gaussian(np.random.default_rng(6), 4, 2)
    with pytest.raises(ValueError, match="no precoder"):
        MiLACPrecoder(2, ends="rx")
    with pytest.raises(ValueError, match="no precoder"):
        MiLACPrecoder(2)(np.ones(2), sm.design(h, 2, ends="rx"))
    with pytest.raises(ValueError, match="design=d"):
        MiLACPrecoder(2, return_effective_channel=True)(np.ones(2), sm.design(h, 2))
