"""Method ``"ping-pong"``: a power iteration over the air, which needs no feedback.

In turn, each end sends its beams while the other sweeps a basis. The listener keeps a running mean
of what arrives, filters it in angle and delay, and takes its dominant subspace as its own beams.
"""

import math

import numpy as np

from sionna_milac.backend.helpers import abs2, adjoint, orthonormalize
from sionna_milac.beamforming.front_ends import Setting, spread_basis
from sionna_milac.training.probe import OTHER, Layout, Probe
from sionna_milac.training.wiener import wiener_filtered

# Beyond this, a larger budget repeats pilots.
MOST_ROUNDS = 24
# An overlap counts from this many times the variance of its error.
_SIGNIFICANT = 25
# An analog receiver with ADCs this coarse measures a rotation of the beams too roughly to undo it.
_COARSE_BITS = 2
# An analog end on a band maximises its rate at this mean stream SNR, so that it leaves no nulls.
_BAND_SNR, _BAND_STEPS = 3.0, 3


def fewest_pilots(layout: Layout) -> int:
    """One round, in which each end listens once."""
    return num_beams(layout) * sum(end.groups for end in layout.ends.values())


def num_beams(layout: Layout) -> int:
    """On a band, spare RF chains keep more directions than there are streams."""
    chains = [end.chains for end in layout.ends.values() if end.is_analog]
    return min(chains) if chains and len(layout.in_use) > 1 else layout.num_streams


def ping_pong(probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """What the transmitter knows of ``G H``, and the receiver of ``H F``."""
    ends = {side: _End(probe.layout, side) for side in ("tx", "rx")}
    affordable = probe.pilots_left // fewest_pilots(probe.layout)
    rounds = min(affordable, MOST_ROUNDS)
    for index in range(rounds):
        # The later rounds have the better beams, so they take the spare repeats.
        repeats = len(range(rounds - 1 - index, affordable, rounds))
        for sender in ("tx", "rx"):
            listener = ends[OTHER[sender]]
            listening = listener.front_end.sweep(index % probe.layout.num_bases)
            values, noise = probe.exchange(sender, ends[sender].sending(), listening, repeats)
            noise = noise.mean(-2, keepdims=True)
            if listening is not None:
                values, noise = (
                    listening.at_the_antennas(values),
                    noise * listening.noise_enhancement,
                )
            listener.update(values, noise, repeats)
    receiver = ends["rx"].front_end
    can_follow = not (receiver.is_analog and receiver.bits and receiver.bits <= _COARSE_BITS)
    at_tx = ends["tx"].with_significant_overlaps(_SIGNIFICANT if can_follow else math.inf)
    return at_tx.swapaxes(-1, -2), ends["rx"].filtered


class _End:
    """What one end remembers. Its matrices are ``[batch, subcarrier, antenna, beam]``."""

    def __init__(self, layout: Layout, side: str) -> None:
        self.front_end, self._panel = layout.ends[side], layout.panels[side]
        start = spread_basis(self.front_end.num_ant, 0, is_qpsk=False)
        self._subspace = start[..., : num_beams(layout)]
        self._mean: np.ndarray = np.zeros(self._subspace.shape, complex)
        self.filtered: np.ndarray = self._mean
        self._variance, self._pilots = np.zeros((1, 1, 1, 1)), 0
        self._setting: Setting | None = None

    def sending(self) -> Setting:
        """Its beams, conjugated for the way back. Real components start from their last values."""
        previous = self._setting
        setting = self.front_end.tuned(self._subspace.conj(), previous)
        # The first beams are the same for every channel, and no start for the next ones.
        self._setting = setting if self._pilots else None
        return setting

    def update(self, arriving: np.ndarray, noise: np.ndarray, repeats: int) -> None:
        """Add one round to the running mean, and find its beams anew.

        Round t has the weight t^p. The exponent rises from 0.55 to 2 with the SNR of the mean, as
        the old beams become more of an error than the noise. Where the innovation is far above
        the noise, the Kalman gain is larger still, and the plain power iteration remains.
        """
        snr = np.maximum(_mean_power(self._mean) / (self._variance + 1e-300) - 1, 0)
        exponent = np.minimum(0.55 + 0.1 * snr, 2)
        self._pilots += repeats
        weighted_gain = (1 + exponent) * repeats / (self._pilots + exponent * repeats)

        innovation = arriving - self._mean
        two_deviations = 2 / np.sqrt(innovation[0].size)
        kalman_gain = 1 - (1 + two_deviations) * noise / (_mean_power(innovation) + 1e-300)
        gain = np.maximum(weighted_gain, kalman_gain)
        self._mean = self._mean + gain * innovation
        self._variance = (1 - gain) ** 2 * self._variance + gain**2 * noise
        self.filtered = wiener_filtered(self._mean, self._variance, self._panel, None)
        self._subspace = dominant_subspace(self.filtered, self._subspace, self.front_end.is_analog)

    def with_significant_overlaps(self, threshold: float) -> np.ndarray:
        """Its estimate, with the overlaps between its columns removed where they may be noise.

        A design rotates the beams to the singular vectors of this matrix. The other end has to
        follow from a few pilots, which pays only where the rotation is real.
        """
        if self.filtered.shape[-3] > 1:
            return self.filtered
        basis = orthonormalize(self.filtered)
        overlaps = adjoint(basis) @ self.filtered
        own_beam = np.eye(self._subspace.shape[-1], dtype=bool)
        is_significant = abs2(overlaps) > threshold * self._variance
        return np.asarray(basis @ (overlaps * (is_significant | own_beam)))


def dominant_subspace(x: np.ndarray, near: np.ndarray, for_the_band: bool) -> np.ndarray:
    r"""An orthonormal basis for the columns of ``x``.

    It is the QR factor with a positive diagonal. That converges to the singular vectors, and never
    flips a sign, which would cancel the other end's running mean. One basis Q for a band starts
    from the last one, ``near``, and takes fixed-point steps on
    :math:`\sum_k \log\det(I + \gamma Q^H X_k X_k^H Q)`.
    """
    x = x / np.sqrt(abs2(x).sum(-2, keepdims=True).mean((1, 3), keepdims=True) + 1e-300)
    if not for_the_band or x.shape[1] == 1:
        return np.asarray(orthonormalize(x + 1e-6 * near))
    for _ in range(_BAND_STEPS):
        captured = adjoint(x) @ near
        gram = captured @ adjoint(captured) + np.eye(x.shape[-1]) / _BAND_SNR
        near = _polar_factor(
            (x @ np.linalg.solve(gram, captured)).mean(1, keepdims=True) + 1e-6 * near
        )
    return near


def _mean_power(x: np.ndarray) -> np.ndarray:
    return np.asarray(abs2(x).mean((1, 2, 3), keepdims=True))


def _polar_factor(x: np.ndarray) -> np.ndarray:
    """The nearest matrix with orthonormal columns."""
    left, _, right = np.linalg.svd(x, full_matrices=False)
    return np.asarray(left @ right)
