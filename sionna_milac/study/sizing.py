"""How many channels go in a chunk, and whether a chunk fits in memory."""

import os
from pathlib import Path

from sionna_milac.channels.source import Source
from sionna_milac.link.scheme import Scheme
from sionna_milac.link.settings import Case
from sionna_milac.signals.detection import num_pilots

_ENTRY = 16  # bytes of a complex number


def chunk_size(case: Case, source: Source) -> int:
    """Channels that are drawn together. The random numbers follow from it, so it is stored."""
    (subcarriers, symbols), (num_tx, num_rx) = case.grid, case.antennas
    entries = subcarriers * (num_tx * num_rx + symbols * max(num_tx, num_rx))
    fit = 2**21 // (entries + source.working_entries() // 8)
    return next((size for size in (50, 25, 10, 5, 2) if size <= fit), 1)


def check_antennas(case: Case) -> None:
    """Refuse a hopeless size before anything of that size is built."""
    _check_fit(
        {
            "link.num_ant": _ENTRY * case.antennas[0] * case.antennas[1],
            "ofdm.num_subcarriers": _ENTRY * case.grid.subcarriers,
        }
    )


def workers_that_fit(case: Case, schemes: list[Scheme], source: Source, chunk: int) -> int:
    """How many chunks memory holds at once. If it holds none, the error names what to lower."""
    (subcarriers, symbols), (num_tx, num_rx) = case.grid, case.antennas
    streams, widest = case.link.num_streams, max(case.antennas)
    # Converters on mixtures need pilots, and signals with an entry for each antenna.
    mixes = any(
        scheme.is_quantized and (case.ofdm or not scheme.kind.converts_streams)
        for scheme in schemes
    )
    samples = subcarriers * (symbols + mixes * num_pilots(subcarriers))
    per_sample = widest * (10 if mixes else 2) + 3 * streams * 2**case.bits_per_symbol

    size = "link.num_ant" + (" or ofdm.num_subcarriers" if case.ofdm else "")
    needs = {
        size: subcarriers * (5 * num_tx * num_rx + 200 * widest * streams),
        "link.symbols_per_channel": samples * per_sample,
    }
    if case.channel.generator == "sionna":
        needs["link.num_ant, or channel.generator to 'fast'"] = source.working_entries()
    else:
        needs[size] += source.working_entries()
    for scheme in schemes:
        for setting, entries in case.beamformer(scheme).memory().items():
            needs[setting] = max(needs.get(setting, 0), entries)
    return _check_fit(
        {setting: _ENTRY * chunk * entries for setting, entries in needs.items()},
        framework=case.channel.uses_sionna or case.code is not None,
    )


def _check_fit(needs: dict[str, int], framework: bool = False) -> int:
    total, memory = sum(needs.values()) + (2**30 if framework else 2**27), _memory()
    if total > memory:
        raise ValueError(
            f"This study needs about {total / 2**30:,.1f} GiB of memory, and the machine has "
            f"{memory / 2**30:.1f} GiB. Lower {max(needs, key=needs.__getitem__)}."
        )
    return max(1, int(0.8 * memory // total))


def _memory() -> int:
    """Physical memory, or a container's limit. Where neither can be read, a generous guess."""
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):
        sizes = [2**36]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        limit = Path("/sys/fs/cgroup", name)
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)
