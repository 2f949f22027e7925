"""Studies in this checkout beside another commit: python scripts/bench_revision.py COMMIT

Each side is one process on one core, and the two take turns. It says whether the counts agree.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from timing import race

ROOT = Path(__file__).parents[1]
SERVER = """
import json, sys, sionna_milac as sm
for line in sys.stdin:
    print([row["bit_errors"] for row in sm.run(json.loads(line), workers=1).rows], flush=True)
"""
CDL = {"model": "cdl-c"}


def study(channels: int, scheme: dict[str, Any], **tables: Any) -> dict[str, Any]:
    return {
        **tables,
        "link": {"num_ant": 64, "num_streams": 4, **tables.get("link", {})},
        "sweep": {"snr_db": {"start": -24, "stop": -4, "step": 2}},
        "stop": {"min_channels": channels, "max_channels": channels},
        "scheme": scheme,
    }


STUDIES = {
    "1-bit MiLAC": study(100, {"converter_bits": 1}),
    "1-bit MiLAC on CDL-C": study(100, {"converter_bits": 1}, channel=CDL),
    "3-bit MiLAC, 16-QAM": study(50, {"converter_bits": 3}, link={"modulation": "16qam"}),
    "4-bit MiLAC, OFDM": study(5, {"converter_bits": 4}, channel=CDL, ofdm={"num_subcarriers": 32}),
    "Digital": study(100, {"beamformer": "svd"}),
    "1-bit digital": study(25, {"beamformer": "svd", "converter_bits": 1}),
    "2-bit hybrid": study(50, {"beamformer": "hybrid", "num_rf_chains": 8, "converter_bits": 2}),
}


def start(folder: Path) -> "subprocess.Popen[str]":
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {**os.environ, "PYTHONPATH": str(folder)}
    return subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=environment, **pipes)


def bit_errors(server: Any, scenario: dict[str, Any]) -> str:
    print(json.dumps(scenario), file=server.stdin, flush=True)
    if not (answer := server.stdout.readline()):
        sys.exit("A study failed: its message is above.")
    return answer


def main(commit: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with start(Path(folder)) as theirs, start(ROOT) as ours:
            for name, scenario in STUDIES.items():
                runs = [partial(bit_errors, server, scenario) for server in (theirs, ours)]
                then, now = race(*runs, rounds=15)
                counts = "the same" if runs[0]() == runs[1]() else "other"
                print(f"{name}: {now / then:.2f} times as long, {counts} counts")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
