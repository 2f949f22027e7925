"""A study and ``sm.design`` tune alike, and ``sm.rate`` rates as a study does."""

import numpy as np
import pytest
from combinations import draws
from hypothesis import given, settings
from one_path import NO, OFFSETS, Case
from reference import adjoint, dense_response, gaussian, lmmse_rate, user_sinr

import sionna_milac as sm

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("examples", [6, pytest.param(150, marks=pytest.mark.slow)])
def test_a_studys_rate_is_that_of_the_design(examples):
    @settings(max_examples=examples)
    @given(draws(examples))
    def check(draw):
        case = Case(draw)
        band = {"wideband": True, "frequencies": OFFSETS} if case.wideband else {}
        d = sm.design(case.h, 2, NO, **case.options, **band)
        expected = sm.rate(case.h, d, NO, wideband=case.wideband).mean()
        assert case.rate_in_a_study() == pytest.approx(expected, rel=case.tolerance)

    check()


def test_spare_chains_are_digital_stages_around_the_circuits():
    h = sm.draw_channels("cdl-b", 3, 12, 12, frequencies=OFFSETS, seed=1)
    d = sm.design(h, 2, wideband=True, num_rf_chains=4)
    between = dense_response(d.rx) @ h @ dense_response(d.tx)
    gains = np.linalg.svd(between, compute_uv=False)[..., :2]
    np.testing.assert_allclose(d.g @ h @ d.f, gains[..., None] * np.eye(2), atol=1e-6)
    np.testing.assert_allclose(d.stages.analog_precoder, dense_response(d.tx), atol=1e-7)
    assert d.residual.max() < 1e-7 and d.reflected.max() < 1e-9

    z = sm.dipole_impedances(12, loss_resistance=1)
    loaded = d.with_coupling((z, z))
    np.testing.assert_allclose(loaded.f, loaded.tx.response() @ d.stages.digital_precoder)


@pytest.mark.parametrize("chains", [1, 7, 2.5])
def test_rf_chains_that_do_not_fit_are_refused(chains):
    with pytest.raises(ValueError, match="num_rf_chains"):
        sm.design(np.eye(6), 2, num_rf_chains=chains)


def test_balanced_users_are_captured_alike_however_weak():
    h = gaussian(np.random.default_rng(0), 20, 4, 16, 2) * [1, 0.1]

    def captured(balance_users):
        d = sm.design(h, 2, wideband=True, ends="rx", balance_users=balance_users)
        return (abs(d.g @ h) ** 2).sum((0, 1, 2)) / (abs(h) ** 2).sum((0, 1, 2))

    strong, weak = captured(False)
    assert weak < 0.8 * strong
    strong, weak = captured(True)
    assert weak == pytest.approx(strong, rel=0.1)


@pytest.mark.parametrize("wideband", [False, True])
@pytest.mark.parametrize("passive", [False, True])
def test_the_rate_of_matrices_counts_their_noise(wideband, passive):
    rng = np.random.default_rng(0)
    h, f, analog, mixer = (gaussian(rng, 3, 4, *size) for size in [(6, 5), (5, 2), (3, 6), (2, 3)])
    analog, effective = analog / 9, mixer @ (analog / 9) @ h @ f / 2**0.5
    shaping = mixer if passive else mixer @ analog
    covariance = 0.1 * shaping @ adjoint(shaping)
    if wideband:
        expected = lmmse_rate(np.linalg.solve(np.linalg.cholesky(covariance), effective), 1.0)
    else:
        noise = np.einsum("...ii->...i", covariance).real
        expected = np.log2(1 + user_sinr(effective, noise)).sum(-1)
    stages = sm.Stages(f, None, analog, mixer, passive=passive)
    for given_as in [stages] if passive else [stages, (f, mixer @ analog)]:
        np.testing.assert_allclose(sm.rate(h, given_as, 0.1, wideband=wideband), expected)


@pytest.mark.parametrize("refine", [False, 20])
def test_noise_that_varies_over_the_band_is_water_filled_on_each_subcarrier(refine):
    h, no = sm.draw_channels("cdl-b", 3, 6, 6, frequencies=OFFSETS, seed=1), np.logspace(-1, 2, 4)
    options = {"wideband": True, "components": sm.Components(q_factor=500), "refine": refine}
    d = sm.design(h, 2, no, power="waterfilling", **options)
    shares = np.linspace([0, 1], [1, 0], 101)[:, None, None, None, None]
    effective = (d.g @ h @ d.f / no[:, None, None] ** 0.5)[..., None, :, :]
    best = lmmse_rate(effective * shares**0.5, 1.0).max(0).mean(-1)
    assert d.power.shape == sm.design(h, 2, no, **options).power.shape == (3, 4, 2)
    assert sm.rate(h, d, no, wideband=True) == pytest.approx(best, rel=2e-3)


def test_a_digital_precoders_phases_are_continuous_over_the_band():
    taps = gaussian(np.random.default_rng(0), 10, 3, 6, 8)
    h = np.fft.fft(taps, 256, axis=1)
    d = sm.design(h, 2, wideband=True, num_rf_chains=4)
    overlap = np.sum(d.f[:, :-1].conj() * d.f[:, 1:], axis=-2)
    assert abs(np.angle(overlap)).max() < 1e-6
    np.testing.assert_allclose(d.g @ h @ d.f, d.beams.gains[..., None] * np.eye(2), atol=1e-6)


@pytest.mark.parametrize("phases", ["smallest", "continuous"])
def test_on_a_flat_channel_an_end_with_spare_chains_pairs_with_one_without(phases):
    h = gaussian(np.random.default_rng(0), 3, 6, 8)
    plain, spare = (sm.design(h, 2, phases=phases, num_rf_chains=count) for count in (2, 4))
    np.testing.assert_allclose(plain.g @ h @ spare.f, plain.g @ h @ plain.f, atol=1e-6)
