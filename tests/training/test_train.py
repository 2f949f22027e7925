"""``sm.train`` gives the design that pilots allow."""

import numpy as np
import pytest
from reference import Y0, dense_rate, dense_response, gaussian
from studies import run_on

import sionna_milac as sm

H = gaussian(np.random.default_rng(0), 20, 8, 6)
OFFSETS = (np.arange(8) - 4) * 2e6
BAND = {"wideband": True, "frequencies": OFFSETS}
DIPOLES = sm.dipole_impedances(8, 0.4, loss_resistance=1)
REAL = sm.Components(q_factor=100, susceptance_range=(-3 * Y0, 3 * Y0))


@pytest.mark.parametrize("method", ["ls", "ping-pong"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"power": "waterfilling", "convention": "voltage"},
        {"coupling": (None, DIPOLES)},
        {"num_rf_chains": 3, **BAND},
        pytest.param({"components": REAL, "refine": 300}, marks=pytest.mark.slow),
    ],
)
def test_many_pilots_near_the_design_for_the_true_channel(method, options):
    wideband = "wideband" in options
    h = sm.draw_channels("cdl-b", 6, 6, 8, frequencies=OFFSETS, seed=1) if wideband else H
    d = sm.train(h, 2, 0.5, 4000, method, seed=1, **options)
    found, best = (
        sm.rate(h, x, 0.5, wideband=wideband).mean() for x in (d, sm.design(h, 2, 0.5, **options))
    )
    assert (0.89 if "refine" in options else 0.94) * best < found < 1.01 * best


def test_its_matrices_are_those_of_its_circuits_with_their_errors():
    d = sm.train(H, 2, 0.1, 300, seed=1, components=sm.Components(tolerance=0.001))
    np.testing.assert_allclose(sm.rate(H, d, 0.1), dense_rate(H, d, 0.1))
    assert abs(d.tx.errors).max() > 0 and d.f.shape == (20, 6, 2)
    np.testing.assert_allclose(d.g, dense_response(d.rx), atol=1e-9)


@pytest.mark.parametrize("streams", [1, 3])
def test_one_bit_receivers_find_each_streams_phase(streams):
    d = sm.train(H, streams, 1e-4, 1000, seed=1, dac_bits=1, adc_bits=1)
    assert abs(np.angle(np.einsum("bii->bi", d.g @ H @ d.f), deg=True)).max() < 12


@pytest.mark.parametrize("ends", ["tx", "rx"])
def test_a_base_station_learns_as_in_a_study(ends):
    h = gaussian(np.random.default_rng(1), 200, 2, 8)
    h = h if ends == "tx" else h.swapaxes(1, 2)
    d = sm.train(h, 2, 1.0, 8, "ls", seed=1, ends=ends)
    scheme = {"training": {"method": "ls", "pilots": 16}}
    direction = {"direction": "downlink" if ends == "tx" else "uplink"}
    with pytest.warns(UserWarning) if ends == "tx" else np.errstate():
        (row,) = run_on(h, {"num_users": 2}, [scheme], 0, direction)
    assert sm.rate(h, d, 1.0).mean() == pytest.approx(row["rate"], rel=0.08)
    assert row["rate"] < 0.8 * sm.rate(h, sm.design(h, 2, 1.0, ends=ends), 1.0).mean()


def test_the_seed_and_each_channels_noise_count():
    no = np.tile([1e-3, 1e5], 10)
    first, again, other = (sm.train(H, 2, no, 100, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.f, again.f) and not np.allclose(first.f, other.f)
    quiet, drowned = sm.rate(H, first, 1.0).reshape(10, 2).mean(0)
    assert quiet > 3 * drowned


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pilots": 10}, "least that works"),
        ({"method": "lsq"}, "Did you mean 'ls'"),
        ({"refin": True}, "Did you mean 'refine'"),
        ({"ends": "rx"}, "for one link"),
        ({"no": np.ones(3)}, "one for each of the channels"),
        ({"no": 0.0}, "finite and positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sm.train(H, 2, **{"no": 1.0, **arguments})
