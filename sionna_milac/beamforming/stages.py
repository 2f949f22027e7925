"""A beamformer as the four matrices on either side of its converters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, scale_by
from sionna_milac.channels.response import Response
from sionna_milac.support.lazy import lazy

MATRICES = ("digital_precoder", "analog_precoder", "analog_combiner", "digital_combiner")


@dataclass(frozen=True, eq=False)
class Stages:
    """What a beamformer with analog parts returns, in place of ``(f, g)``.

    The DACs sit between the two precoders, and the ADCs between the two combiners. A stage that is
    ``None`` is a plain wire. Each matrix has the leading axes of the channel, where an axis of size
    1 serves every subcarrier.

    Args:
        digital_precoder: ``[..., rf_chains, num_streams]``.
        analog_precoder: ``[..., num_tx_ant, rf_chains]``.
        analog_combiner: ``[..., rf_chains, num_rx_ant]``.
        digital_combiner: ``[..., num_streams, rf_chains]``.
        nonlinear_precoder: Acts in place of ``digital_precoder``, which remains the receiver's
            model of it. It maps symbols, ``[batch, subcarrier, symbol, num_streams]`` with their
            shares of the power, to ``[batch, subcarrier, symbol, rf_chains]``.
        passive: Whether the analog combiner makes up in thermal noise what it loses, as a MiLAC
            does. Otherwise it adds no noise, as the hybrid baseline's phase shifters do.
        tunable_parts: Of both ends together, for the table of hardware.

    Example:
        >>> import numpy as np, sionna_milac as sm
        >>> stages = sm.Stages(np.eye(1), np.ones((4, 1)) / 2, digital_combiner=np.ones((1, 2)))
        >>> stages.f.shape, stages.g.shape
        ((4, 1), (1, 2))
    """

    digital_precoder: Array = None
    analog_precoder: Array = None
    analog_combiner: Array = None
    digital_combiner: Array = None
    nonlinear_precoder: Callable[[Array], Array] | None = None
    passive: bool = False
    tunable_parts: int = 0

    @property
    def f(self) -> Array:
        """Both precoders as one matrix."""
        return product(self.analog_precoder, self.digital_precoder)

    @property
    def g(self) -> Array:
        """Both combiners as one matrix."""
        return product(self.digital_combiner, self.analog_combiner)


def with_each_matrix(stages: Stages, change: Callable[[Array], Array]) -> Stages:
    """``change`` applied to each stage that is not a wire."""
    matrices = {name: getattr(stages, name) for name in MATRICES}
    changed: dict[str, Any] = {name: change(x) for name, x in matrices.items() if x is not None}
    return replace(stages, **changed)


def with_receiver_of(stages: Stages, other: Stages) -> Stages:
    return replace(
        stages,
        analog_combiner=other.analog_combiner,
        digital_combiner=other.digital_combiner,
        passive=other.passive,
    )


def noise_shaping(stages: Stages) -> Array:
    """The matrix from white noise to the outputs, or ``None`` for the identity."""
    return stages.digital_combiner if stages.passive else stages.g


def noise_whitener(shaping: Array, decorrelates: bool) -> Array:
    """The matrix that gives each output of ``shaping`` unit noise power, if asked uncorrelated.

    No decision depends on the scale of an output, nor behind an equaliser on their basis.
    """
    xp, identity = namespace(shaping), eye(int(shaping.shape[-2]), shaping)
    power = xp.sum(abs2(shaping), axis=-1, keepdims=True)
    scale = 1 / xp.sqrt(xp.where(power > 0, power, 1.0))
    if not decorrelates:
        return scale_by(identity, scale)
    unit = scale_by(shaping, scale)
    root = xp.cholesky(unit @ adjoint(unit) + 1e-12 * identity)
    return xp.solve(root, scale_by(identity, scale))


@dataclass(eq=False)
class Cascade:
    """A beamformer's stages around a channel, which is the true one or an end's estimate."""

    channel: Response
    stages: Stages

    @lazy
    def effective(self) -> Array:
        """``G H F`` on each subcarrier."""
        stages = self.stages
        if stages.analog_precoder is None or stages.analog_combiner is None:
            return self.channel.between(stages.g, stages.f)
        return product(stages.digital_combiner, self.to_adcs)

    @lazy
    def to_adcs(self) -> Array:
        """From the streams to the receiver's RF chains, on each subcarrier."""
        stages = self.stages
        if stages.analog_precoder is None:
            return self.channel.between(stages.analog_combiner, stages.digital_precoder)
        # The analog stages serve the whole band, which makes this the quicker order.
        analog = self.channel.between(stages.analog_combiner, stages.analog_precoder)
        return product(analog, stages.digital_precoder)


def wires(num_streams: int, like: Array) -> Array:
    """The identity as a stage, ``[..., 1, stream, stream]``, for the batch of ``like``."""
    return eye(num_streams, like) + namespace(like).zeros_like(like[..., :1, :1, :1])


def product(second: Array | None, first: Array | None) -> Array:
    """One matrix after another, where ``None`` is a wire."""
    if second is None or first is None:
        return first if second is None else second
    return second @ first


def applied(matrix: Array | None, signal: Array) -> Array:
    """``matrix`` times each vector along the last axis of ``signal``, in the signal's precision."""
    if matrix is None:
        return signal
    xp = namespace(signal)
    return signal @ xp.swap(xp.asarray(matrix, xp.dtype_name(signal)))
