"""Converter layers. Gradients pass straight through them."""

import math
from collections.abc import Sequence
from typing import Any

from sionna_milac.backend import Array, no_autograph
from sionna_milac.layers.base import BaseLayer, xp
from sionna_milac.layers.samples import checked_axes, checked_qam, known_streams, sample_axes
from sionna_milac.layers.spare_chains import marked, warn_if_from
from sionna_milac.signals.blind import fit_qam
from sionna_milac.signals.converters import adc, checked_bits, symbol_dac
from sionna_milac.signals.steps import qam_step

_MIXED_GAINS = (
    "The ADC finds no QAM grid in its input. With one symbol to an example, the whole batch shares "
    "one gain control, which cannot suit several channels: pass no and gain (or h_eff) in the "
    "call. If the gain is the same throughout, and this is only noise, set axis=0."
)


class _Converter(BaseLayer):
    def __init__(
        self,
        bits: int | None = 1,
        axis: int | Sequence[int] | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        self.bits = checked_bits(bits, "bits")
        self.axis = checked_axes(axis)

    def _arguments(self) -> dict[str, Any]:
        return {"bits": self.bits, "axis": self.axis}

    def _input(self, x: Array) -> Array:
        """The signal in double precision, where no power underflows."""
        x = self._tensor(x, "complex128")
        xp.require(xp.isfinite(xp.abs(x)), "The converter's input has NaN or infinite entries.")
        return x

    def _sample_axes(self, x: Array) -> tuple[int, ...]:
        shape, axes = tuple(x.shape), sample_axes(x, self.axis)
        along_last = -1 in axes or len(shape) - 1 in axes
        if len(shape) == 5 and (self.axis is None or along_last):
            xp.warn(
                f"An input of shape {shape} looks like a resource grid, but converters act on time "
                "samples: here they would fill the empty pilots and guards. Use dac_bits and "
                "adc_bits of the OFDM layers, or convert after OFDMModulator with axis=-1."
            )
        elif self.axis is None and _looks_like_time(shape, axes):
            xp.warn(
                f"An input of shape {shape} is taken as {shape[-1]} converters, each with its own "
                "gain control. If the last axis is time, as after OFDMModulator, set axis=-1. "
                f"Otherwise set axis={axes}."
            )
        return axes


class DAC(_Converter):
    """A pair of uniform mid-rise converters for each stream or antenna, keeping its mean power.

    A QAM grid with at most ``2**bits`` levels on each axis passes unchanged.

    Args:
        bits: Resolution of the real and of the imaginary part. ``None`` passes the signal as it is.
        axis: Where the samples of one converter lie; its gain control measures along them. By
            default the axes between the first, the batch, and the last, which counts the
            converters. Where an example has only one sample, the batch serves instead.
        precision: ``"single"`` or ``"double"``; by default Sionna's.

    Example:
        >>> import numpy as np
        >>> np.asarray(DAC(bits=1)(np.array([[3 + 4j], [-4 + 3j]]))).round(2).ravel()
        array([ 3.54+3.54j, -3.54+3.54j], dtype=complex64)
    """

    @no_autograph
    def call(self, x: Array) -> Array:
        """Convert ``x``, ``[..., num_converters]``."""
        if self.bits is None:
            return self._signal(x)
        x = self._input(x)
        return marked(self._signal(symbol_dac(x, self.bits, self._sample_axes(x))), "dac")


class ADC(_Converter):
    """A pair of uniform mid-rise converters for each stream or antenna, with gain control.

    Args:
        bits, axis, precision: As for :class:`DAC`.
        num_bits_per_symbol: Of the QAM symbols that each converter sees, one stream at a time. The
            thresholds then lie on their decision boundaries, and the step keeps the most
            information. Without it, the step has the least squared error for a Gaussian signal,
            which suits antennas and OFDM samples but puts errors into QAM.

    Example:
        >>> import numpy as np
        >>> symbols = np.array([[[1 + 3j], [-3 - 1j], [3 + 3j]]])  # 16-QAM
        >>> np.asarray(ADC(bits=2, num_bits_per_symbol=4)(symbols)).ravel()
        array([ 1.+3.j, -3.-1.j,  3.+3.j], dtype=complex64)
    """

    # For a layer that was pickled before it had this option.
    num_bits_per_symbol: int | None = None

    def __init__(
        self,
        bits: int | None = 1,
        axis: int | Sequence[int] | None = None,
        precision: str | None = None,
        *,
        num_bits_per_symbol: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(bits, axis, precision, **kwargs)
        self.num_bits_per_symbol = (
            None if num_bits_per_symbol is None else checked_qam(num_bits_per_symbol)
        )

    def _arguments(self) -> dict[str, Any]:
        return {**super()._arguments(), "num_bits_per_symbol": self.num_bits_per_symbol}

    @no_autograph
    def call(
        self,
        x: Array,
        step: Array | None = None,
        no: Array | None = None,
        gain: Array | None = None,
        h_eff: Array | None = None,
    ) -> Array:
        """Convert ``x``, ``[..., num_converters]``.

        Args:
            step: Between levels. By default the gain control sets it.
            no, gain, h_eff: As for :class:`QuantizedDemapper`, with ``num_bits_per_symbol``. The
                gain control then need not measure them, so one symbol to an example is enough.
        """
        if self.bits is None:
            return self._signal(x)
        warn_if_from(x, "digital combiner")
        x = self._input(x)
        told = not (no is None and gain is None and h_eff is None)
        if told and (step is not None or self.num_bits_per_symbol is None):
            raise ValueError("no, gain and h_eff need num_bits_per_symbol, and replace step.")
        if step is not None:
            step = self._tensor(step, "float64")
            xp.require(step > 0, "step must be positive.")
            return self._signal(adc(x, self.bits, (), step))
        if self.num_bits_per_symbol is None:
            return self._signal(adc(x, self.bits, self._sample_axes(x)))
        axis_bits = self.num_bits_per_symbol // 2
        stream = known_streams(self, x, no, gain, h_eff) if told else self._measured(x, axis_bits)
        return self._signal(adc(x, self.bits, (), qam_step(self.bits, axis_bits, *stream)))

    def _measured(self, x: Array, axis_bits: int) -> tuple[Array, Array]:
        axes = self._sample_axes(x)
        fit = fit_qam(xp.stop_gradient(x), axis_bits, axes)
        shared = self.axis is None and 0 in axes and self.bits != 1
        if shared and xp.is_concrete(x) and not xp.to_numpy(fit.is_resolved).all():
            xp.warn(_MIXED_GAINS)
        return xp.complex(fit.gain), fit.noise


def _looks_like_time(shape: tuple[Any, ...], axes: tuple[int, ...]) -> bool:
    """Whether the last axis is more likely Sionna's time axis than a row of converters."""
    sizes = [shape[axis] for axis in axes]
    if len(shape) < 2 or shape[-1] is None:
        return len(shape) == 4
    samples = math.prod([size or 1 for size in sizes])
    # Only with Sionna's four axes is it odd for a large array to have few samples.
    return bool(
        shape[-1] > samples and (len(shape) == 4 or (None not in sizes and shape[-1] > 256))
    )
