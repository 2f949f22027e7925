"""A base station's network, beside dense solves, formulas and the textbook WMMSE."""

import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from reference import (
    Y0,
    dense_response,
    gaussian,
    hard_channels,
    textbook_wmmse,
    unitary,
    user_sinr,
    water_filled_capacity,
)

import sionna_milac as sm
from sionna_milac.beamforming.conditioning import solve_passive


def users(count, antennas, *batch, seed=0):
    return gaussian(np.random.default_rng(seed), *batch, count, antennas)


def sinr(h, d, no):
    return user_sinr(d.g @ h @ d.f * np.sqrt(d.power)[..., None, :], no)


def for_end(ends, h, no, **options):
    """The link's channel and its design, for users on the rows of ``h``."""
    count, h = h.shape[-2], h if ends == "tx" else h.swapaxes(-1, -2)
    return h, sm.design(h, count, no, ends=ends, **options)


@given(
    st.lists(st.sampled_from([0, 1e-4, 0.3, 0.99, 1]), min_size=1, max_size=5), st.integers(0, 6)
)
def test_a_stem_gives_any_passive_f(sizes, spare):
    rng, streams = np.random.default_rng(spare), len(sizes)
    f = unitary(rng, streams + spare)[:, :streams] * sizes @ unitary(rng, streams)
    topology = sm.Topology.stem(streams + spare, streams)
    network = sm.Network(topology, solve_passive(topology, f, searches=True)[0] * Y0)
    np.testing.assert_allclose(dense_response(network), f, atol=1e-9 if min(sizes) else 2e-6)


@pytest.mark.parametrize(("antennas", "count"), [(4, 4), (5, 4), (64, 4), (128, 16), (1024, 16)])
def test_a_dense_solve_of_the_exported_parts_gives_the_wanted_f(antennas, count, tmp_path):
    d = sm.design(users(count, antennas), count, 0.1, ends="tx")
    if antennas < 100:
        y = np.zeros((antennas + count + 1,) * 2, complex)
        for row in csv.DictReader(d.tx.export(tmp_path / "tx", 1e9)[0].read_text().splitlines()):
            ends = np.ix_(*[[int(row["port_a"]), int(row["port_b"])]] * 2)
            y[ends] += 1j * float(row["susceptance_s"]) * np.array([[1, -1], [-1, 1]])
        np.testing.assert_allclose(y[1:, 1:], d.tx.admittance(), atol=1e-12)
    np.testing.assert_allclose(dense_response(d.tx), d.beams.v, rtol=0, atol=1e-9)
    assert d.tx.topology == sm.Topology.stem(antennas, count)
    assert d.rx is None and d.residual < 1e-9


def test_components_are_small():
    h = users(4, 64, 60)
    searched, plain = (
        np.median(sm.design(h, 4, 0.1, ends="tx", phases=phases).largest_component) / Y0
        for phases in ("smallest", "continuous")
    )
    assert searched < min(32, plain / 2)


def awkward_users():
    h = users(4, 16)
    found = {name: channel[:4] for name, channel in hard_channels().items()}
    found["identical users"] = h[[0, 0, 1, 1]]
    found["a user without a channel"] = h * [[1], [0], [1], [1]]
    found["60 dB apart"] = h * [[1], [1e-3], [1], [1e-3]]
    found["no channel at all"] = 0 * h
    return found


@pytest.mark.parametrize("objective", ["sum_rate", "fair"])
@pytest.mark.parametrize("ends", ["tx", "rx"])
def test_awkward_users_get_finite_passive_circuits(ends, objective):
    channels = np.array(list(awkward_users().values()), complex)
    h, d = for_end(ends, channels, np.array([[1e3], [0.1], [1e-9]]), objective=objective)
    built = dense_response(d.networks[0])
    assert np.linalg.norm(built, 2, axis=(-2, -1)).max() < 1 + 1e-6
    np.testing.assert_allclose(built, d.f if ends == "tx" else d.g, atol=1e-5)
    np.testing.assert_allclose(d.power.sum(-1), 1)
    gains = np.einsum("...ii->...i", d.g @ h @ d.f)
    np.testing.assert_allclose(gains, d.beams.gains, atol=2e-3)


@pytest.mark.parametrize(
    ("antennas", "count", "batch", "shares"),
    [
        (64, 4, 60, (0.96, 0.95)),
        (16, 8, 30, (0.98, 0.86)),
        slow(128, 16, 20, (0.95, 0.91)),
    ],
)
def test_share_of_digital_wmmses_sum_rate(antennas, count, batch, shares):
    h = users(count, antennas, batch)
    for no, least in zip((1.0, 0.1), shares, strict=True):
        w = np.array([textbook_wmmse(one, no, 30 if antennas == 16 else 2) for one in h])
        digital = np.log2(1 + user_sinr(h @ w, no)).sum(-1).mean()
        assert least < sm.rate(h, sm.design(h, count, no, ends="tx"), no).mean() / digital < 1


