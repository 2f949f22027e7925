"""Converters and likelihoods, in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import gaussian, q_function

from sionna_milac.signals import converters, detection, qam


def bit_llrs(logits):
    return detection.bit_llrs(logits.T).T


@pytest.mark.parametrize(("bits", "error"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (5, 0.00349)])
def test_adc_error_matches_maxs_uniform_quantiser(bits, error):
    x = gaussian(np.random.default_rng(0), 200_000, 2) * [1e-7, 30]
    found = converters.adc(x, bits, (0,))
    np.testing.assert_allclose(np.mean(abs(found - x) ** 2, 0) / [1e-14, 900], error, rtol=0.01)
    assert len(np.unique(found[:, 0].real)) == 2**bits


@given(st.integers(1, 12), st.integers(1, 4), st.integers(1, 40))
def test_a_dac_keeps_power_and_passes_a_grid_within_reach(bits, axis_bits, count):
    points = np.random.default_rng(count).choice(qam.constellation(2 * axis_bits), (count, 3))
    found = converters.symbol_dac(points, bits, (0,))
    np.testing.assert_allclose(np.mean(abs(found) ** 2, 0), np.mean(abs(points) ** 2, 0))
    assert len(np.unique(found[:, 0].real.round(9))) <= 2**bits
    if bits >= axis_bits:
        np.testing.assert_array_equal(found, points)


@pytest.mark.parametrize("size", [8, 9])
def test_ofdm_converters_see_the_time_samples(size):
    x = gaussian(np.random.default_rng(1), 2, size, 3, 2)
    samples = np.fft.ifft(np.fft.ifftshift(x, 1), axis=1)
    expected = np.fft.fftshift(np.fft.fft(np.sign(samples.real), axis=1), 1)
    np.testing.assert_allclose(
        converters.in_time(x, -3, lambda t: np.sign(t.real)), expected, atol=1e-12
    )


@pytest.mark.parametrize("snr", [0.01, 1.0, 30.0])
def test_one_bit_llrs_are_those_of_a_binary_symmetric_channel(snr):
    points, step = qam.constellation(2), np.array([2**0.5])
    streams = detection.Streams(np.array([1 + 0j]), np.array([1 / snr]))
    llrs = bit_llrs(detection.point_logits(points, streams, points, 1, step))
    chance = q_function(snr**0.5)
    np.testing.assert_allclose(
        llrs, np.log(1 / chance - 1) * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    )


@pytest.mark.parametrize("size", [2, 4, 6])
def test_fine_converters_give_the_gaussian_llrs(size):
    z = gaussian(np.random.default_rng(2), 50, 1)
    streams = detection.Streams(np.array([0.6 + 0.7j]), np.array([0.2]))
    step = np.array([1e-3])
    logits = detection.point_logits(
        converters.adc(z, 14, (), step), streams, qam.constellation(size), 14, step
    )
    np.testing.assert_allclose(
        bit_llrs(logits), detection.gaussian_llrs(z, streams, size), atol=0.02
    )


@pytest.mark.parametrize("axis_bits", [1, 2, 3])
def test_each_bits_error_rate_is_that_of_a_simulation(axis_bits):
    rng, levels, labels = (
        np.random.default_rng(0),
        qam.axis_levels(axis_bits),
        qam.labels(axis_bits),
    )
    sent = rng.integers(len(levels), size=100_000)
    heard = levels[sent] + rng.normal(size=len(sent)) / np.sqrt(2 * 3.0)
    wrong = labels[abs(heard[:, None] - levels).argmin(1)] != labels[sent]
    assert qam.bit_error_rates(np.array(3.0), axis_bits) == pytest.approx(wrong.mean(0), abs=0.004)
