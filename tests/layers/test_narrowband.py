import warnings

import numpy as np
import pytest
from frameworks import COMPILED, MODES, SIONNA, TORCH, UNCOMPILED, array, gradient, run, tensor
from marks import slow
from reference import Y0, gaussian, hard_channels, singular_values

import sionna_milac as sm
from sionna_milac.layers import ADC, DAC, MiLACCombiner, MiLACPrecoder, SVDCombiner, SVDPrecoder

pytestmark = pytest.mark.filterwarnings("ignore:There are more streams")
xp = SIONNA.xp


def end_to_end(precoder, combiner, **call):
    """The matrix from symbols to outputs, found by sending one stream at a time."""

    def gains(s, h):
        x = precoder(s, h[:, None], **call)
        return xp.swap(combiner(x @ xp.swap(h), h[:, None], **call))

    return gains


def unit_symbols(h, streams):
    return np.tile(np.eye(streams, dtype=h.dtype), (len(h), 1, 1))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("precision", "dtype", "tolerance"),
    [("double", "complex128", 1e-9), ("single", "complex64", 1e-4)],
)
def test_gains_match_numpy_and_hard_channels_stay_right(mode, precision, dtype, tolerance):
    easy = gaussian(np.random.default_rng(0), 6, 16, 16)
    hard = np.array([*hard_channels().values(), easy[0] * 1e-12, easy[0] * 1e8, easy[0] * 0])
    h = np.concatenate([easy, hard]).astype(dtype)
    layers = [layer(4, precision=precision) for layer in (MiLACPrecoder, MiLACCombiner)]

    # Generating code for a whole design takes PyTorch five minutes, so it is only traced.
    gains = run(mode, end_to_end(*layers), unit_symbols(h, 4), h, backend="aot_eager")

    assert gains.dtype == dtype
    d = sm.design(h[:6].astype(complex), 4)
    np.testing.assert_allclose(gains[:6], d.g @ h[:6] @ d.f / 2, rtol=0, atol=tolerance)
    sigma = singular_values(h.astype(complex), 4)
    error = np.abs(2 * gains - sigma[:, None] * np.eye(4)).max((1, 2))
    assert np.all(error <= max(tolerance, 1e-6) * sigma[:, 0])


@pytest.mark.parametrize("mode", UNCOMPILED[-1:])
@pytest.mark.parametrize(
    ("shape", "streams", "options"),
    [
        slow((1, 1), 1, {"ends": "both"}),
        ((3, 7), 3, {"power": "waterfilling", "convention": "voltage"}),
        slow((7, 5), 2, {"architecture": "fully"}),
    ],
)
def test_options_match_numpy(mode, shape, streams, options):
    h = gaussian(np.random.default_rng(1), 3, *shape)
    layers = [
        kind(streams, precision="double", **options) for kind in (MiLACPrecoder, MiLACCombiner)
    ]
    d = sm.design(h, streams, 0.7, **options)

    gains = run(mode, end_to_end(*layers, no=0.7), unit_symbols(h, streams), h)

    np.testing.assert_allclose(gains, d.g @ h @ d.f * np.sqrt(d.power)[:, None], atol=1e-9)


@pytest.mark.parametrize("precoder", [MiLACPrecoder, SVDPrecoder])
@pytest.mark.parametrize("combiner", [MiLACCombiner, SVDCombiner])
def test_any_precoder_pairs_with_any_combiner(precoder, combiner):
    h = gaussian(np.random.default_rng(2), 4, 6, 9)
    gains = run(
        "eager",
        end_to_end(precoder(3), combiner(3)),
        unit_symbols(h, 3).astype("c8"),
        h.astype("c8"),
    )
    np.testing.assert_allclose(
        gains * np.sqrt(3), singular_values(h, 3)[:, None] * np.eye(3), atol=1e-4
    )


@pytest.mark.parametrize("mode", ["eager"] if TORCH else ["eager", COMPILED])
def test_a_layer_agrees_with_numpy_on_the_beams_themselves(mode):
    h = np.array([*hard_channels().values()], complex)[:12]
    precoder = MiLACPrecoder(4, precision="double")
    x = run(mode, lambda s, h: precoder(s, h[:, None]), unit_symbols(h, 4), h)
    np.testing.assert_allclose(2 * x.swapaxes(1, 2), sm.design(h, 4).f, atol=1e-3)


