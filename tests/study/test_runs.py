"""Stopping, resuming, merging and surviving."""

import errno
import json
import multiprocessing
import os
import random
import signal
import subprocess
import time

import numpy as np
import pytest
from reference import gaussian
from studies import COMMAND, SMALL, cli, counts, read_csv, scenario

import sionna_milac as sm

MIXED = [{"converter_bits": 1}, {"beamformer": "svd", "converter_bits": 1}]


def adaptive(most=600, snrs=(-6, 0, 6), **tables):
    return {
        **scenario(list(snrs), MIXED, **tables),
        "stop": {"min_channels": 50, "max_channels": most},
    }


@pytest.fixture(scope="module")
def expected():
    return sm.run(adaptive(), workers=1).rows


def test_points_stop_on_precision_or_the_cap(expected):
    assert {row["stop_reason"] for row in expected} == {"relative_error", "max_channels"}
    for row in expected:
        precise = row["ber_high"] - row["ber_low"] <= 0.2 * row["ber"]
        assert precise if row["stop_reason"] == "relative_error" else row["channels"] == 600
    assert counts(sm.run({**adaptive(), "seed": 2}, workers=1).rows) != counts(expected)


def test_two_workers_give_the_same_even_if_one_is_killed(expected):
    def kill(done, most):
        if not killed:
            killed.append(next(p for p in multiprocessing.active_children() if "Loky" in p.name))
            os.kill(killed[0].pid, signal.SIGKILL)

    killed = []
    assert sm.run(adaptive(), workers=2).rows == expected
    assert sm.run(adaptive(), workers=2, progress=kill).rows == expected
    assert killed


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_even_if_a_worker_is_killed(expected):
    from distributed import Client, LocalCluster

    def kill(done, most):
        if pids:
            os.kill(pids.pop(), signal.SIGKILL)

    options = {
        "n_workers": 2,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert sm.run(adaptive(), scheduler=cluster.scheduler_address).rows == expected
        pids = list(client.run(os.getpid).values())[:1]
        assert sm.run(adaptive(), scheduler=client, progress=kill).rows == expected


def test_a_higher_cap_and_a_new_snr_reuse_what_is_there(expected, tmp_path, monkeypatch):
    sm.run(adaptive(130, snrs=(-6, 6)), tmp_path, workers=1, plots=False)
    rows = sm.run(adaptive(), tmp_path, workers=1, plots=False).rows
    assert counts(rows) == counts(expected)
    assert [row["gmi"] for row in rows] == pytest.approx([row["gmi"] for row in expected])

    monkeypatch.delattr("sionna_milac.study.workers.simulate")
    assert sm.run(adaptive(snrs=(0,)), tmp_path, workers=1, plots=False).rows == rows
    assert sm.load_results(tmp_path).to_pandas()["bit_errors"].tolist() == [
        row["bit_errors"] for row in rows
    ]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"link.num_streams": 3}, "link.num_streams is 2 there and 3 here"),
        ({"seed": 5}, "its seed is 1, not 5"),
        ({"scheme": MIXED[:1]}, "'Digital SVD, 1-bit', which is missing here"),
    ],
)
def test_another_study_leaves_a_folder_untouched(overrides, message, tmp_path):
    sm.run(adaptive(50), tmp_path, workers=1, plots=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=message):
        sm.run(adaptive(50), tmp_path, overrides=overrides)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_second_run_is_kept_out_of_a_busy_folder(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL, encoding="utf-8")
    found = []

    def intrude(done, most):
        found.append(
            found[0] if found else cli("run", tmp_path / "s.toml", "--out", tmp_path / "out")
        )

    sm.run(tmp_path / "s.toml", tmp_path / "out", workers=1, plots=False, progress=intrude)
    assert found[0].returncode == 1
    assert "Another run is writing" in found[0].stderr


def test_a_full_disk_loses_nothing_stored(expected, tmp_path, monkeypatch):
    stored = sm.run(adaptive(100), tmp_path, workers=1, plots=False).rows

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(
            OSError, match=r"No space left on device\. What was stored before is intact"
        ):
            sm.run(adaptive(), tmp_path, workers=1)
    assert sm.load_results(tmp_path).rows == stored
    assert counts(sm.run(adaptive(), tmp_path, workers=1, plots=False).rows) == counts(expected)


