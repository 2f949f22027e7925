"""Studies of files: null subcarriers, scales, and fixed links."""

import os

import numpy as np
import pytest
from reference import gaussian, q_function
from studies import cli, scenario

import sionna_milac as sm

pytestmark = pytest.mark.filterwarnings("ignore:The intervals take", "ignore:This study")
ONES = np.ones((2, 2))


def study(tmp_path, h, axes="sample,rx,tx", snr_db=0, channel=None, **tables):
    np.save(tmp_path / "h.npy", h.astype(complex))
    channel = {"model": "file", "path": str(tmp_path / "h.npy"), "axes": axes, **(channel or {})}
    return scenario(snr_db, link={"num_ant": None, "num_streams": 1}, channel=channel, **tables)


def run(*args, **kwargs):
    return sm.run(study(*args, **kwargs), workers=1).rows


def with_a_null(samples):
    return np.ones((samples, 2, 2, 4)) * [1, 1, 0, 1], "sample,rx,tx,subcarrier"


def test_a_null_subcarrier_is_not_the_narrowband_channel(tmp_path):
    with pytest.warns(UserWarning, match=r"null: 2\. The link takes subcarrier 1"):
        (row,) = run(tmp_path, *with_a_null(2))
    assert row["rate"] == pytest.approx(np.log2(5))


@pytest.mark.parametrize(("chosen", "used"), [(None, 3), ([0, 3], 2), ({"start": 0, "stop": 1}, 2)])
def test_a_null_subcarrier_carries_no_data(chosen, used, tmp_path, recwarn):
    (row,) = run(tmp_path, *with_a_null(20), 40, {"subcarriers": chosen}, ofdm={})
    assert (row["bit_errors"], row["bits"]) == (0, 20 * used * 14 * 2)
    assert any("They carry no data" in str(w.message) for w in recwarn) == (chosen is None)


def test_a_sample_that_has_faded_on_the_subcarrier_is_kept(tmp_path):
    h = np.ones((4, 3, 1, 1))
    h[0, 1] = 0
    assert run(tmp_path, h, "sample,subcarrier,rx,tx")[0]["channels"] == 4


@pytest.mark.filterwarnings("ignore")
def test_zero_samples_that_are_kept_do_not_raise_the_others_snr(tmp_path):
    (row,) = run(
        tmp_path, ONES * (np.arange(10) == 3)[:, None, None], channel={"zero_samples": "keep"}
    )
    assert row["rate"] == pytest.approx(0.1 * np.log2(5))


def test_a_sweep_of_files_warns_of_their_own_scales_or_shares_one(tmp_path):
    np.save(tmp_path / "strong.npy", np.ones((2, 2, 2), complex) * 10**0.5 * 1e-5)
    sweep = {"channel.path": [str(tmp_path / name) for name in ("h.npy", "strong.npy")]}
    weak = np.ones((2, 2, 2)) * 1e-5
    with pytest.warns(UserWarning, match=r"hides a difference of 10\.0 dB"):
        run(tmp_path, weak, sweep=sweep)
    rows = run(tmp_path, weak, channel={"normalization": "sweep"}, sweep=sweep)
    assert [row["rate"] for row in rows] == pytest.approx(np.log2([5, 41]))


def test_a_sweep_of_distances_keeps_its_path_loss_with_one_scale():
    channel = {"model": "near-field", "normalization": "sweep"}
    tables = scenario(
        20,
        None,
        2,
        link={"num_ant": 1, "num_streams": 1},
        channel=channel,
        sweep={"channel.distance": ["10 m", "1 km"]},
    )
    near, far = sm.run(tables, workers=1).rows
    assert [near["rate"], far["rate"]] == pytest.approx(np.log2([101, 1.01]), rel=1e-4)
    assert far["channel.distance"] == 1000


def test_unscaled_channels_that_leave_only_noise_get_a_hint(tmp_path):
    with pytest.warns(UserWarning, match="Only noise arrives"):
        run(tmp_path, np.ones((2, 2, 2)) * 1e-5, snr_db=20, channel={"normalization": "none"})


def test_a_budget_asks_for_deepmimos_subcarriers(tmp_path):
    channel = {"layout": "deepmimo", "normalization": "none"}
    tables = study(tmp_path, np.ones((3, 1, 1, 1)) * 1e-5 / 512**0.5, None, channel=channel)
    tables.update(sweep={"tx_power_dbm": 0}, budget={"bandwidth": "1 MHz"})
    with pytest.raises(ValueError, match=r"set channel\.deepmimo_subcarriers"):
        sm.run(tables)
    (row,) = sm.run(tables, overrides={"channel.deepmimo_subcarriers": 512}, workers=1).rows
    assert row["rate"] == pytest.approx(np.log2(1 + 10 ** (row["snr_db"] / 10 - 10)))


def test_one_matrix_is_a_fixed_link(tmp_path):
    tables = study(tmp_path, ONES, "rx,tx") | {"stop": {"relative_error": 0.03}}
    with pytest.warns(UserWarning, match="intervals hold for this very link"):
        (row,) = sm.run(tables, workers=1).rows
    assert row["stop_reason"] == "relative_error"
    assert row["ber_low"] < q_function(2) < row["ber_high"] < 1.07 * row["ber_low"]
    assert row["rate_low"] == row["rate_high"] == pytest.approx(np.log2(5))


@pytest.mark.filterwarnings("ignore:The noise was repeated")
def test_a_few_matrices_get_intervals_for_the_noise_alone(tmp_path):
    gains = np.array([0.3, 1, 2])
    tables = study(
        tmp_path,
        gains[:, None, None] * 1j,
        channel={"repeat": True, "normalization": "none"},
        channels=29,
    )
    rows = [sm.run({**tables, "seed": seed}, workers=1).rows[0] for seed in range(60)]
    truth = q_function(gains).mean()
    assert np.mean([row["ber_low"] < truth < row["ber_high"] for row in rows]) > 0.9
    assert rows[0]["channels"] == 30 and rows[0]["ber_high"] < 1.15 * truth


@pytest.mark.filterwarnings("ignore:The noise was repeated")
def test_one_matrix_is_a_flat_channel_for_ofdm(tmp_path):
    (row,) = run(tmp_path, ONES, "rx,tx", channels=2, ofdm={"num_subcarriers": 4})
    assert row["rate"] == pytest.approx(np.log2(5))


def test_a_file_that_is_saved_again_is_opened_anew(tmp_path):
    h = gaussian(np.random.default_rng(0), 30, 2, 2)
    first = run(tmp_path, h)
    tables = study(tmp_path, h)
    os.utime(tmp_path / "h.npy", (1, 1))
    assert sm.run(tables, workers=1).rows == first
    assert run(tmp_path, h[:25])[0]["channels"] == 25


@pytest.mark.medium
def test_the_command_that_inspect_prints_makes_a_plot(tmp_path):
    (tmp_path / "h.txt").write_text("1+2i,3-4i\n0+5i,6+0i\n")
    report = cli("inspect", "h.txt", "--axes", "rx,tx", cwd=tmp_path).stdout
    words = report.split("run:  sionna-milac ")[1].splitlines()[0].split()
    done = cli(*words, "--set", "stop.max_channels=20", "--workers=1", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "results" / "h" / "ber.png").exists()
