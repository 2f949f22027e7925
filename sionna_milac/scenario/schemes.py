"""A scenario's ``[[scheme]]`` tables: their labels, and which of them a setting goes to."""

from collections.abc import Iterable
from typing import Any

from sionna_milac.link.scheme import Scheme
from sionna_milac.link.settings import Case
from sionna_milac.network.components import warn_of_range
from sionna_milac.scenario import files as scenario_file


def scheme_tables(schemes: Any) -> list[dict[str, Any]]:
    schemes = [schemes] if isinstance(schemes, dict) else schemes
    if not isinstance(schemes, list) or not all(isinstance(table, dict) for table in schemes):
        raise ValueError(f"scheme must be one or more [[scheme]] tables, got {schemes!r}.")
    return schemes


def with_scheme_setting(
    schemes: list[dict[str, Any]], key: str, value: Any
) -> list[dict[str, Any]]:
    """The setting goes to each scheme that reads it and is not ``fixed``."""
    name = key.removeprefix("scheme.")
    kinds = [_identity(table) for table in schemes]
    takers = [kind.takes(name.split(".")[0]) and not kind.fixed for kind in kinds]
    sharing = [name in kind.kind.shared_keys for kind in kinds]
    if any(kind.takes(name) and not shares for kind, shares in zip(kinds, sharing, strict=True)):
        stated = [
            name in table or not shares for table, shares in zip(schemes, sharing, strict=True)
        ]
        takers = [takes and states for takes, states in zip(takers, stated, strict=True)]
    if name.startswith("training.") and any("training" in table for table in schemes):
        # Beside trained schemes, the others are references with perfect CSI.
        takers = [
            takes and "training" in table for takes, table in zip(takers, schemes, strict=True)
        ]
    if not any(takers):
        raise ValueError(f"{key} applies to none of the schemes.")
    return [
        scenario_file.with_setting(table, name, value) if takes else table
        for table, takes in zip(schemes, takers, strict=True)
    ]


def _identity(table: dict[str, Any]) -> Scheme:
    """The part of a scheme that is valid before a sweep completes it."""
    keys = (
        "label",
        "beamformer",
        "architecture",
        "fixed",
        "dac_bits",
        "adc_bits",
        "converter_bits",
        "detector",
        "matching",
    )
    identity = {key: table[key] for key in keys if key in table}
    if isinstance(training := table.get("training"), dict):
        identity["training"] = {key: training[key] for key in training.keys() & {"method"}}
    return Scheme.parse(identity, "scheme")


def labels_of(schemes: list[dict[str, Any]], swept: Iterable[str]) -> list[str]:
    labels, keys = [], {key.removeprefix("scheme.") for key in swept}
    for scheme in map(_identity, schemes):
        labels.append(scheme.label or _default_label(scheme, set() if scheme.fixed else keys))
        if labels.count(labels[-1]) > 1:
            raise ValueError(f"Two schemes are labelled {labels[-1]!r}. Give each its own label.")
    return labels


def _default_label(scheme: Scheme, swept: set[str]) -> str:
    function = getattr(scheme, "function", None)
    title = function.name if function else scheme.kind.title_for(scheme, swept)
    title += " with ML detector" * (scheme.detector == "ml")
    title += {True: "", False: " without matching", "self": " with self-matching"}[scheme.matching]
    converters = {"DACs": scheme.dac, "ADCs": scheme.adc}
    parts = [f"{bits}-bit {name}" for name, bits in converters.items() if bits]
    if scheme.dac and scheme.dac == scheme.adc:
        parts = [f"{scheme.dac}-bit"]
    if scheme.training:
        is_swept = swept & {"training", "training.method"}
        parts.append("trained" if is_swept else scheme.training.chosen.title)
    return ", ".join([title, *parts])


def checked_scheme(
    table: dict[str, Any], label: str, case: Case, top_keys: Iterable[str]
) -> Scheme:
    try:
        for key in table.keys() & set(top_keys):
            raise ValueError(f"{key} belongs at the top of the file, above every table.")
        scheme = Scheme.parse(table, "scheme")
        beamformer = case.checked_beamformer(scheme)
        if isinstance(parts := table.get("components"), dict):
            warn_of_range(parts.get("susceptance_range"))
    except ValueError as error:
        raise ValueError(f"In scheme {label!r}: {error}") from None
    return scheme.model_copy(update=beamformer.derived_settings())