@pytest.mark.parametrize("mode", ["eager" if TORCH else COMPILED])
def test_refined_layers_made_separately_agree(mode):
    h = gaussian(np.random.default_rng(3), 2, 8, 8)
    parts = sm.Components(q_factor=100, susceptance_range=(-Y0, Y0), bits=6)
    options = {"components": parts, "refine": 240}
    layers = [kind(2, precision="double", **options) for kind in (MiLACPrecoder, MiLACCombiner)]

    def gains(s, h):
        # Sent this strongly, the signal drowns the thermal noise.
        x = layers[0](s, h[:, None], 1e-3) * 1e6
        return xp.swap(layers[1](x @ xp.swap(h), h[:, None], 1e-3)) * 1e-6

    found = run(mode, gains, unit_symbols(h, 2), h)
    sigma = singular_values(h, 2)[:, None] * np.eye(2) / np.sqrt(2)
    np.testing.assert_allclose(found, 0.85 * sigma, atol=0.2 * sigma.max())
    assert np.abs(found * (1 - np.eye(2))).max() < 0.15


def test_a_design_stands_in_for_the_channel():
    rng = np.random.default_rng(4)
    h, s = gaussian(rng, 3, 1, 6, 6), gaussian(rng, 3, 5, 2)
    precoder = MiLACPrecoder(2, precision="double")
    expected = array(precoder(tensor(s), tensor(h)))
    for d in (sm.design(h, 2), sm.design(tensor(h), 2)):
        np.testing.assert_allclose(array(precoder(s, d)), expected, atol=1e-9)
        np.testing.assert_allclose(
            array(SVDPrecoder(2, precision="double")(s, d)), expected, atol=1e-9
        )
    np.testing.assert_array_equal(array(precoder([s, h])), expected)


def test_functions_return_the_kind_of_array_they_were_given():
    h = gaussian(np.random.default_rng(5), 2, 5, 5).astype("c8")
    given = tensor(h)
    d = sm.design(given, 2, 0.5, power="waterfilling")
    for result in (d.f, d.tx.scattering(), d.residual, sm.solve_stem_tx(d.f).susceptance()):
        assert type(result) is type(given)
    assert d.f.dtype == given.dtype
    np.testing.assert_allclose(array(sm.rate(given, d, 0.5)), sm.capacity(h, 2, 0.5), rtol=1e-5)
    np.testing.assert_allclose(array(sm.capacity(given, 2, 0.5)), sm.capacity(h, 2, 0.5), rtol=1e-5)


def test_noise_power_per_example_broadcasts_as_in_sionna():
    h, no = gaussian(np.random.default_rng(6), 3, 4, 4), np.array([0.1, 1.0, 10.0])
    x = MiLACPrecoder(3, power="waterfilling", precision="double")(
        unit_symbols(h, 3), h[:, None], no
    )
    expected = sm.design(h, 3, no, power="waterfilling").power
    np.testing.assert_allclose((np.abs(array(x)) ** 2).sum(-1), expected, atol=1e-9)


@pytest.mark.parametrize(("convention", "level"), [("power", 1), ("voltage", 0.25)])
def test_a_lossy_combiner_leaves_white_noise_of_the_full_power(convention, level):
    rng = np.random.default_rng(7)
    h, y = gaussian(rng, 8, 8), np.sqrt(2) * gaussian(rng, 40000, 8)
    combiner = MiLACCombiner(2, components=sm.Components(q_factor=5), convention=convention)
    SIONNA.config.seed = 1
    z = array(combiner(y, h, no=2.0))
    np.testing.assert_allclose(z.T @ z.conj() / len(z) / level, 2 * np.eye(2), atol=0.05)
    assert np.mean(np.abs(array(combiner(y, h, no=0))) ** 2) < 1.5 * level
    SIONNA.config.seed = 1
    np.testing.assert_array_equal(array(combiner(y, h, no=2.0)), z)


def test_one_bit_changes_no_qpsk_decision_but_does_change_16qam():
    rng = np.random.default_rng(8)
    h, noise = gaussian(rng, 10, 1, 8, 8), 0.3 * gaussian(rng, 10, 200, 8)
    d = sm.design(h, 2)
    gain = singular_values(h, 2) / np.sqrt(2)

    def decisions(levels, bits):
        local = np.random.default_rng(9)
        s = local.choice(levels, (10, 200, 2)) + 1j * local.choice(levels, (10, 200, 2))
        x = array(MiLACPrecoder(2)(DAC(bits)(s), d))
        z = array(ADC(bits)(MiLACCombiner(2)(x @ h[:, 0].swapaxes(1, 2) + noise, d))) / gain
        return np.abs(np.stack([z.real, z.imag])[..., None] - levels).argmin(-1)

    qpsk, qam = np.array([-1, 1]) / np.sqrt(2), np.array([-3, -1, 1, 3]) / np.sqrt(10)
    np.testing.assert_array_equal(decisions(qpsk, 1), decisions(qpsk, None))
    assert np.mean(decisions(qam, 1) != decisions(qam, None)) > 0.3