def start_counting(file, out, cap):
    """The command, once it has stored something new."""
    store = out / "counts.json"
    before = store.stat().st_mtime_ns if store.exists() else 0
    arguments = ["run", file, "--out", out, "--no-plots", "--set", f"stop.max_channels={cap}"]
    process = subprocess.Popen(
        [*COMMAND, *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not (store.exists() and store.stat().st_mtime_ns != before):
        time.sleep(0.01)
    return process


@pytest.mark.slow
@pytest.mark.parametrize("kills", [3, 10])
def test_sigkill_at_random_moments_changes_no_count(kills, tmp_path):
    file, out, moments = tmp_path / "s.toml", tmp_path / "out", random.Random(0)
    file.write_text(SMALL, encoding="utf-8")
    for _ in range(kills):
        with start_counting(file, out, 10**9) as process:
            time.sleep(moments.uniform(0.3, 1.6))
            process.kill()
    cap = {
        "stop.max_channels": max([0, *(row["channels"] for row in sm.load_results(out).rows)]) + 70
    }
    resumed = sm.run(file, out, overrides=cap, plots=False)
    assert counts(resumed.rows) == counts(sm.run(file, overrides=cap).rows)


@pytest.mark.medium
def test_ctrl_c_leaves_usable_results(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL, encoding="utf-8")
    with start_counting(tmp_path / "s.toml", tmp_path / "out", 10**6) as process:
        while process.poll() is None and not sm.load_results(tmp_path / "out").rows:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        error = process.communicate()[1]
    assert process.returncode == 130
    assert "the same command continues" in error
    assert read_csv(tmp_path / "out" / "results.csv")[2]["stop_reason"] == "interrupted"


def test_merge_adds_seeds_and_counts_none_twice(tmp_path):
    a, b = (
        sm.run(scenario(seed=seed), tmp_path / str(seed), workers=1, plots=False).rows[0]
        for seed in (1, 2)
    )
    (both,) = sm.merge([tmp_path / "1", tmp_path / "2"], tmp_path / "both").rows
    assert (both["bit_errors"], both["channels"]) == (a["bit_errors"] + b["bit_errors"], 200)
    assert both["rate"] == pytest.approx((a["rate"] + b["rate"]) / 2)
    with pytest.raises(ValueError, match="seed 2 would be counted twice"):
        sm.merge([tmp_path / "both", tmp_path / "2"])
    with pytest.raises(ValueError, match="another study"):
        sm.merge([tmp_path / "1", tmp_path / "2"], tmp_path / "1")
    sm.run(scenario(seed=3, link={"modulation": "16qam"}), tmp_path / "3", workers=1, plots=False)
    with pytest.raises(ValueError, match="modulation is"):
        sm.merge([tmp_path / "1", tmp_path / "3"])


def test_a_file_is_used_once_scaled_openly_and_never_mixed_with_a_changed_one(tmp_path):
    h = 1e-6 * gaussian(np.random.default_rng(0), 70, 4, 6)
    h[:3] = 0
    np.save(tmp_path / "h.npy", h)
    file = tmp_path / "s.toml"
    file.write_text(
        "link.num_streams = 2\nsweep.snr_db = 0\n[[scheme]]\n"
        '[channel]\nmodel = "file"\npath = "h.npy"\naxes = "sample, rx, tx"'
    )
    for seed in (1, 2):
        with pytest.warns(UserWarning, match="3 of the 70 samples"):
            (row,) = sm.run(
                file, tmp_path / str(seed), overrides={"seed": seed}, workers=1, plots=False
            ).rows
    scale = np.mean(abs(h[3:]) ** 2) ** -0.5
    assert (row["channels"], row["stop_reason"]) == (67, "end_of_file")
    assert row["capacity"] == pytest.approx(sm.capacity(scale * h[3:], 2, 1.0).mean())
    scaling = json.loads((tmp_path / "1" / "run.json").read_text())["scenario"]["curves"][0][
        "channel_scaling"
    ]
    assert scaling == {
        "normalization": "mean",
        "amplitude_scale": pytest.approx(scale),
        "file_samples": 70,
        "zero_samples": 3,
    }

    with pytest.raises(ValueError, match="samples would be counted twice"):
        sm.merge([tmp_path / "1", tmp_path / "2"])
    np.save(tmp_path / "h.npy", h.conj())
    with pytest.raises(ValueError, match="file's content differs"):
        sm.run(file, tmp_path / "1")


@pytest.mark.parametrize(
    ("text", "message"), [('{"format_version": 99}', "has format 99"), ('{"form', "is damaged")]
)
def test_a_store_that_cannot_be_read_is_not_overwritten(text, message, tmp_path):
    (tmp_path / "counts.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        sm.run(scenario(), tmp_path)
    assert (tmp_path / "counts.json").read_text() == text
