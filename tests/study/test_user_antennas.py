"""Users with several antennas, against a simulation of their own."""

import numpy as np
import pytest
from reference import adjoint, gaussian, q_function, singular_values
from studies import run_on, scenario

import sionna_milac as sm

pytestmark = pytest.mark.filterwarnings("ignore")
TWO_BY_TWO = {"num_users": 2, "num_user_ant": 2}
KINDS = [{"beamformer": kind} for kind in ("stem", "hybrid", "zf", "rzf", "wmmse")]


def mimo_wmmse_rate(h, steps=300):
    """Shi et al.'s iteration with a combiner at each user; ``[batch, user, antenna, station]``."""
    users, size = h.shape[1], h.shape[-1]
    w = adjoint(np.linalg.svd(h)[2][:, :, 0]) / users**0.5
    for _ in range(steps):
        arriving = h @ w[:, None]
        own = np.einsum("bkak->bka", arriving)[..., None]
        combiner = np.linalg.solve(arriving @ adjoint(arriving) + np.eye(h.shape[2]), own)
        weight = 1 / (1 - (adjoint(own) @ combiner).real[..., 0])
        rows = (adjoint(combiner) @ h)[:, :, 0]
        load = (weight * abs(combiner[..., 0]) ** 2).sum((1, 2), keepdims=True)
        w = np.linalg.solve(
            adjoint(rows) @ (weight * rows) + load * np.eye(size), adjoint(weight * rows)
        )
        w /= np.linalg.norm(w, axis=(1, 2), keepdims=True)
    return np.log2(weight).sum((1, 2)).mean()


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
@pytest.mark.parametrize("streams", [1, 2])
def test_one_user_has_the_channels_singular_values(direction, streams):
    h = gaussian(np.random.default_rng(0), 200, 3, 8)
    given = h if direction == "downlink" else h.swapaxes(1, 2)
    link = {"num_users": 1, "num_user_ant": 3, "num_streams": streams}
    schemes = [{"beamformer": "zf"}, {"beamformer": "rzf"}] + [{}] * (streams == 1)
    snr = singular_values(h, streams) ** 2 / streams / 10**0.5
    for row in run_on(given, link, schemes, -5, {"direction": direction}):
        assert row["rate"] == pytest.approx(np.log2(1 + snr).sum(1).mean(), rel=1e-6)
        assert row["ber"] == pytest.approx(q_function(snr**0.5).mean(), rel=0.08)
        assert (row["weakest_rate"], row["weakest_ber"]) == pytest.approx((row["rate"], row["ber"]))


@pytest.mark.parametrize(("size", "least"), [(16, 0.99), (4, 0.95)])
def test_the_digital_baseline_is_near_the_joint_iteration(size, least):
    h = gaussian(np.random.default_rng(0), 30, 4, 2, size)
    link = {"num_users": 4, "num_user_ant": 2}
    digital, milac = run_on(h.reshape(30, 8, size), link, [{"beamformer": "wmmse"}, {}], 10)
    assert least < digital["rate"] / mimo_wmmse_rate(h * 10**0.5) < 1.02
    assert milac["rate"] < digital["rate"] < digital["capacity"]


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
@pytest.mark.parametrize(
    ("tables", "scheme"),
    [
        ({}, {}),
        ({}, {"converter_bits": 3}),
        pytest.param({"ofdm": {"num_subcarriers": 8}}, {"dac_bits": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_second_antenna_helps_every_kind(direction, tables, scheme):
    channel = {"model": "cdl-b", "direction": direction, "csi_nmse_db": -20}
    schemes = [{**kind, **scheme} for kind in KINDS]
    link, sweep = {"num_users": 2}, {"link.num_user_ant": [1, 2]}
    study = scenario(-3, schemes, 50, link=link, channel=channel, sweep=sweep, **tables)
    rows = sm.run(study, workers=1).rows
    one, two = ([row["gmi"] for row in rows if row["link.num_user_ant"] == n] for n in (1, 2))
    assert (np.array(two) > 1.05 * np.array(one)).all()


def test_each_users_antennas_share_one_gain_and_stay_together():
    rng = np.random.default_rng(0)
    # Each sample is one user, whose second antenna is dead.
    h = gaussian(rng, 60, 1, 8) * np.logspace(-3, 0, 60)[:, None, None] * [[1], [0]]
    (row,) = run_on(
        h, TWO_BY_TWO, KINDS[2:3], 0, {"normalization": "sample"}, stop={"min_channels": 30}
    )
    (same,) = run_on(
        h[:, :1],
        {"num_users": 2},
        KINDS[2:3],
        10 * np.log10(2),
        {"normalization": "sample"},
        stop={"min_channels": 30},
    )
    assert row["channels"] == 30 and row["rate"] == pytest.approx(same["rate"])


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"num_user_ant": 2}, "needs num_users"),
        ({**TWO_BY_TWO, "num_streams": 3}, "as many streams as the others"),
        ({**TWO_BY_TWO, "num_streams": 6}, "at most one for each of its 2"),
        ({**TWO_BY_TWO, "num_rx_ant": 3}, "must be 2 or 4"),
    ],
)
def test_sizes_that_do_not_fit_are_named(link, message):
    with pytest.raises(ValueError, match=message):
        sm.run(scenario(link=link))
