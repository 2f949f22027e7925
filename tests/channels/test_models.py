import numpy as np
import pytest
from marks import slow
from scipy import special

import sionna_milac as sm

PANEL = {"type": "planar", "rows": 2, "polarization": "dual", "pattern": "38.901"}
WAVELENGTH = 299_792_458 / 3.5e9


def statistics(h, earlier):
    """Singular values, both covariances, and correlation over frequency and time."""
    first = h[:, 0]
    parts = [
        np.linalg.svd(first, compute_uv=False)[:, :3],
        first @ first.conj().swapaxes(1, 2),
        first.conj().swapaxes(1, 2) @ first,
        np.mean(h * first[:, None].conj(), (2, 3)),
        np.mean(h * earlier.conj(), (2, 3)),
    ]
    flat = np.concatenate([part.reshape(len(h), -1) for part in parts], 1)
    return np.concatenate([flat.real, flat.imag], 1)


@pytest.mark.parametrize("letter", ["d", *map(slow, "abce")])
@pytest.mark.parametrize("array", [{}, PANEL], ids=["linear", "panel"])
def test_fast_cdl_agrees_with_sionnas_generator(letter, array):
    settings = {"array": array, "speed": 20, "csi_delay": 1e-3, "frequencies": [0, 1e6, 5e6]}
    settings.update(seed=0, return_estimate=True, normalization="none")
    ours, theirs = (
        statistics(*sm.draw_channels(f"cdl-{letter}", count, 8, 4, generator=generator, **settings))
        for generator, count in (("fast", 2000), ("sionna", 500))
    )
    error = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs)) + 1e-5
    assert np.abs((ours.mean(0) - theirs.mean(0)) / error).max() < 4.5


@pytest.mark.parametrize("array", [{}, PANEL], ids=["linear", "panel"])
def test_one_subcarrier_of_a_cdl_band_is_the_narrowband_channel(array):
    band, one = (
        sm.draw_channels("cdl-d", 2, 8, 4, frequencies=f, seed=0, array=array)
        for f in ([0, 3e6], 3e6)
    )
    np.testing.assert_allclose(band[:, 1:], one, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "settings", "tolerance"),
    [
        ("rayleigh", {"tx_correlation": 0.9}, 0.03),
        ("rician", {"array": {"polarization": "dual"}}, 0.03),
        ("near-field", {"distance": [2, 9], "array": PANEL}, 0.1),
        ("cdl-b", {"array": PANEL, "direction": "uplink"}, 0.03),
        ("cdl-e", {"tx_array": PANEL}, 0.03),
        ("tdl-a", {}, 0.03),
        slow("umi", {"tx_array": PANEL, "direction": "uplink"}, 0.15),
        slow("rma", {}, 0.15),
    ],
)
def test_one_constant_gives_unit_mean_gain_and_keeps_the_fading(model, settings, tolerance):
    gains = np.mean(abs(sm.draw_channels(model, 2000, 4, 4, seed=1, **settings)) ** 2, (1, 2, 3))
    assert gains.mean() == pytest.approx(1, rel=tolerance)
    assert gains.std() > 0.03


def test_per_sample_normalisation_and_path_loss():
    h = sm.draw_channels("cdl-a", 5, 4, 4, normalization="sample", seed=0)
    np.testing.assert_allclose(np.mean(abs(h) ** 2, (1, 2, 3)), 1)
    lossy = sm.draw_channels("umi", 50, 2, 2, normalization="none", seed=0)
    assert -160 < np.median(10 * np.log10(np.mean(abs(lossy) ** 2, (1, 2, 3)))) < -70


@pytest.mark.parametrize("model", ["rayleigh", "tdl-b"])
def test_kronecker_correlation_and_jakes_ageing(model):
    settings = {"tx_correlation": 0.8, "rx_correlation": 0.3, "speed": 15, "csi_delay": 1e-3}
    h, earlier = (
        x[:, 0]
        for x in sm.draw_channels(model, 4000, 3, 2, seed=0, return_estimate=True, **settings)
    )
    np.testing.assert_allclose(np.mean(h[:, :, :1] * h.conj(), (0, 1)), [1, 0.8, 0.64], atol=0.05)
    np.testing.assert_allclose(np.mean(h[:, :1] * h.conj(), (0, 2)), [1, 0.3], atol=0.05)
    assert np.mean(h * earlier.conj()) == pytest.approx(
        special.j0(2 * np.pi * 15e-3 / WAVELENGTH), abs=0.05
    )


def test_rician_fourth_moment_follows_k():
    k = 10**0.5
    h = sm.draw_channels("rician", 4000, 4, 4, k_factor_db=5, seed=0)
    assert np.mean(abs(h) ** 4) == pytest.approx((k**2 + 4 * k + 2) / (k + 1) ** 2, rel=0.02)


def test_near_field_is_friis_between_each_pair_of_antennas():
    h = sm.draw_channels(
        "near-field", 1, 5, 3, distance=0.4, max_angle_deg=0, normalization="none", frequencies=1e8
    )
    across = ((np.arange(3) - 1)[:, None] + np.arange(5) - 2) * WAVELENGTH / 2
    turns = np.hypot(0.4, across) * 3.6e9 / 299_792_458
    np.testing.assert_allclose(h[0, 0], np.exp(-2j * np.pi * turns) / (4 * np.pi * turns))


def test_an_estimate_has_the_stated_nmse():
    h, estimate = sm.draw_channels(
        "cdl-c", 100, 8, 8, csi_nmse_db=-13, seed=0, return_estimate=True
    )
    assert np.sum(abs(estimate - h) ** 2) / np.sum(abs(h) ** 2) == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("cdl-f", {}, "Did you mean 'cdl-"),
        ("rayleigh", {"delay_spread": 1e-7}, "has no effect on model = 'rayleigh'"),
        ("cdl-a", {"carrier_frequency": 3.5}, "is in hertz"),
        ("cdl-a", {"csi_delay": 1e-3}, "Set a speed"),
        ("cdl-a", {"array": {"type": "planar", "rows": 3}}, "does not divide"),
        ("cdl-a", {"array": {"spaceing": 1}}, "Did you mean 'channel.array.spacing'"),
    ],
)
def test_bad_settings_are_named(model, settings, message):
    with pytest.raises(ValueError, match=message):
        sm.draw_channels(model, 1, 4, 4, **settings)
