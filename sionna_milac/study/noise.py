"""The noise behind one tuning's combiner, at unit power. It is the same at every SNR.

It is drawn where it is decided on, at the stream outputs, and all schemes share that draw. Only
ADCs before a digital combiner need more: the rest of their noise, which that combiner rejects.
"""

import numpy as np

from sionna_milac.backend.helpers import adjoint, orthonormalize
from sionna_milac.beamforming.kinds.base import Tuning
from sionna_milac.beamforming.options import AMPLITUDE
from sionna_milac.beamforming.stages import applied, product
from sionna_milac.study.draws import Draws, Noise
from sionna_milac.support.lazy import lazy


class CollectedNoise:
    """Signals are ``[channel, subcarrier, symbol, port]``."""

    def __init__(self, tuning: Tuning, draws: Draws) -> None:
        self._stages, self._draws = tuning.stages, draws
        self._amplitude = AMPLITUDE[tuning.design.convention]
        self._at_the_adcs: dict[tuple[np.dtype, int], np.ndarray] = {}

    @lazy
    def at_the_outputs(self) -> np.ndarray:
        return np.asarray(applied(self._to_outputs, self._draws.data_noise.of_streams))

    def at_the_adcs(self, dtype: np.dtype, symbols: int) -> np.ndarray:
        """With the pilots' noise first, if there are more ``symbols`` than the data has."""
        if (dtype, symbols) not in self._at_the_adcs:
            noises = [self._draws.data_noise]
            if pilots := symbols - noises[0].of_streams.shape[-2]:
                noises.insert(0, self._draws.pilot_noise(pilots))
            white = np.concatenate([self._white(noise, dtype) for noise in noises], -2)
            self._at_the_adcs[dtype, symbols] = applied(self._colouring, white)
        return self._at_the_adcs[dtype, symbols]

    def _white(self, noise: Noise, dtype: np.dtype) -> np.ndarray:
        """White noise at the ADCs, of which the digital combiner sees the streams' draw."""
        of_streams = noise.of_streams.astype(dtype)
        if self._stages.digital_combiner is None:
            return of_streams
        white = noise.spare(self._basis.shape[-2]).astype(dtype, copy=False)
        white += applied(self._basis, of_streams - applied(adjoint(self._basis), white))
        return white

    @lazy
    def _colouring(self) -> np.ndarray | None:
        """A root of the noise's covariance behind the analog combiner; ``None`` without one."""
        analog = self._stages.analog_combiner
        if analog is None:
            return None
        if self._stages.passive:
            # Its own thermal noise makes up for all that it loses.
            return self._amplitude * np.eye(analog.shape[-2])
        return np.asarray(analog @ orthonormalize(adjoint(analog)))

    @lazy
    def _basis(self) -> np.ndarray:
        """Orthonormal columns for the part of a white noise that reaches the outputs."""
        return np.asarray(orthonormalize(adjoint(self._from_white)))

    @lazy
    def _from_white(self) -> np.ndarray:
        return np.asarray(product(self._stages.digital_combiner, self._colouring))

    @lazy
    def _to_outputs(self) -> np.ndarray:
        if self._stages.digital_combiner is None:
            return self._from_white
        return np.asarray(self._from_white @ self._basis)
