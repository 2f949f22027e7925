import numpy as np
import pytest
from frameworks import MODES, SIONNA, array, gradient, run, tensor
from reference import gaussian

from sionna_milac.layers import ADC, DAC
from sionna_milac.signals.qam import constellation


@pytest.mark.parametrize("size", [2, 4, 6, 8])
def test_sionnas_qam_is_ours_and_passes_a_dac_with_enough_bits(size):
    points = np.asarray(SIONNA.module("mapping").qam(size))
    np.testing.assert_allclose(constellation(size), points, atol=1e-6)
    points = points.astype("c8")[:, None]
    for bits in (size // 2, size // 2 + 1, 12):
        np.testing.assert_array_equal(array(DAC(bits)(points)), points)


@pytest.mark.parametrize("mode", MODES)
def test_one_bit_keeps_the_signs_and_each_converters_power(mode):
    x = (gaussian(np.random.default_rng(0), 3, 50, 4) * [1e-9, 1, 30, 0]).astype("c8")
    dac, adc = DAC(1), ADC(1)
    found = run(mode, lambda x: SIONNA.xp.stack([dac(x), adc(x)]), x)
    level = np.sqrt(np.mean(abs(x.astype(complex)) ** 2, (0, 1)) / 2)
    expected = (np.sign(x.real) + 1j * np.sign(x.imag)) * level
    np.testing.assert_allclose(found, [expected, expected * np.sqrt(2 / np.pi)], rtol=1e-4)


def test_gain_control_follows_the_axis_or_a_given_step():
    x = gaussian(np.random.default_rng(1), 2, 500, 1) * np.array([1, 1e-4])[:, None, None]
    error = np.mean(abs(array(ADC(5, axis=-2)(x)) - x) ** 2, (1, 2)) / [1, 1e-8]
    assert error.max() < 0.01
    np.testing.assert_allclose(
        array(ADC(2)(np.array([0.1 - 9j, 0.6 - 0.1j]), 0.5)), [0.25 - 0.75j, 0.75 - 0.25j]
    )


@pytest.mark.parametrize("kind", [DAC, ADC])
def test_gradients_pass_straight_through(kind):
    x, weights = gaussian(np.random.default_rng(2), 2, 9, 3)
    layer, xp = kind(2, precision="double"), SIONNA.xp
    found = gradient(lambda x: xp.sum(xp.real(layer(x) * tensor(weights))), x)
    np.testing.assert_allclose(found, weights.conj())


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="bits must be a whole number from 1 to 24"):
        DAC(0)
    with pytest.raises(ValueError, match="NaN"):
        ADC(1)(np.array([np.nan, 1]))
    with pytest.raises(ValueError, match="does not fit"):
        ADC(1, axis=3)(np.ones((2, 2)))
