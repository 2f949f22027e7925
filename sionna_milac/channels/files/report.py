"""The text of `sionna-milac inspect`."""

import json
import os
import shlex
import subprocess
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from .axes import GLOSSARY, fit_axes, length, parse_axes
from .channel_file import ChannelFile, absolute
from .choices import Choice, choices, meaning
from .formats import NPY, file_format
from .samples import ENTRY_BYTES
from .selection import Catalogue, listing, split_names
from .variable import MAX_BYTES, Variable, count, size_text

_MAX_CANDIDATES = 6
_MAX_INDICES = 10
_RANK_SAMPLES = 32
_RANK_BYTES = 2**26
# Above the rounding of single precision, so that the rank does not depend on the stored type.
_RANK_TOLERANCE = 1e-6


def inspect_file(
    path: str | os.PathLike[str],
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    layout: str | None = None,
) -> str:
    """A report on a channel file, ending in the ``[channel]`` block of a scenario.

    While the variable or the axes are open, it lists the commands that settle them instead.

    Example:
        >>> import numpy as np
        >>> np.save("h.npy", np.ones((10, 2, 4), complex))
        >>> "[channel]" in inspect_file("h.npy", axes="sample,rx,tx")
        True
    """
    names = parse_axes(axes, layout)
    catalogue = Catalogue.of(absolute(path), MAX_BYTES, variable)
    file = catalogue.path
    lines = [f"{file}: {file_format(file)}, {size_text(file.stat().st_size)}", ""]
    lines += ["Variables", listing(catalogue.variables), ""]
    candidates = catalogue.candidates()
    if variable is not None or len(candidates) < 2:
        candidates = [catalogue.channel(variable)]
    if names and len(candidates) == 1:
        return "\n".join([*lines, *_settled(catalogue, variable, axes, layout)])

    usable = [stored for stored in candidates if not stored.problem]
    if not usable:
        raise ValueError(f"{file} holds no array that can be used:\n{listing(candidates)}")
    if len(candidates) > 1:
        lines += ["Several variables could be the channel, so choose one.", ""]
    # Beside complex arrays, real ones are mostly positions and the like: one line names them.
    shown = ([stored for stored in usable if stored.is_complex] or usable)[:_MAX_CANDIDATES]
    for stored in shown:
        name = variable or (stored.name if len(candidates) > 1 else None)
        if names:
            offers = _given(stored, names, layout)
        else:
            offers = choices(stored, catalogue.possible_delays(stored, variable))
        if len(candidates) == len(offers) == 1 and offers[0].key == "layout":
            if offers[0].value.endswith("cfr"):
                lines.append(
                    "If these are path gains, save their delays too: np.savez(f, a=a, tau=tau)."
                )
            lines += [f"Its shape fits the layout {offers[0].value}. If that is its origin:", ""]
            return "\n".join([*lines, *_settled(catalogue, variable, None, offers[0].value)])
        lines += [*_overview(catalogue, stored), ""]
        if offers:
            lines.append("  To get its rank and [channel] block, run the line that describes it:")
        for offer in offers:
            lines += [f"    # {offer.meaning}", f"    {_command(path, name, offer)}"]
        lines.append("")
    if others := [stored.name for stored in usable[len(shown) :]]:
        names_text = textwrap.shorten(", ".join(others), 300, placeholder=" ...")
        lines += [textwrap.fill(f"Also possible, with --variable: {names_text}", 96), ""]
    note = f"The file does not say which axis is which; --axes takes any order. {GLOSSARY}"
    return "\n".join([*lines, textwrap.fill(note, 96)])


def _given(stored: Variable, names: tuple[str, ...], layout: str | None) -> list[Choice]:
    """The user's own axes or layout as the only choice, if they fit this variable."""
    try:
        words = meaning(stored, fit_axes(stored, names, layout), "path" in names)
    except ValueError:
        return []
    return [Choice("layout", layout, words) if layout else Choice("axes", ",".join(names), words)]


