"""From a model's draws to the channel that a link uses and the one that it is designed for."""

import math
from typing import Any, NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, scale_by
from sionna_milac.channels.cdl import FastCDL
from sionna_milac.channels.from_file import FileSource
from sionna_milac.channels.near_field import NearField
from sionna_milac.channels.own import ArraySource, FunctionSource
from sionna_milac.channels.settings import OWN_MODELS, ChannelSettings, check_all_used
from sionna_milac.channels.sionna_models import TDL, SionnaCDL, SystemLevel
from sionna_milac.channels.source import Draw, NumpyRandom, Random, Source
from sionna_milac.channels.statistical import Rayleigh, Rician
from sionna_milac.support.checks import checked_count
from sionna_milac.support.user_code import UserCode

_SOURCES: dict[str, type[Source]] = {
    "rayleigh": Rayleigh,
    "rician": Rician,
    "near-field": NearField,
    "cdl": FastCDL,
    "tdl": TDL,
    "system": SystemLevel,
    "file": FileSource,
}


class Channels(NamedTuple):
    h: Array  # [batch, subcarrier, rx, tx]
    tx_estimate: Array  # the same object as h where the channel is known
    rx_estimate: Array  # the same object as tx_estimate where the ends share it
    factors: tuple[Array, Array] | None  # their product is the transmitter's estimate

    @classmethod
    def known(cls, h: Array) -> "Channels":
        return cls(h, h, h, None)

    def first(self, count: int) -> "Channels":
        """The first ``count`` channels, with the same arrays shared."""
        cut = {id(h): h[:count] for h in self[:3]}
        factors = self.factors and (self.factors[0][:count], self.factors[1][:count])
        return Channels(
            cut[id(self.h)], cut[id(self.tx_estimate)], cut[id(self.rx_estimate)], factors
        )


def make_source(
    settings: ChannelSettings,
    num_tx_ant: int,
    num_rx_ant: int,
    frequencies: np.ndarray,
    own: UserCode | None = None,
) -> Source:
    arguments = settings, num_tx_ant, num_rx_ant, frequencies
    if settings.model in OWN_MODELS:
        if own is None:
            raise ValueError(f"model = {settings.model!r} stands for sm.run(..., channel=...).")
        return (ArraySource if settings.has_samples else FunctionSource)(own, *arguments)
    kind = SionnaCDL if settings.generator == "sionna" else _SOURCES[settings.family]
    return kind(*arguments)


def amplitude_scale(source: Source) -> float:
    """The one constant that every channel of this source is multiplied by."""
    return 1 / math.sqrt(source.mean_gain()) if source.settings.normalization == "mean" else 1.0


def prepare(draw: Draw, settings: ChannelSettings, scale: float, random: Random) -> Channels:
    """Scale what was drawn, and add the errors of its estimate."""
    xp = namespace(draw.h)
    h, factors = xp.asarray(draw.h, "complex128"), draw.factors
    if settings.normalization == "sample":
        gain = _gain(h[:, -1])
        factor = 1 / xp.sqrt(xp.where(gain > 0, gain, 1.0))
        h = scale_by(h, factor[:, None])
        factors = factors and (scale_by(factors[0], xp.asarray(factor, "float32")), factors[1])
    elif scale != 1:
        h, factors = h * scale, factors and (factors[0] * scale, factors[1])
    true = h[:, -1]
    past = h[:, 0] if h.shape[1] > 1 else true
    tx_clean, rx_clean = past, true if settings.tx_csi_delay else past

    def error(nmse_db: float | None, h: Array) -> Array:
        # One error serves the band. Independent ones would average out for a wideband design alone.
        unit = random.complex_normal(xp.shape(true[:, :1]))
        return 0.0 if nmse_db is None else scale_by(unit, xp.sqrt(_gain(h) * 10 ** (nmse_db / 10)))

    tx_estimate, rx_estimate = tx_clean, rx_clean
    if settings.csi_nmse_db is not None:
        shared = error(settings.csi_nmse_db, past)
        tx_estimate = tx_clean + shared
        rx_estimate = tx_estimate if rx_clean is tx_clean else rx_clean + shared
    if settings.ends_differ:
        tx_estimate = tx_estimate + error(settings.tx_csi_nmse_db, tx_clean)
        rx_estimate = rx_estimate + error(settings.rx_csi_nmse_db, rx_clean)
    return Channels(true, tx_estimate, rx_estimate, factors if tx_estimate is past else None)


def _gain(h: Array) -> Array:
    return namespace(h).mean(abs2(h), axis=(-3, -2, -1), keepdims=True)


def draw_channels(
    model: str,
    num_samples: int,
    num_tx_ant: int,
    num_rx_ant: int,
    *,
    frequencies: Any = None,
    seed: int | None = None,
    return_estimate: bool = False,
    **settings: Any,
) -> Any:
    """Draw channels of a model, as a scenario would.

    Args:
        model: As ``channel.model`` in a scenario.
        frequencies: Offsets from the carrier in hertz; by default the carrier alone.
        seed: The same seed gives the same channels.
        return_estimate: Also return the channels that a link would be designed from: one estimate,
            or the transmitter's and the receiver's if each end has its own.
        **settings: Other keys of a scenario's ``[channel]`` table.

    Returns:
        A NumPy array ``[sample, subcarrier, rx, tx]``, or a tuple of them.

    Example:
        >>> draw_channels("rician", 5, num_tx_ant=8, num_rx_ant=2, k_factor_db=3, seed=1).shape
        (5, 1, 2, 8)
    """
    if str(model).strip().lower() == "file":
        raise ValueError("Read a file with load_channels().")
    parsed = ChannelSettings.parse({"model": model, **settings}, "channel")
    check_all_used([parsed])
    sizes = {"num_samples": num_samples, "num_tx_ant": num_tx_ant, "num_rx_ant": num_rx_ant}
    count, *antennas = (checked_count(value, name) for name, value in sizes.items())
    offsets = np.atleast_1d(np.asarray(0.0 if frequencies is None else frequencies, float))
    if offsets.ndim != 1 or not offsets.size or not np.isfinite(offsets).all():
        raise ValueError(
            f"frequencies must be a list of finite offsets in hertz, got {frequencies!r}."
        )

    source = make_source(parsed, antennas[0], antennas[1], offsets)
    random, scale = NumpyRandom(seed), amplitude_scale(source)
    estimates = (2 if parsed.ends_differ else 1) if return_estimate else 0
    result = np.empty((1 + estimates, count, len(offsets), num_rx_ant, num_tx_ant), complex)
    step = max(1, 2**23 // (source.working_entries() + result[0, 0].size))
    for start in range(0, count, step):
        drawn = prepare(source.draw(random, min(step, count - start)), parsed, scale, random)
        for target, h in zip(result, drawn[:3], strict=False):
            target[start : start + step] = h
    return tuple(result) if return_estimate else result[0]
