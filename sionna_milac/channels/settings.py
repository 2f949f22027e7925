"""The ``[channel]`` table of a scenario."""

import re
import warnings
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from sionna_milac.channels.files import LAYOUTS
from sionna_milac.channels.impedances import (
    DIPOLE,
    as_coupling,
    as_stored,
    names_a_file,
    read_impedances,
)
from sionna_milac.support.settings import (
    Count,
    Decibels,
    Degrees,
    Hertz,
    Index,
    Metres,
    Number,
    Ohms,
    Positive,
    Seconds,
    Settings,
    Speed,
    Whole,
    as_indices,
    one_of,
)

_ARRAY_TABLES = ("array", "tx_array", "rx_array")
_ARRAYS = (*_ARRAY_TABLES, "beam_squint")
_MOTION = ("carrier_frequency", "speed", "csi_delay", "tx_csi_delay")
_OF_COUPLING = (*_ARRAY_TABLES, "carrier_frequency")
_CORRELATION = ("tx_correlation", "rx_correlation")
_COMMON = (
    "model",
    "normalization",
    "reference_gain",
    "csi_nmse_db",
    "tx_csi_nmse_db",
    "rx_csi_nmse_db",
)
_READING = ("path", "variable", "imaginary", "axes", "layout", "max_bytes")
_SAMPLES = ("subcarrier", "subcarriers", "zero_samples", "repeat")
_KEYS = {
    "rayleigh": (*_MOTION, *_CORRELATION, "path_loss_db"),
    "rician": (*_MOTION, *_CORRELATION, *_ARRAYS, "k_factor_db", "max_angle_deg", "path_loss_db"),
    "near-field": (*_MOTION, *_ARRAYS, "distance", "max_angle_deg"),
    "cdl": (*_MOTION, *_ARRAYS, "delay_spread", "direction", "generator", "path_loss_db"),
    "tdl": (*_MOTION, *_CORRELATION, "delay_spread", "path_loss_db"),
    "system": (*_MOTION, *_ARRAYS, "direction", "indoor_probability", "spec_version", "generator"),
    "file": (*_READING, *_SAMPLES, "deepmimo_subcarriers"),
    "array": ("carrier_frequency", *_SAMPLES),
    "function": ("carrier_frequency",),
}
_FAMILIES = {
    **{name: name for name in ("rayleigh", "rician", "near-field", "file", "array", "function")},
    **{f"{kind}-{letter}": kind for kind in ("cdl", "tdl") for letter in "abcde"},
    **dict.fromkeys(("umi", "uma", "rma"), "system"),
}
MODELS = tuple(_FAMILIES)
OWN_MODELS = ("array", "function")
"""What a user's own channel is stored as."""

OLDEST_SPEC = "16.1"
"""The version of 3GPP TR 38.901 that every Sionna has."""

_Correlation = Annotated[Number, Field(ge=0, lt=1)]


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


