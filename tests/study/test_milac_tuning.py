"""Refinement, water-filling and user selection aim at the link as it is built."""

import itertools

import numpy as np
import pytest
from marks import slow
from reference import dense_response, gaussian, lmmse_rate, user_sinr
from studies import column, run_on

import sionna_milac as sm

pytestmark = pytest.mark.filterwarnings("ignore:For the sum rate")


def shares(streams, steps):
    """A grid over all the ways to share the power, ``[way, 1, 1, stream]``."""
    ways = [way for way in itertools.product(range(steps + 1), repeat=streams) if sum(way) == steps]
    return np.array(ways)[:, None, None] / steps


@pytest.mark.parametrize(
    ("direction", "objective"),
    [("downlink", "fair"), slow("downlink", "sum_rate"), slow("uplink", "sum_rate")],
)
def test_refinement_before_a_digital_stage_beats_the_closed_form(direction, objective):
    h = gaussian(np.random.default_rng(0), 4, 4, 16) * np.logspace(0, -1.5, 4)[:, None]
    scheme = {"objective": objective, "equalizer": True, "components": {"q_factor": 1000}}
    h = h if direction == "downlink" else h.swapaxes(1, 2)
    closed, refined = run_on(
        h, {"num_users": 4}, [scheme, {**scheme, "refine": 200}], 30, {"direction": direction}
    )
    assert refined["rate"] > closed["rate"] and refined["weakest_rate"] > closed["weakest_rate"]


@pytest.mark.parametrize("snr_db", [-20, -10])
def test_water_filling_finds_the_best_shares_for_lossy_networks(snr_db):
    h, no = sm.draw_channels("cdl-c", 6, 16, 16, seed=1)[:, 0], 10 ** (-snr_db / 10)
    parts = sm.Components(q_factor=30)
    d = sm.design(h, 3, no, components=parts, power="waterfilling")
    built = dense_response(d.rx) @ h @ dense_response(d.tx)
    best = np.log2(1 + user_sinr(built * shares(3, 30) ** 0.5, no)).sum(-1).max(0)
    assert sm.rate(h, d, no) == pytest.approx(best, rel=2e-3)

    (row,) = run_on(h, {"num_streams": 3, "power": "waterfilling"}, [{"components": parts}], snr_db)
    assert row["rate"] == pytest.approx(best.mean(), rel=2e-3)


def test_water_filling_follows_networks_that_were_refined_for_another_snr():
    h = sm.draw_channels("cdl-c", 4, 16, 16, seed=1)[:, 0]
    d = sm.design(h, 3, 1.0, components=sm.Components(q_factor=30), refine=100)
    best = np.log2(1 + user_sinr(d.g @ h @ d.f * shares(3, 30) ** 0.5, 100)).sum(-1).max(0)
    scheme = {"components": {"q_factor": 30}, "refine": 100, "refine_snr_db": 0}
    (row,) = run_on(h, {"num_streams": 3, "power": "waterfilling"}, [scheme], -20)
    assert row["rate"] == pytest.approx(best.mean(), rel=2e-3)


def test_water_filling_finds_the_best_shares_for_one_network_on_a_band():
    h = sm.draw_channels("cdl-b", 4, 16, 16, frequencies=(np.arange(16) - 8) * 6e6, seed=1)
    d = sm.design(h, 3, 100.0, power="waterfilling", wideband=True)
    effective = d.g @ h @ d.f
    best = lmmse_rate(effective * shares(3, 20)[:, None] ** 0.5, 100.0).max(0)
    reached = lmmse_rate(effective * d.power[..., None, :] ** 0.5, 100.0)
    assert reached == pytest.approx(best, rel=2e-3)

    band = {"num_subcarriers": 16, "subcarrier_spacing": 6e6}
    (row,) = run_on(h, {"num_streams": 3, "power": "waterfilling"}, [{}], -20, ofdm=band)
    assert row["rate"] == pytest.approx(best.mean(), rel=2e-3)


@pytest.mark.parametrize("beamformer", ["stem", "wmmse", slow("hybrid")])
@pytest.mark.parametrize(("distance", "snr_db"), [(0, 0), (0.05, 10), slow(0, 30)])
def test_users_at_one_place_get_the_sum_rate_of_leaving_one_out(beamformer, distance, snr_db):
    rng = np.random.default_rng(1)
    h = gaussian(rng, 12, 4, 16)
    h[:, 1] = h[:, 0] + distance * gaussian(rng, 12, 16)
    (everyone,) = run_on(h, {"num_users": 4}, [{"beamformer": beamformer}], snr_db)
    without = [
        run_on(np.delete(h, user, 1), {"num_users": 3}, [{"beamformer": beamformer}], snr_db)[0]
        for user in (0, 1)
    ]
    least = 0.98 if beamformer == "hybrid" else 0.998
    assert everyone["rate"] > least * column(without, "rate").max()
    assert everyone["users_off"] >= 0.25