@pytest.mark.parametrize("shape", [(6, 5), (4, 6)])
@pytest.mark.parametrize("options", [{}, {"power": "waterfilling", "architecture": "fully"}])
def test_gradients_match_finite_differences(shape, options):
    rng = np.random.default_rng(10)
    h, s, direction = gaussian(rng, *shape), gaussian(rng, 3, 2), gaussian(rng, *shape)
    weights = tensor(gaussian(rng, 3, shape[1]))
    precoder = MiLACPrecoder(2, precision="double", **options)
    combiner = MiLACCombiner(2, precision="double", **options)

    def beams_only(h):
        return xp.sum(xp.real(precoder(s, h, 0.5) * weights))

    def whole_link(h):
        return xp.sum(xp.real(combiner(precoder(s, h, 0.5) @ xp.swap(h), h) * weights[:, :2]))

    for loss in (beams_only, whole_link):
        change = (
            array(loss(tensor(h + 1e-6 * direction)) - loss(tensor(h - 1e-6 * direction))) / 2e-6
        )
        assert np.vdot(gradient(loss, h), direction).real == pytest.approx(change, rel=1e-5)
    d = sm.design(h, 2, 0.5, **options)
    to_symbols = gradient(lambda s: xp.sum(xp.real(precoder(s, h, 0.5) * weights)), s)
    np.testing.assert_allclose(
        to_symbols, (array(weights) @ d.f * np.sqrt(d.power)).conj(), atol=1e-9
    )


@pytest.mark.parametrize("power", ["equal", "waterfilling"])
def test_gradients_are_finite_at_repeated_and_zero_singular_values(power):
    rng = np.random.default_rng(11)
    h = np.array([*hard_channels(8).values(), np.zeros((8, 8))], complex)
    layers = [kind(4, power=power, precision="double") for kind in (MiLACPrecoder, MiLACCombiner)]
    s, weights = gaussian(rng, len(h), 4), tensor(gaussian(rng, len(h), 4))

    def loss(h):
        y = (h @ layers[0](s, h, 0.5)[..., None])[..., 0]
        return xp.sum(xp.real(layers[1](y, h, 0.5) * weights))

    found = gradient(loss, h)
    assert np.isfinite(found).all()
    assert np.abs(found).max() > 0.01


def test_precision_follows_sionna():
    if SIONNA.major == 0:
        assert MiLACPrecoder(1, dtype="complex128").precision == "double"
        return
    SIONNA.config.precision = "double"
    try:
        layer = MiLACPrecoder(1)
    finally:
        SIONNA.config.precision = "single"
    assert array(layer(np.ones(1), np.ones((2, 2)))).dtype == np.complex128


def test_two_layers_give_one_rank_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        MiLACCombiner(2)(MiLACPrecoder(2)(np.ones(2), np.ones((4, 4))), np.ones((4, 4)))
    assert sum("rank" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("layer", "x", "h", "message"),
    [
        (MiLACPrecoder(2), np.ones(3), np.eye(4), "one entry per stream"),
        (MiLACCombiner(2), np.ones(3), np.eye(4), "one entry per receive antenna"),
        (MiLACPrecoder(2), np.ones(2), np.ones((1, 1, 4, 1, 4, 3, 8)), "use the OFDM layers"),
        (MiLACPrecoder(5), np.ones(5), np.eye(4), "more than the antennas allow"),
        (MiLACPrecoder(2), np.ones(2), np.eye(4) * np.nan, "NaN"),
        (MiLACPrecoder(2), np.ones((3, 5, 2)), np.ones((3, 1, 1)) * np.eye(4), "do not broadcast"),
        (MiLACPrecoder(2, power="waterfilling"), np.ones(2), np.eye(4), "pass no="),
        (MiLACCombiner(2, components=sm.Components(50)), np.ones(4), np.eye(4), "thermal noise"),
        (MiLACPrecoder(3), np.ones(3), sm.design(np.eye(4), 2), "design has 2 streams"),
    ],
)
def test_bad_input_is_named(layer, x, h, message):
    with pytest.raises(ValueError, match=message):
        layer(x, h)


@pytest.mark.slow
@pytest.mark.skipif(TORCH, reason="TensorFlow's graphs")
def test_nan_is_never_silent_in_a_graph():
    h = gaussian(np.random.default_rng(12), 2, 4, 4).astype("c8")
    h[0, 1, 1] = np.nan
    precoder = MiLACPrecoder(2)
    with pytest.raises(Exception, match="NaN"):
        run("graph", lambda s, h: precoder(s, h), np.ones((2, 2), "c8"), h)
    # XLA drops assertions, so there the NaN must come through, and only on its own channel.
    x = run("xla", lambda s, h: precoder(s, h), np.ones((2, 2), "c8"), h)
    assert np.isnan(x[0]).all()
    np.testing.assert_allclose(x[1], array(precoder(np.ones(2), h[1])), atol=1e-5)
