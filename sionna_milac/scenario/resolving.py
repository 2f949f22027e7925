"""What a case takes from its channels: their sizes, their subcarriers and their scale."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sionna_milac.channels import own
from sionna_milac.channels.files.plausibility import as_ranges, narrowband_subcarrier
from sionna_milac.channels.from_file import open_file
from sionna_milac.channels.settings import ChannelSettings
from sionna_milac.link.settings import Case
from sionna_milac.support.user_code import UserCode


class Resolver:
    """Each file or user's channel is read once. Cases come in the order of the sweep."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._described: dict[ChannelSettings | UserCode, own.Description] = {}
        self._reference_gain: float | None = None

    def resolved(self, case: Case, own_channel: UserCode | None) -> tuple[Case, str | None]:
        """The case with all that its counts depend on stated, and the digest of its channels."""
        case = case.with_impedances_read(self._folder)
        if own_channel is None and case.channel.model != "file":
            return self._with_one_scale(case.resolved(), None), None
        if own_channel is None:
            case = _with_channel(case, path=self._located(case.channel.path))
        source = own_channel or case.channel
        if source not in self._described:
            self._described[source] = _description(source)
        found = self._described[source]
        case = _on_used_subcarriers(
            case, found, own_channel.name if own_channel else case.channel.path
        )
        case = case.resolved((found.subcarriers, *found.antennas))
        if found.samples == 1 and case.channel.repeat is None:
            case = _with_channel(case, repeat=True)
        elif case.channel.repeat is False:
            case = _with_channel(case, repeat=None)
        return self._with_one_scale(case, own_channel), found.sha256

    def _with_one_scale(self, case: Case, own_channel: UserCode | None) -> Case:
        channel = case.channel
        if channel.normalization != "sweep" or channel.reference_gain:
            return case
        if self._reference_gain is None:
            gain = case.source(own_channel).mean_gain() * (channel.deepmimo_subcarriers or 1)
            # Rounded, it is the same on every machine.
            self._reference_gain = float(f"{gain:.6g}")
        return _with_channel(case, reference_gain=self._reference_gain)

    def _located(self, typed: str | None) -> str:
        path = self._folder / Path(str(typed)).expanduser()
        from_windows = self._folder / str(typed).replace("\\", "/")
        return str(from_windows if from_windows.exists() and not path.exists() else path)


def _with_channel(case: Case, **settings: Any) -> Case:
    return case.model_copy(update={"channel": case.channel.model_copy(update=settings)})


def _description(source: ChannelSettings | UserCode) -> own.Description:
    if isinstance(source, UserCode):
        return own.describe(source)
    file = open_file(source)
    for warning in file._plausibility_warnings():
        warnings.warn(f"{source.path}: {warning}", stacklevel=1)
    subcarriers = None if file.is_impulse_response or file.shape[1] == 1 else file.shape[1]
    return own.of_samples(file, subcarriers, file.fingerprint())


def _on_used_subcarriers(case: Case, found: own.Description, name: str | None) -> Case:
    """With the subcarriers that the user chose, or else all that are not null."""
    channel, stored = case.channel, found.subcarriers or 0
    if channel.subcarriers is None and not found.nulls:
        return case
    if channel.subcarriers is not None and not (
        channel.subcarriers and max(channel.subcarriers) < stored
    ):
        held = f"0 to {stored - 1}" if stored else "none: it is evaluated wherever [ofdm] says"
        raise ValueError(
            f"channel.subcarriers must name stored subcarriers, and {name} has {held}."
        )
    indices = np.arange(stored)
    live = ~np.isin(indices, found.nulls)
    chosen = live if channel.subcarriers is None else np.isin(indices, channel.subcarriers)
    if case.ofdm is None and channel.subcarrier is not None:
        chosen = indices == channel.subcarrier
    nulls = (
        f"In {name}, these subcarriers are null: {as_ranges(indices[~live])}."
        if found.nulls
        else ""
    )
    if (chosen & ~live).any():
        warnings.warn(f"{nulls} Some that were chosen are among them.", stacklevel=1)
    if case.ofdm is None:
        if channel.subcarrier is not None:
            return case
        subcarrier = narrowband_subcarrier(chosen)
        if nulls:
            warnings.warn(
                f"{nulls} The link takes subcarrier {subcarrier} (channel.subcarrier).",
                stacklevel=1,
            )
        return case if subcarrier == stored // 2 else _with_channel(case, subcarrier=subcarrier)

    if case.ofdm.num_subcarriers not in (None, stored):
        raise ValueError(
            f"{nulls} Its {stored} are the band: leave ofdm.num_subcarriers out.".strip()
        )
    if nulls and channel.subcarriers is None:
        warnings.warn(f"{nulls} They carry no data (channel.subcarriers).", stacklevel=1)
    unused = sorted({*indices[~chosen].tolist(), *case.ofdm.null_subcarriers})
    return case.model_copy(
        update={"ofdm": case.ofdm.model_copy(update={"null_subcarriers": tuple(unused)})}
    )
