import numpy as np
import pytest
from frameworks import MODES, SIONNA, UNCOMPILED, array, gradient, run, tensor
from reference import gaussian, q_function

from sionna_milac.layers import ADC, DAC, QuantizedDemapper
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
    level = np.sqrt(np.mean(abs(x.astype(complex)) ** 2, 1, keepdims=True) / 2)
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


def symbols(rng, size, *shape):
    """Sionna's own symbols, and their bits."""
    bits = rng.integers(0, 2, (*shape[:-1], shape[-1] * size)).astype("f4")
    return array(SIONNA.module("mapping").Mapper("qam", size)(tensor(bits))), bits


@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize("layer", [DAC(2), ADC(3), ADC(3, num_bits_per_symbol=4)])
def test_each_example_is_the_same_alone_as_beside_a_loud_one(mode, layer):
    x = gaussian(np.random.default_rng(3), 3, 40, 2).astype("c8")
    x[1] *= 100
    alone = [array(layer(example[None]))[0] for example in x]
    np.testing.assert_allclose(run(mode, layer, x), alone, rtol=1e-5)


def test_examples_of_one_sample_share_a_gain_control():
    x = gaussian(np.random.default_rng(4), 500, 2)
    for shaped in (x, x[:, None]):
        assert len(np.unique(array(DAC(1)(shaped))[..., 0].real)) == 2


@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize(("size", "bits"), [(2, 1), (4, 3), (6, 3), (8, 4), (6, 12)])
def test_noiseless_qam_passes_an_adc_that_has_its_bits(mode, size, bits):
    rng = np.random.default_rng(5)
    x = symbols(rng, size, 30, 20, 2)[0] * rng.uniform(0.01, 50, (30, 1, 2)).astype("f4")
    np.testing.assert_allclose(run(mode, ADC(bits, num_bits_per_symbol=size), x), x, rtol=1e-5)


def test_a_spare_bit_costs_16qam_no_decision_at_18_db():
    rng = np.random.default_rng(6)
    s, bits = symbols(rng, 4, 200, 200, 2)
    x = (s + 10**-0.9 * gaussian(rng, *s.shape)).astype("c8")
    decide = SIONNA.module("mapping").Demapper("app", "qam", 4, hard_out=True)

    def errors(z):
        return np.sum(array(SIONNA.call(decide, z, tensor(np.float32(0.01)))) != bits)

    for resolution in (2, 3, 4):
        assert errors(ADC(resolution, num_bits_per_symbol=4)(x)) < 1.3 * errors(tensor(x))


def test_one_symbol_to_an_example_needs_the_gains():
    rng = np.random.default_rng(7)
    gain = rng.uniform(1, 9, (300, 2))
    x, adc = symbols(rng, 6, 300, 2)[0] * gain, ADC(3, num_bits_per_symbol=6)
    np.testing.assert_allclose(array(adc(x, no=0.0, gain=gain)), x, rtol=1e-5)
    with pytest.warns(UserWarning, match="pass no and gain"):
        adc(x)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.medium
def test_demapped_16qam_at_10_db_carries_3_bits_through_a_3_bit_adc(mode):
    rng = np.random.default_rng(8)
    s, bits = symbols(rng, 4, 4, 20000, 2)
    gain = np.array([0.3, 7.0], "f4")
    x = (gain * (s + 0.1**0.5 * gaussian(rng, *s.shape))).astype("c8")
    no = (0.1 * gain**2)[None, None]

    def gmi(resolution):
        adc, demapper = ADC(resolution, num_bits_per_symbol=4), QuantizedDemapper(4, resolution)
        llrs = run(mode, lambda x: demapper(adc(x), no, gain), x)
        # Exact LLRs predict their own errors.
        assert np.mean(1 / (1 + np.exp(abs(llrs)))) == pytest.approx(
            np.mean((llrs > 0) != bits), rel=0.02
        )
        return 4 - 4 * np.mean(np.logaddexp(0, llrs * (1 - 2 * bits))) / np.log(2)

    rates = [gmi(resolution) for resolution in ((1, 2, 3, 4) if mode == "eager" else (3,))]
    assert rates == sorted(rates)
    assert rates[2 if mode == "eager" else 0] == pytest.approx(3.011, abs=0.01)


@pytest.mark.parametrize("step", [None, 0.37])
def test_the_demapper_finds_the_step_of_any_adc(step):
    rng = np.random.default_rng(9)
    x = 2 * symbols(rng, 2, 3, 200, 1)[0] + gaussian(rng, 3, 200, 1)
    z = array(ADC(3, precision="double")(x, step))
    llrs = array(QuantizedDemapper(2, 3, precision="double")(z, 1.0, 2.0))

    width = 2 * abs(z.real).min(1, keepdims=True)
    low = np.where(z.real < -3 * width, -np.inf, z.real - width / 2)
    high = np.where(z.real > 3 * width, np.inf, z.real + width / 2)
    one, zero = (
        q_function((low - mean) * 2**0.5) - q_function((high - mean) * 2**0.5)
        for mean in (-(2**0.5), 2**0.5)
    )
    np.testing.assert_allclose(llrs[..., :1], np.log(one / zero), atol=1e-5)


def test_the_demapper_takes_an_effective_channel_and_equals_sionnas_without_an_adc():
    rng = np.random.default_rng(10)
    z, h_eff = gaussian(rng, 5, 7, 2), gaussian(rng, 5, 1, 2, 2) + 2 * np.eye(2)
    gain = np.einsum("...ii->...i", h_eff)
    no = (0.3 + np.sum(abs(h_eff * (1 - np.eye(2))) ** 2, -1)) / abs(gain) ** 2 + 0 * z.real
    theirs = SIONNA.module("mapping").Demapper("app", "qam", 4)
    expected = SIONNA.call(theirs, tensor((z / gain).astype("c8")), tensor(no.astype("f4")))
    found = QuantizedDemapper(4, None)(z, 0.3, h_eff=h_eff)
    np.testing.assert_allclose(array(found), array(expected), rtol=1e-3, atol=1e-3)


def test_the_demapper_stays_finite_and_names_mistakes():
    z = np.array([[[1 + 1j, 0]]])
    assert np.isfinite(array(QuantizedDemapper(4, 2)(z, 0.0, np.array([1.0, 0.0])))).all()
    with pytest.warns(UserWarning, match="Pass each stream's gain"):
        QuantizedDemapper(2, 1)(9 * z, 0.1)
    with pytest.raises(ValueError, match="must be 2, 4, 6 or 8"):
        QuantizedDemapper(3, 2)
    with pytest.raises(ValueError, match="need num_bits_per_symbol"):
        ADC(2)(z, no=0.1)


def test_sionnas_own_tensors_get_a_warning_that_names_the_axis(recwarn):
    grid = tensor(gaussian(np.random.default_rng(11), 2, 1, 2, 3, 16).astype("c8"))
    samples = SIONNA.module("ofdm").OFDMModulator(2)(grid)
    right = array(DAC(1, axis=-1)(samples))
    DAC(1)(np.ones((2, 16, 14, 4)))
    DAC(1)(np.ones((32, 64)))
    assert not [w for w in recwarn if w.category is UserWarning]
    assert len(np.unique(right[0, 0, 0].real)) == 2
    with pytest.warns(UserWarning, match="set axis=-1"):
        DAC(1)(samples)
    for layer in (DAC(1), ADC(2, axis=(-2, -1))):
        with pytest.warns(UserWarning, match="resource grid.*axis=-1"):
            layer(grid)