@pytest.mark.parametrize("strengths", [[2.0], [3.0, 1.0, 0.05]])
def test_one_user_or_orthogonal_users_lose_nothing(strengths):
    h = unitary(np.random.default_rng(0), 8)[: len(strengths)] * np.c_[strengths]
    d = sm.design(h, len(h), 0.5, ends="tx")
    assert sm.rate(h, d, 0.5) == pytest.approx(water_filled_capacity(h, len(h), 0.5), rel=1e-8)
    assert d.reflected == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("no", [1.0, 0.01])
def test_two_users_take_the_least_power_that_the_formula_allows(no):
    d = sm.design(users(2, 6, 20), 2, no, ends="tx", objective="fair")
    first, second = (d.f * np.sqrt(d.power)[:, None]).transpose(2, 0, 1)
    radiated = np.sum(abs(first) ** 2 + abs(second) ** 2, -1)
    np.testing.assert_allclose(radiated + 2 * abs(np.sum(first.conj() * second, -1)), 1, atol=2e-3)
    np.testing.assert_allclose(d.reflected, 1 - radiated, atol=1e-9)


def test_the_fair_objective_switches_nobody_off():
    h = users(4, 8) * [[1], [1], [1], [0.03]]
    greedy, fair = (sm.design(h, 4, 0.1, ends="tx", objective=aim) for aim in ("sum_rate", "fair"))
    assert greedy.power[3] < 1e-6 < 0.5 < fair.power[3]
    assert sinr(h, fair, 0.1).min() > 0.01
    assert sm.rate(h, greedy, 0.1) > sm.rate(h, fair, 0.1)


def test_an_uplink_combiner_that_knows_the_noise_leaves_little_interference():
    h, d = for_end("rx", users(8, 32, 20), 0.01)
    subspace = sm.design(h, 8, ends="rx")
    np.testing.assert_allclose(subspace.g, sm.design(h, 8, 0.01, ends="rx", objective="subspace").g)
    assert np.median(sinr(h, d, 0.01)) > 5 * np.median(sinr(h, subspace, 0.01))
    assert d.tx is None
    np.testing.assert_allclose(d.g, dense_response(d.rx), atol=1e-9)


@pytest.mark.parametrize("ends", ["tx", "rx"])
def test_real_components_are_refined_for_the_users(ends):
    parts = sm.Components(q_factor=100, susceptance_range=(-Y0, Y0))
    (h, ideal), (_, plain), (_, refined) = (
        for_end(ends, users(3, 16, 3), 0.1, **options)
        for options in ({}, {"components": parts}, {"components": parts, "refine": True})
    )
    assert np.all(sm.rate(h, plain, 0.1) < sm.rate(h, refined, 0.1))
    assert sm.rate(h, refined, 0.1).mean() > 0.92 * sm.rate(h, ideal, 0.1).mean()
    assert np.abs(np.angle(np.einsum("...ii->...i", refined.g @ h @ refined.f))).max() < 0.1


@pytest.mark.parametrize("ends", ["tx", "rx"])
def test_one_network_serves_the_users_over_a_band(ends):
    first, second = users(3, 70, 2, 2, 1)
    band = first + 0.5 * second * np.exp(2j * np.pi * np.arange(30) / 30)[:, None, None]
    options = {"objective": "sum_rate", "wideband": True}
    h, d = for_end(ends, band, 0.1, **options)
    at_centre, over_a_flat_band = (
        for_end(ends, band[:, chosen], 0.1, **options)[1] for chosen in ([15], [15] * 4)
    )
    found = sm.rate(h, d, 0.1, wideband=True)
    np.testing.assert_allclose(found, np.log2(1 + sinr(h, d, 0.1)).sum(-1).mean(-1))
    assert np.all(found > 1.1 * sm.rate(h, at_centre, 0.1, wideband=True))
    np.testing.assert_allclose(over_a_flat_band.power, at_centre.power, atol=1e-3)


def test_no_channel_of_a_batch_affects_another_and_its_scale_is_the_noises():
    h = users(3, 5, 4)
    together, alone = sm.design(h, 3, 0.1, ends="tx"), sm.design(1e-8 * h[2], 3, 1e-17, ends="tx")
    np.testing.assert_allclose(together.f[2], alone.f, atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "streams", "options", "message"),
    [
        ((5, 4), 5, {"ends": "tx"}, r"more users \(5\) than the base station has antennas \(4\)"),
        ((4, 5), 5, {"ends": "rx"}, "more users"),
        ((3, 8), 2, {"ends": "tx"}, "3 rows and num_streams is 2"),
        ((8, 3), 2, {"ends": "rx", "objective": "fair"}, "3 columns"),
        ((3, 8), 3, {"objective": "fair"}, "set ends"),
        ((3, 8), 3, {"ends": "tx", "objective": "subspace"}, "is for a combiner"),
        ((3, 8), 3, {"ends": "tx", "power": "waterfilling"}, "objective shares out the power"),
    ],
)
def test_what_cannot_be_served_is_named(shape, streams, options, message):
    with pytest.raises(ValueError, match=message):
        sm.design(np.ones(shape), streams, 0.1, **options)
