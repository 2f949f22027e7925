"""From a channel to the two circuits of a link."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sionna_milac.backend import Array, namespace, no_autograph
from sionna_milac.backend.helpers import is_single, scale_by, with_precision
from sionna_milac.beamforming.assembly import Design, assemble, off_carrier
from sionna_milac.beamforming.band import (
    MOST_SUBCARRIERS,
    Band,
    band_beams,
    band_subspace,
    centre_of,
)
from sionna_milac.beamforming.beams import Beams, paired_with_columns, singular_beams
from sionna_milac.beamforming.conditioning import with_best_phases
from sionna_milac.beamforming.options import AMPLITUDE, Architecture, Options, Wiring, check_streams
from sionna_milac.beamforming.power import iterative_waterfilling
from sionna_milac.beamforming.rates import channel_axes
from sionna_milac.beamforming.tuning import Subcarriers, tune
from sionna_milac.beamforming.users.passive import user_beams
from sionna_milac.channels.response import Dense
from sionna_milac.network.components import Components, warn_of_range
from sionna_milac.support.checks import (
    check_broadcast,
    checked_matrix,
    checked_noise,
    checked_offsets,
)

_SEVEN_AXES = (
    "h has seven axes, as Sionna's OFDM channel does, but its last two are taken as the antennas. "
    "For an OFDM channel, use the OFDM layers or their design method."
)
_RANK_WARNING = (
    "There are more streams than the channel has rank: the extra streams carry nothing. "
    "Lower num_streams, or set power to 'waterfilling', which switches them off."
)
_PHASE_ERROR = (
    "If the two ends are designed from different estimates of h, each stream arrives with a phase "
    "error, also with phases='continuous'. Divide each output by its complex gain, the diagonal of "
    "the true G H F, which pilots show. Then, or if both ends have the same h, state ends='both'."
)


@no_autograph
def design(
    h: Array,
    num_streams: int,
    no: Array | None = None,
    architecture: Architecture = "stem",
    stem_antennas: Wiring = "spread",
    power: str = "equal",
    convention: str = "power",
    components: Components | None = None,
    refine: bool | int = False,
    *,
    centre_size: int | None = None,
    wideband: bool = False,
    phases: str = "smallest",
    ends: str | None = None,
    objective: str | None = None,
    frequencies: Any = None,
    coupling: Any = None,
) -> Design:
    """Tune a MiLAC precoder and combiner for each channel of a batch.

    Args:
        h: ``[..., num_rx_ant, num_tx_ant]``, of NumPy, TensorFlow or PyTorch.
        num_streams: At most the smaller number of antennas.
        no: Noise power at one receive antenna, broadcast to the leading axes; by default 1. Only
            water-filling, refinement and an ``objective`` for users depend on it.
        architecture: ``"stem"``, ``"fully"``, a :class:`Topology`, or a ``(tx, rx)`` pair.
        stem_antennas: ``"spread"``, ``"first"`` (the paper's), indices, or a ``(tx, rx)`` pair.
        power: ``"equal"`` or ``"waterfilling"``.
        convention: ``"power"``, or ``"voltage"`` for the paper's halved F and G.
        components: Real parts in place of ideal ones.
        refine: Maximise the rate over the component values. A number sets the steps taken.
        centre_size: Central ports of a stem-connected network, by default
            ``2 * num_streams - 1``. Fewer need ``refine``.
        wideband: Take ``h`` as ``[..., subcarrier, num_rx_ant, num_tx_ant]`` and tune one
            network for the band's rate after an equaliser. The design keeps a subcarrier axis of
            size 1.
        phases: ``"smallest"`` picks the stream phases with the smallest components, and jumps as
            the channel moves. If the two ends are designed apart, each from its own estimate of
            ``h``, use ``ends="rx"`` on ``h @ f`` at the receiver. Or use ``"continuous"`` at both,
            and divide each output by its complex gain.
        ends: ``"both"``, the default; ``"tx"`` for a downlink, where each row of ``h`` is a user;
            or ``"rx"`` for a combiner alone, which keeps the strongest subspace of the columns of
            ``h``. With a row, or a column, for each stream, each has a real positive gain.
        objective: For one end alone: the users' ``"sum_rate"``; ``"fair"``, which switches none of
            them off; or a combiner's orthonormal ``"subspace"``, which loses nothing before an
            equaliser. A combiner takes the last, unless it is given ``no`` and a flat ``h`` with a
            column for each stream.
        frequencies: With ``wideband``, the subcarriers' offsets from the carrier in hertz. If the
            components follow frequency, ``f`` and ``g`` are then those on each subcarrier, and
            refinement aims at them.
        coupling: ``(z_tx, z_rx)``, the antennas' impedance matrices in ohms, or ``None`` at an end.
            The networks then match the antennas too. ``h`` is the transfer impedance between the
            arrays over 100 ohm, ``f`` gives the antennas' currents, and each output carries ``no``.

    Example:
        >>> import numpy as np, sionna_milac as sm
        >>> h = np.array([[3, 0, 0], [0, 2j, 0], [0, 0, 1]])
        >>> d = sm.design(h, num_streams=2)
        >>> np.diag(d.g @ h @ d.f).real.round(3)
        array([3., 2.])
    """
    options = Options(
        num_streams,
        architecture,
        stem_antennas,
        power,
        convention,
        Components() if components is None else components,
        refine,
        centre_size,
        phases,
        ends or "both",
        objective,
        coupling,
    )
    if phases == "continuous" and ends is None:
        namespace(h).warn(_PHASE_ERROR)
    if not namespace(h).differentiable:
        warn_of_range(options.components.susceptance_range)
    columns = tuple(namespace(h).asarray(h).shape)[-1:]
    options = options.resolved(no is not None and not wideband and columns == (num_streams,))
    offsets = _checked_offsets(frequencies, h, wideband, options.components)
    d = design_with(options, h, 1.0 if no is None else no, wideband, offsets)
    xp = namespace(d.power)
    if (
        no is None
        and ends == "tx"
        and xp.is_concrete(d.power)
        and xp.to_numpy(d.power).min() < 1e-6
    ):
        xp.warn("Some users are switched off at the default noise power of 1. Pass the true no.")
    if offsets is not None:
        d = off_carrier(d, namespace(d.g).table(np.array, offsets, like=d.g))
    f, g, shares = (with_precision(x, is_single(h)) for x in (d.f, d.g, d.power))
    return replace(d, f=f, g=g, power=shares)


def _checked_offsets(
    frequencies: Any, h: Array, wideband: bool, components: Components
) -> tuple[float, ...] | None:
    if frequencies is None:
        if wideband and components.reactive:
            raise ValueError("Reactive components need the band's frequencies: pass them.")
        return None
    if not wideband:
        raise ValueError("frequencies describes a band: it needs wideband=True.")
    offsets = checked_offsets(frequencies)
    shape = tuple(namespace(h).asarray(h).shape)
    if len(shape) > 2 and shape[-3] not in (1, len(offsets)):
        raise ValueError(
            f"h has {shape[-3]} subcarriers, but there are {len(offsets)} frequencies."
        )
    if components.follows_frequency and max(map(abs, offsets)) >= 0.9 * components.carrier:
        raise ValueError("frequencies are offsets from the carrier, so they lie around zero.")
    return offsets


def design_with(
    options: Options,
    h: Array,
    no: Array,
    wideband: bool = False,
    offsets: tuple[float, ...] | None = None,
    symbols: int = 1,
) -> Design:
    """:func:`design` for checked options, in double precision and as it acts at the carrier.

    Args:
        offsets, symbols: As in :class:`Band`.
    """
    given, (h, no) = h, _checked(options, h, no, wideband)
    band = Band(Dense(h), offsets, symbols) if wideband else None
    if options.separates_users:
        return _for_users(options, h if band is None else band, no)
    beams = _beams(options, h, band)
    d = assemble(options, beams, tune(options, h if band is None else band, beams, no), no)
    if options.power == "equal" or (d.is_ideal and band is None):
        return d
    xp, given = namespace(h), namespace(h).asarray(given, "complex128", h)
    if band is None:
        return _waterfilled(d, d.g @ given @ d.f, no, equalizes=False)
    sample = Band(Dense(given), offsets, symbols).sample(MOST_SUBCARRIERS)
    built = d if offsets is None else off_carrier(d, xp.table(np.array, sample.offsets, like=h))
    effective = sample.channel.between(built.g, built.f)
    no = xp.mean(no, axis=-1, keepdims=True) if len(no.shape) else no
    shares = iterative_waterfilling(_over_noise(d, effective, no), equalizes=True)
    return replace(d, power=shares)


def _waterfilled(d: Design, effective: Array, no: Array, equalizes: bool) -> Design:
    """With the power shared out over each network's streams as they are built."""
    shares = iterative_waterfilling(_over_noise(d, effective, no)[..., None, :, :], equalizes)
    return replace(d, power=shares[..., 0, :])


def _over_noise(d: Design, effective: Array, no: Array) -> Array:
    return scale_by(
        effective, 1 / (AMPLITUDE[d.convention] * namespace(no).sqrt(no))[..., None, None]
    )


def design_each_subcarrier(options: Options, h: Array, no: Array) -> Design:
    """:func:`design_with` for networks that each have an equaliser behind them."""
    if options.separates_users:
        h, no = _checked(options, h, no, wideband=False)
        return _for_users(options, Subcarriers(h), no)
    matched, no, beams = analyse(options, h, no)
    d = assemble(options, beams, tune(options, Subcarriers(matched), beams, no), no)
    if options.power == "equal" or d.is_ideal:
        return d
    return _waterfilled(d, d.g @ h @ d.f, no, equalizes=True)


def _for_users(options: Options, aim: Array | Band | Subcarriers, no: Array) -> Design:
    beams, power = user_beams(options, aim.h if isinstance(aim, Subcarriers) else aim, no)
    return assemble(options, beams, tune(options, aim, beams, no, power=power), no, power)


def analyse(options: Options, h: Array, no: Array) -> tuple[Array, Array, Beams]:
    """The checked, matched channel and the noise power, and the beams with their final phases."""
    h, no = _checked(options, h, no, wideband=False)
    return h, no, _beams(options, h, None)


def _checked(options: Options, h: Array, no: Array, wideband: bool) -> tuple[Array, Array]:
    h = checked_matrix(h, "h", channel_axes(wideband))
    if len(h.shape) == 7:
        namespace(h).warn(_SEVEN_AXES)
    no = checked_noise(no, h)
    check_broadcast(h=h.shape[:-2], no=no.shape)
    return h if options.coupling is None else options.antennas.matched(h), no


def _beams(options: Options, h: Array, band: Band | None) -> Beams:
    num_rx, num_tx = (int(size) for size in h.shape[-2:])
    if options.ends == "tx":
        raise ValueError("objective='subspace' is for a combiner. Take 'sum_rate' or 'fair'.")
    check_streams(options.num_streams, num_tx, num_rx)
    stems, count = options.stems(num_tx, num_rx), options.num_streams
    if band is None:
        beams = singular_beams(h, count)
    else:
        beams = band_subspace(band, count) if options.ends == "rx" else band_beams(band, count)
    warn_of_rank(lacks_rank(beams))
    if options.ends == "rx" and num_tx == count:
        return paired_with_columns(beams.u, h if band is None else centre_of(h))
    return (
        with_best_phases(beams, stems, options.antennas) if options.phases == "smallest" else beams
    )


def warn_of_rank(lacking: Array) -> None:
    xp = namespace(lacking)
    if xp.is_concrete(lacking) and xp.to_numpy(lacking).any():
        # Always from this line, so that a precoder and a combiner warn once between them.
        warnings.warn(_RANK_WARNING, stacklevel=1)


def lacks_rank(beams: Beams) -> Array:
    # The threshold lies just above what rounding leaves of a zero in single precision.
    xp = namespace(beams.gains)
    return xp.min(beams.gains, axis=-1) <= 3e-7 * xp.max(beams.gains, axis=-1)