class ArraySettings(Settings):
    type: Annotated[str, one_of("linear", "planar", ula="linear", upa="planar")] = "linear"
    rows: Count | None = None
    polarization: Annotated[str, one_of("single", "dual")] = "single"
    spacing: Positive = 0.5
    pattern: Annotated[str, one_of("omni", "38.901")] = "omni"
    coupling: Annotated[
        Any, BeforeValidator(as_coupling), PlainSerializer(as_stored, when_used="json")
    ] = None
    loss_resistance: Annotated[Ohms, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _rows_need_a_plane(self) -> Self:
        if self.type == "linear" and self.rows not in (None, 1):
            raise ValueError(f'rows = {self.rows} needs type = "planar".')
        if self.coupling == DIPOLE and (self.polarization, self.pattern) != ("single", "omni"):
            raise ValueError('coupling = "dipole" is for one polarisation, and the "omni" pattern.')
        return self


class ChannelSettings(Settings):
    model: Annotated[str, one_of(*MODELS, hint=" One of your own needs --plugin FILE.py.")] = (
        "rayleigh"
    )
    normalization: Annotated[str, one_of("mean", "sample", "sweep", "none")] = "mean"
    reference_gain: Positive | None = None
    csi_nmse_db: Decibels | None = None
    tx_csi_nmse_db: Decibels | None = None
    rx_csi_nmse_db: Decibels | None = None
    csi_delay: Annotated[Seconds, Field(ge=0)] = 0.0
    tx_csi_delay: Annotated[Seconds, Field(ge=0)] = 0.0
    speed: Annotated[Speed, Field(ge=0)] = 0.0
    carrier_frequency: Hertz = 3.5e9
    delay_spread: Annotated[Seconds, Field(ge=0)] = 100e-9
    direction: Annotated[str, one_of("downlink", "uplink")] = "downlink"
    generator: Annotated[str, one_of("fast", "sionna")] = "fast"
    array: ArraySettings = ArraySettings()
    tx_array: ArraySettings | None = None
    rx_array: ArraySettings | None = None
    beam_squint: bool | None = None
    path_loss_db: Annotated[Decibels, Field(ge=0)] | None = None
    tx_correlation: _Correlation = 0.0
    rx_correlation: _Correlation = 0.0
    k_factor_db: Decibels = 10.0
    max_angle_deg: Annotated[Degrees, Field(ge=0, lt=90)] = 60.0
    distance: Annotated[tuple[Metres, Metres], BeforeValidator(_as_range)] = (10.0, 10.0)
    indoor_probability: Annotated[Number, Field(ge=0, le=1)] | None = None
    spec_version: Annotated[str, one_of(OLDEST_SPEC, "19.2")] = OLDEST_SPEC
    in_car: bool = False
    path: str | None = None
    variable: str | None = None
    imaginary: str | None = None
    axes: str | tuple[str, ...] | None = None
    layout: Annotated[str, one_of(*LAYOUTS)] | None = None
    subcarrier: Annotated[Whole, Field(ge=0)] | None = None
    subcarriers: Annotated[tuple[Index, ...], BeforeValidator(as_indices)] | None = None
    repeat: bool | None = None
    deepmimo_subcarriers: Count | None = None
    zero_samples: Annotated[str, one_of("skip", "keep")] = "skip"
    max_bytes: Count | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.model == "file" and not self.path:
            raise ValueError('model = "file" needs a path.')
        if re.search(r"[\x00-\x1f]", self.path or ""):
            raise ValueError(
                f"path = {self.path!r} has a backslash that TOML read as an escape. Write it with "
                "forward slashes, or in single quotes."
            )
        if self.reference_gain and self.normalization != "sweep":
            raise ValueError('reference_gain has no effect unless normalization = "sweep".')
        if self.csi_delay and self.tx_csi_delay:
            raise ValueError("Give csi_delay, for both ends, or tx_csi_delay, not both.")
        if self.carrier_frequency < 1e6:
            raise ValueError(f"carrier_frequency is in hertz, got {self.carrier_frequency:g}.")
        if self.delay_spread > 1e-3:
            raise ValueError(f"delay_spread is in seconds, got {self.delay_spread:g}.")
        if self.distance[0] > self.distance[1]:
            raise ValueError(f"distance = {list(self.distance)} must be [nearest, farthest].")
        if self.beam_squint and self.generator == "sionna":
            raise ValueError('Sionna\'s generator has no beam squint: set generator = "fast".')
        if self.path_loss_db is not None and self.normalization != "none":
            raise ValueError('path_loss_db would be scaled away: set normalization = "none".')
        return self

    def array_at(self, side: str) -> ArraySettings:
        return (self.tx_array if side == "tx" else self.rx_array) or self.array

    @property
    def is_coupled(self) -> bool:
        return any(self.array_at(side).coupling is not None for side in ("tx", "rx"))

    def with_impedances_read(self, folder: Path) -> Self:
        """With the matrix in place of each file that a ``coupling`` names."""
        arrays = {}
        for key in _ARRAY_TABLES:
            array = getattr(self, key)
            if array and names_a_file(array.coupling):
                path = folder / Path(array.coupling).expanduser()
                matrix = read_impedances(path, self.carrier_frequency)
                arrays[key] = array.model_copy(update={"coupling": matrix})
        return self.model_copy(update=arrays)

    @property
    def squints(self) -> bool:
        """The near-field model is exact unless told otherwise. The others are as in Sionna."""
        return self.family == "near-field" if self.beam_squint is None else self.beam_squint

    @property
    def is_flat(self) -> bool:
        """Whether the model is sure to give one matrix for the whole band."""
        return self.family in ("rayleigh", "rician", "near-field") and not self.squints

    @property
    def has_estimation_errors(self) -> bool:
        return (self.csi_nmse_db, self.tx_csi_nmse_db, self.rx_csi_nmse_db) != (None,) * 3

    @property
    def family(self) -> str:
        return _FAMILIES[self.model]

    @property
    def uses_sionna(self) -> bool:
        """Whether drawing a channel loads Sionna and its framework."""
        return self.family in ("tdl", "system") or self.generator == "sionna"

    @property
    def is_from_deepmimo(self) -> bool:
        return self.layout == "deepmimo" or "deepmimo" in (self.variable or "").lower()

    @property
    def has_samples(self) -> bool:
        """Whether it is a finite set of channels, each of which counts once."""
        return self.model in ("file", "array")

    @property
    def may_have_path_loss(self) -> bool:
        own = self.family in ("system", "near-field", "file", *OWN_MODELS)
        return own or self.path_loss_db is not None

    @property
    def depends_on_the_carrier(self) -> bool:
        return self.model not in ("rayleigh", "file", *OWN_MODELS) or self.speed > 0

    @property
    def is_known(self) -> bool:
        """Whether both ends have perfect CSI."""
        return self.csi_nmse_db is None and self.delay * self.speed == 0 and not self.ends_differ

    @property
    def delay(self) -> float:
        """The age of the transmitter's CSI, in seconds."""
        return self.csi_delay or self.tx_csi_delay

    @property
    def ends_differ(self) -> bool:
        """Whether each end has its own CSI."""
        own_errors = (self.tx_csi_nmse_db, self.rx_csi_nmse_db) != (None, None)
        return own_errors or self.tx_csi_delay * self.speed > 0

    @property
    def applicable(self) -> tuple[str, ...]:
        """The keys that this model reads."""
        own = _KEYS[self.family] + ("in_car",) * (self.model == "rma")
        return tuple(dict.fromkeys(_COMMON + own + _OF_COUPLING * self.is_coupled))

    def read_keys(self, has_users: bool) -> tuple[str, ...]:
        """:attr:`applicable`, and those that place several users."""
        placing = ("direction", *(("max_angle_deg",) if self.family == "cdl" else ()))
        return tuple(dict.fromkeys(self.applicable + placing * has_users))

    def without_unused(self, user_antennas: int) -> Self:
        """Only the keys that it reads. On a link without users, ``user_antennas`` is 0."""
        has_users = user_antennas > 0
        kept = self.model_fields_set & {*self.read_keys(has_users)}
        if self.squints == (self.family == "near-field"):
            # A default that is spelled out is the same channel.
            kept -= {"beam_squint"}
        table = {key: getattr(self, key) for key in kept}
        if has_users:
            own_end = "tx" if self.direction == "uplink" else "rx"
            self._check_users(own_end, kept, user_antennas)
            if "array" in self.applicable:
                # The key array describes the base station alone.
                table.setdefault(f"{own_end}_array", ArraySettings())
        return self.parse(table)

    def _check_users(self, own_end: str, stated: set[str], antennas: int) -> None:
        reasons = dict.fromkeys(("csi_nmse_db", "csi_delay"), "who need no CSI of their own")
        if antennas == 1:
            reasons["correlation"] = "who have one antenna each"
        idle = {f"{own_end}_{key}": reason for key, reason in reasons.items()}
        for key in stated & idle.keys():
            raise ValueError(
                f"channel.{key} has no effect: in this {self.direction}, that end is the users', "
                f"{idle[key]}."
            )
        if f"{own_end}_array" in stated and self.array_at(own_end).coupling is not None:
            raise ValueError(f"channel.{own_end}_array is the users', who have no coupling.")
        if self.family == "cdl" and self.generator == "sionna":
            raise ValueError(
                'Sionna\'s CDL gives all users the same angles: set generator = "fast".'
            )


def for_own_channel(table: dict[str, Any], has_users: bool) -> dict[str, Any]:
    """A ``[channel]`` table without the keys of the model that a user's channel replaces."""
    kept = {*_COMMON, *_MOTION, *_KEYS["array"], *("direction",) * has_users}
    arrays = [table.get(key) for key in _ARRAY_TABLES]
    if any(isinstance(array, dict) and "coupling" in array for array in arrays):
        kept |= set(_ARRAY_TABLES)
    replaced = {key for keys in _KEYS.values() for key in keys} - kept
    return {key: value for key, value in table.items() if key not in replaced}


def check_all_used(channels: list[ChannelSettings], has_users: bool = False) -> None:
    """Refuse a setting that none of these models reads: it would be silently ignored."""
    given = {key for channel in channels for key in channel.model_fields_set}
    unused = given - {key for channel in channels for key in channel.read_keys(has_users)}
    if unused:
        raise ValueError(
            f"channel.{min(unused)} has no effect on model = {channels[0].model!r}, which takes "
            f"{', '.join(channels[0].applicable[1:])}."
        )
    lossy = any(
        channel.array_at(side).loss_resistance for channel in channels for side in ("tx", "rx")
    )
    if lossy and not any(channel.is_coupled for channel in channels):
        raise ValueError("An array's loss_resistance has no effect without its coupling.")
    delayed, moving = any(c.delay for c in channels), any(c.speed for c in channels)
    if delayed and not moving:
        raise ValueError("channel.csi_delay ages nothing at channel.speed = 0. Set a speed in m/s.")
    if moving and not delayed:
        warnings.warn(
            "channel.speed changes nothing without channel.csi_delay: a channel is constant over "
            "its block of symbols.",
            stacklevel=1,
        )
