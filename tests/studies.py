"""Small scenarios, and the command line as a user runs it."""

import csv
import subprocess
import sys

import numpy as np
import pytest

import sionna_milac as sm

COMMAND = [sys.executable, "-m", "sionna_milac"]

SMALL = """
[link]
num_tx_ant = 12
num_rx_ant = 6
num_streams = 2
modulation = "qpsk"
[channel]
model = "rayleigh"
[sweep]
snr_db = [-6, -2, 12]
[stop]
max_channels = 400
[[scheme]]
label = "MiLAC à 1 bit"
converter_bits = 1
[[scheme]]
beamformer = "svd"
"""


def scenario(snr_db=0, scheme=None, channels=100, **tables):
    link = {"num_ant": 8, "num_streams": 2, **tables.pop("link", {})}
    stop = {"min_channels": channels, "max_channels": channels}
    sweep = {"snr_db": snr_db, **tables.pop("sweep", {})}
    return {
        "link": link,
        "sweep": sweep,
        "stop": stop,
        "scheme": scheme or {"beamformer": "stem"},
        **tables,
    }


def cli(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, encoding="utf-8", **options
    )


def read_csv(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def counts(rows):
    return [
        [row[key] for key in ("scheme", "snr_db", "channels", "bit_errors", "stop_reason")]
        for row in rows
    ]


def assert_continues(stored, resumed, fresh_start, fresh_whole):
    """The stored counts, plus those of the channels that a fresh run meets after as many."""
    for old, new, start, whole in zip(stored, resumed, fresh_start, fresh_whole, strict=True):
        assert new["channels"] == whole["channels"] > old["channels"] == start["channels"]
        assert new["bit_errors"] - old["bit_errors"] == whole["bit_errors"] - start["bit_errors"]
        assert new["capacity"] == pytest.approx(whole["capacity"], rel=1e-5)


def run_on(h, link, schemes, snr_db, channel=None, **tables):
    """The rows of these schemes, with each of these channels used once and not scaled."""
    labelled = [{"label": str(index), **keys} for index, keys in enumerate(schemes)]
    study = {
        "link": link,
        "channel": {"normalization": "none", **(channel or {})},
        "sweep": {"snr_db": snr_db},
        "stop": {"min_channels": len(h), "max_channels": len(h)},
        "scheme": labelled,
        **tables,
    }
    return sm.run(study, channel=h, workers=1).rows


def column(rows, name):
    return np.array([row[name] for row in rows])
