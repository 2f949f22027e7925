"""Trained studies beside untrained ones, on one core: CDL-C, 4 streams and 4,096 pilots.

With the argument "table", it prints the SNR that each scheme needs for a BER of 1e-2 instead.
"""

import sys
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits
from timing import command, race

import sionna_milac as sm

CHANNELS, SNRS_DB = 50, [-12, -8]
SCHEMES: dict[str, dict[str, Any]] = {
    "1-bit MiLAC": {"converter_bits": 1},
    "MiLAC": {},
    "Digital": {"beamformer": "svd"},
    "1-bit digital": {"beamformer": "svd", "converter_bits": 1},
    "Hybrid": {"beamformer": "hybrid"},
}
METHODS = "ping-pong", "ls", "lmmse"


def study(scheme: dict[str, Any]) -> None:
    tables = {
        "link": {"num_ant": 64, "num_streams": 4},
        "channel": {"model": "cdl-c"},
        "sweep": {"snr_db": SNRS_DB},
        "stop": {"min_channels": CHANNELS, "max_channels": CHANNELS},
    }
    sm.run({**tables, "scheme": scheme}, workers=1)


def largest_process(method: str, pilots: int) -> float:
    """In GB, with 1,024 antennas at each end."""
    scheme = f"scheme={{converter_bits=1, training={{method='{method}', pilots={pilots}}}}}"
    settings = "link.num_ant=1024", "snr_db=-25", scheme
    return command(4, "one-bit-cdl", *(f"--set={setting}" for setting in settings)) / 1e9


def table() -> None:
    names = "Digital", "1-bit digital", "MiLAC", "1-bit MiLAC"
    schemes = [{"label": name, **SCHEMES[name], "training": {}} for name in names]
    tables = {
        "link": {"num_ant": 64, "num_streams": 4},
        "channel": {"model": "cdl-c"},
        "sweep": {"scheme.training.method": METHODS, "scheme.training.pilots": [1024, 4096, 16384]},
        "target": {"ber": 1e-2, "step_db": 1},
        "stop": {"min_channels": 200, "max_channels": 200},
    }
    for row in sm.run({**tables, "scheme": schemes}).required_snr():
        print(*list(row.values())[:3], f"{row['snr_db']:.2f} dB")


def main() -> None:
    with threadpool_limits(1):
        for name, scheme in SCHEMES.items():
            variants = [scheme | {"training": {"method": m, "pilots": 4096}} for m in METHODS]
            untrained, *times = race(*(partial(study, x) for x in (scheme, *variants)), rounds=3)
            for method, seconds in zip(METHODS, times, strict=True):
                each = 1e3 * seconds / CHANNELS / len(SNRS_DB)
                ratio = seconds / untrained
                print(f"{name}, {method}: {each:.1f} ms a channel and SNR, {ratio:.0f}x untrained")
    for method, pilots in (("ping-pong", 65_536), ("ls", 2**20), ("lmmse", 2**20)):
        print(
            f"1,024 antennas, {method}, {pilots:,} pilots: {largest_process(method, pilots):.2f} GB"
        )


if __name__ == "__main__":
    table() if sys.argv[1:] == ["table"] else main()
