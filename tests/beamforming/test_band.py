"""One network for a band, beside the covariance beams and dense solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from reference import (
    Y0,
    adjoint,
    covariance_beams,
    dense_response,
    gaussian,
    lmmse_errors,
    lmmse_rate,
    q_function,
    singular_values,
    water_filled_capacity,
)

import sionna_milac as sm

BAND = (np.arange(32) - 16) * 3e6


def before_and_after(h, count):
    u, v = covariance_beams(h, count)
    d = sm.design(h, count, wideband=True)
    return adjoint(u) @ h @ v / count**0.5, d.g @ h @ d.f / count**0.5


@pytest.mark.parametrize(("count", "least"), [(30, 1.2), slow(400, 1.24)])
def test_cdl_b_gains_a_quarter_over_the_covariance_beams(count, least):
    h = sm.draw_channels("cdl-b", count, 32, 32, frequencies=BAND, seed=0)
    before, after = (lmmse_rate(effective, 10**0.5) for effective in before_and_after(h, 4))
    assert after.mean() > least * before.mean()


def test_cdl_c_has_no_error_floor():
    h = sm.draw_channels("cdl-c", 30, 32, 32, frequencies=BAND, seed=0)
    before, after = (
        q_function(np.sqrt(1 / lmmse_errors(effective, 0.1) - 1)).mean()
        for effective in before_and_after(h, 4)
    )
    assert after < 1e-8 < 1e-5 < before


@pytest.mark.slow
@given(
    st.integers(2, 120), st.integers(1, 6), st.integers(1, 6), st.integers(1, 4), st.floats(-9, 9)
)
def test_no_channel_is_worse_at_the_snr_designed_for(subcarriers, rx, tx, count, exponent):
    count = min(count, rx, tx)
    h = gaussian(np.random.default_rng(subcarriers), subcarriers, rx, tx) * 10**exponent
    before, after = before_and_after(h, count)
    no = np.mean(abs(before) ** 2) * count / 10
    assert lmmse_rate(after, no) >= lmmse_rate(before, no) - 1e-6
    assert sm.rate(h, sm.design(h, count, wideband=True), no, wideband=True) == pytest.approx(
        lmmse_rate(after, no)
    )


def test_a_flat_channel_gives_the_narrowband_design():
    h = gaussian(np.random.default_rng(4), 2, 1, 6, 8)
    d, narrow = sm.design(np.repeat(h, 5, axis=1), 2, wideband=True), sm.design(h, 2)
    diagonal = singular_values(h, 2)[..., None] * np.eye(2)
    np.testing.assert_allclose(d.g @ h @ d.f, diagonal, atol=1e-9)
    np.testing.assert_allclose(abs(adjoint(narrow.f) @ d.f), [[np.eye(2)]] * 2, atol=1e-9)


def test_a_design_depends_on_its_own_channel_alone():
    h = sm.draw_channels("cdl-a", 3, 8, 6, frequencies=BAND, seed=1)
    h[0] = 0
    with pytest.warns(UserWarning, match="rank"):
        together = sm.design(h, 2, 100.0, wideband=True)
    assert np.isfinite(together.f).all()
    np.testing.assert_allclose(together.f[2], sm.design(1e-6 * h[2], 2, wideband=True).f, atol=1e-8)


def test_capacity_water_fills_over_frequency():
    h = gaussian(np.random.default_rng(0), 6, 2, 3)
    stacked = np.diag(singular_values(h, 2).ravel())
    expected = water_filled_capacity(stacked, 12, 10 / 6) / 6
    assert sm.capacity(h, 2, 10.0, wideband=True) == pytest.approx(expected)


@pytest.mark.parametrize(("bandwidth", "kept"), [(100e6, 0.95), (400e6, 0.63)])
def test_the_closed_form_fades_over_a_band_as_reactive_parts(bandwidth, kept):
    h = gaussian(np.random.default_rng(0), 60, 1, 64, 64)
    parts = sm.Components(reactive=True, carrier_frequency=3.5e9)
    offsets = (np.arange(16) - 7.5) / 16 * bandwidth
    d = sm.design(h, 4, components=parts, wideband=True, frequencies=offsets)
    np.testing.assert_allclose(d.f[:, :1], dense_response(d.tx, 3.5e9 + offsets[0]), atol=1e-9)
    share = sm.rate(h, d, 10.0, wideband=True).mean() / sm.rate(h, sm.design(h, 4), 10.0).mean()
    assert share == pytest.approx(kept, abs=0.15 * (1 - kept))


@pytest.mark.slow
def test_refined_reactive_parts_keep_their_rate_over_400_mhz():
    h, offsets = gaussian(np.random.default_rng(0), 2, 1, 64, 64), BAND * 400 / 96
    parts = sm.Components(susceptance_range=(-Y0, Y0), reactive=True, carrier_frequency=3.5e9)
    narrow = sm.design(h, 4, 10.0, components=parts, refine=True)
    d = sm.design(h, 4, 10.0, components=parts, refine=True, wideband=True, frequencies=offsets)
    f, g = (dense_response(network, 3.5e9 + offsets) for network in d.networks)
    assert d.largest_component.max() <= Y0
    assert lmmse_rate(g @ h @ f / 2, 10.0).mean() > 0.98 * sm.rate(h, narrow, 10.0).mean()


def test_refinement_aims_at_a_selective_band():
    h = sm.draw_channels("cdl-b", 2, 16, 16, frequencies=BAND, seed=0)
    parts = sm.Components(susceptance_range=(-Y0, Y0))
    real, ideal = (
        sm.rate(h, sm.design(h, 2, 0.5, wideband=True, **options), 0.5, wideband=True)
        for options in ({"components": parts, "refine": True}, {})
    )
    assert np.all(real > 0.96 * ideal)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wideband": True}, "need the band's frequencies"),
        ({"frequencies": BAND}, "needs wideband=True"),
        ({"wideband": True, "frequencies": BAND[:5]}, "32 subcarriers, but there are 5"),
        ({"wideband": True, "frequencies": BAND + 3.5e9}, "offsets from the carrier"),
    ],
)
def test_a_band_that_is_stated_wrongly_is_refused(options, message):
    parts = sm.Components(reactive=True, carrier_frequency=3.5e9)
    with pytest.raises(ValueError, match=message):
        sm.design(np.ones((32, 2, 2)), 1, components=parts, **options)
