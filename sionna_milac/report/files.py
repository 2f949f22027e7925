"""The tables of an output folder."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from sionna_milac.report.results import Results
from sionna_milac.study import store
from sionna_milac.support.folders import write_whole


def write_tables(study: store.Study, folder: Path) -> Results:
    """Write the CSV files and ``run.json``."""
    results, scenario = Results(study), study.scenario
    if results.rows:
        write_whole(folder / "results.csv", as_csv(results.rows))
        write_whole(folder / "required_snr.csv", as_csv(results.required_snr()))
    for name, rows in (("energy.csv", results.energy), ("break_even.csv", results.break_even)):
        if rows:
            write_whole(folder / name, as_csv(rows))
        elif (folder / name).is_file() and (folder / name).read_bytes().startswith(b"scheme,"):
            # The study was continued without its [energy].
            (folder / name).unlink()
    write_whole(folder / "hardware.csv", as_csv(results.hardware))
    resolved = scenario.model_dump(mode="json")
    resolved["stop"].update(min_channels=scenario.stop.fewest, max_channels=scenario.stop.most)
    for entry, curve in zip(resolved["curves"], scenario.curves, strict=True):
        channel = entry["case"]["channel"]
        keys = curve.case.channel.read_keys(has_users=curve.case.users is not None)
        entry["case"]["channel"] = {key: channel[key] for key in keys}
        entry["channel_scaling"] = study.records[curve.key].scaling
        entry["revisions"] = study.records[curve.key].revisions
    run = {
        "format_version": store.FORMAT_VERSION,
        "versions": study.versions[-1],
        "earlier_versions": study.versions[:-1],
        "seeds": study.seeds,
        "scenario": resolved,
    }
    write_whole(folder / "run.json", (json.dumps(run, indent=1) + "\n").encode())
    return results


def as_csv(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0])
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