def _command(path: str | os.PathLike[str], variable: str | None, offer: Choice) -> str:
    words = ["sionna-milac", "inspect", str(path)]
    words += ["--variable", variable] if variable else []
    words += [f"--{offer.key}", offer.value]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _overview(catalogue: Catalogue, stored: Variable) -> Iterator[str]:
    """What can be said without knowing the axes."""
    yield f"{stored.name}: {stored.extent}"
    if stored.size < 2:
        return
    # Any axis will do for the samples; the longest makes the pieces smallest.
    along = 0 if stored.cells else int(np.argmax(stored.shape))
    axes = ["sample" if axis == along else "rx" for axis in range(len(stored.shape))]
    axes = axes if "rx" in axes else ["rx"]
    gains = ChannelFile(catalogue, stored.name, axes, None)._unchecked_gains()
    finite = gains[np.isfinite(gains)]
    if finite.any():
        yield f"  mean |h|^2 of its entries: {_decibels(finite.mean())}"
    if stored.cells:
        yield f"  unusable cells: {_unusable(gains)}"
    elif len(finite) < len(gains):
        yield "  it has NaN or infinite entries"
    else:
        yield "  no NaN or infinite entries" if finite.any() else "  every entry is zero"


def _settled(
    catalogue: Catalogue, variable: str | None, axes: str | Sequence[str] | None, layout: str | None
) -> Iterator[str]:
    file = ChannelFile(catalogue, variable, axes, layout)
    stored, fitted = file._samples.variable, file._samples.axes
    gains = file._unchecked_gains()
    usable = np.flatnonzero(np.isfinite(gains) & (gains > 0))
    yield f"{stored.name}: {meaning(stored, fitted, file.is_impulse_response)}"
    if file.is_impulse_response:
        yield "  impulse responses; gain and rank are at the carrier frequency"
    for name in ("time", "ignore"):
        if (entries := length(stored, fitted, name)) > 1:
            yield f"  only the first of {entries:,} entries along '{name}' is used"
    if usable.size:
        low, high = 10 * np.log10([gains[usable].min(), gains[usable].max()])
        mean = _decibels(gains[usable].mean())
        yield f"  gain, mean |h|^2: {mean}; samples from {low:.1f} to {high:.1f} dB"
        yield from _rank(file, usable)
    yield f"  unusable samples: {_unusable(gains)}"
    if not np.isfinite(gains).all():
        yield "  A study refuses NaN and infinite entries: remove those samples or zero them."
    elif not usable.size:
        yield "  A study needs at least one sample that is not all zero."
    elif usable.size < len(gains):
        yield "  A study skips the all-zero samples."

    yield from ["", "Paste this into a scenario file:", "", "[channel]", 'model = "file"']
    yield f"path = {_toml(str(catalogue.path))}"
    if file_format(catalogue.path) != NPY or len(split_names(variable or "")) > 1:
        yield f"variable = {_toml(variable or stored.name)}"
    yield f"layout = {_toml(layout)}" if layout else f"axes = {_toml(parse_axes(axes, None))}"


def _rank(file: ChannelFile, usable: np.ndarray) -> Iterator[str]:
    _, subcarriers, rx, tx = file.shape
    affordable = max(_RANK_BYTES // (subcarriers * rx * tx * ENTRY_BYTES), 1)
    number = min(len(usable), _RANK_SAMPLES, affordable)
    chosen = usable[np.linspace(0, len(usable) - 1, number).astype(int)]
    values = np.linalg.svd(file.read(chosen)[:, subcarriers // 2], compute_uv=False)
    ranks = (values > _RANK_TOLERANCE * values[:, :1]).sum(axis=1)
    spread = f"{ranks.min()}" if ranks.min() == ranks.max() else f"{ranks.min()} to {ranks.max()}"
    where = " at the centre subcarrier" if subcarriers > 1 else ""
    yield f"  rank{where}: {spread} of at most {min(rx, tx)} (over {count(number, 'sample')})"
    if ranks.any() and min(rx, tx) > 1:
        relative = np.median(values[ranks > 0] / values[ranks > 0, :1], axis=0)[: ranks.max()]
        levels = ", ".join(f"{20 * np.log10(v):.1f}" for v in relative[relative > 0][:8])
        yield f"  leading singular values, median relative to the first: {levels} dB"


def _unusable(gains: np.ndarray) -> str:
    kinds = {"all zero": gains == 0, "with NaN or infinite entries": ~np.isfinite(gains)}
    found = []
    for words, mask in kinds.items():
        if (indices := np.flatnonzero(mask)).size:
            shown = ", ".join(map(str, indices[:_MAX_INDICES]))
            more = ", ..." if len(indices) > _MAX_INDICES else ""
            found.append(f"{len(indices):,} {words} (index {shown}{more})")
    return "; ".join(found) or "none"


def _decibels(power: float) -> str:
    return f"{power:.3g} ({10 * np.log10(power):.1f} dB)"


def _toml(value: object) -> str:
    # JSON's strings and lists are TOML's, except that TOML forbids a raw DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
