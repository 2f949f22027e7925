"""What an analog stage is tuned for, given the digital stages around it.

Each objective takes the effective channel between the RF chains, with the streams' powers and over
the noise's amplitude, ``[..., subcarrier, output, input]``. ``value`` ranks rival settings, and
``gradient``, by the conjugate of that channel, is the direction in which a search moves.
"""

from typing import NamedTuple, Protocol

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, eye, safe_sqrt, scale_by
from sionna_milac.beamforming.band_rate import band_pull, band_rate
from sionna_milac.beamforming.beams import singular_beams
from sionna_milac.beamforming.users import digital
from sionna_milac.beamforming.users.objective import sum_rate_of, sum_rate_pull


class Objective(Protocol):
    def value(self, effective: Array) -> Array: ...
    def gradient(self, effective: Array) -> Array: ...


class SumRate:
    """Each output decides on its own stream alone."""

    def value(self, effective: Array) -> Array:
        return sum_rate_of(effective)

    def gradient(self, effective: Array) -> Array:
        return sum_rate_pull(effective)


class InPhaseMSE(NamedTuple):
    r"""Minus the sum of the streams' MSEs, where each output is sliced without a phase correction.

    Stream :math:`s` has the MSE :math:`1 - \Re(E_{ss})^2 / (1 + \sum_t |E_{st}|^2)`. Unlike the
    sum rate, this never gives up a weak stream at a high SNR.
    """

    transposed: bool = False  # whether the outputs are the columns, as in an uplink

    def value(self, effective: Array) -> Array:
        xp, (signal, total) = namespace(effective), _signal_and_total(self._by_output(effective))
        return xp.mean(xp.sum(signal**2 / total - 1, axis=(-2, -1)), axis=-1)

    def gradient(self, effective: Array) -> Array:
        xp, effective = namespace(effective), self._by_output(effective)
        signal, total = _signal_and_total(effective)
        weight = signal / total
        own = xp.complex(weight * eye(int(effective.shape[-1]), weight))
        return self._by_output(own - scale_by(effective, weight**2)) / int(effective.shape[-3])

    def _by_output(self, matrix: Array) -> Array:
        return namespace(matrix).swap(matrix) if self.transposed else matrix


def _signal_and_total(effective: Array) -> tuple[Array, Array]:
    xp = namespace(effective)
    total = 1 + xp.sum(abs2(effective), axis=-1, keepdims=True)
    return xp.real(xp.diagonal(effective))[..., None], total


class LMMSERate(NamedTuple):
    """An LMMSE equaliser follows. With more inputs than streams, an SVD precoder precedes."""

    num_streams: int

    def value(self, effective: Array) -> Array:
        return band_rate(effective, self.num_streams)

    def gradient(self, effective: Array) -> Array:
        return band_pull(effective, self.num_streams)


class SVDRate(NamedTuple):
    r"""Digital stages at both ends take the strongest modes: :math:`\sum_s \ln(1 + \sigma_s^2)`."""

    num_streams: int

    def value(self, effective: Array) -> Array:
        xp, gains = namespace(effective), singular_beams(effective, self.num_streams).gains
        return xp.mean(xp.sum(xp.log1p(gains**2), axis=-1), axis=-1)

    def gradient(self, effective: Array) -> Array:
        u, gains, v = singular_beams(effective, self.num_streams)
        slopes = gains / (1 + gains**2) / int(effective.shape[-3])
        return scale_by(u, slopes[..., None, :]) @ adjoint(v)


class DualUplinkRate(NamedTuple):
    """A digital precoder precedes, and each output decides alone.

    By duality, its rate is that of an uplink with an LMMSE equaliser and the transposed channel.
    """

    amplitudes: Array = None  # of the dual uplink's users, over equal ones, [..., 1, user, 1]

    def value(self, effective: Array) -> Array:
        return band_rate(self._uplink(effective), int(effective.shape[-2]))

    def gradient(self, effective: Array) -> Array:
        pull = band_pull(self._uplink(effective), int(effective.shape[-2]))
        return self._weighted(namespace(pull).swap(pull))

    def _uplink(self, effective: Array) -> Array:
        return namespace(effective).swap(self._weighted(effective))

    def _weighted(self, rows: Array) -> Array:
        return rows if self.amplitudes is None else scale_by(rows, self.amplitudes)


class WMMSEScore(NamedTuple):
    """What WMMSE reaches for a downlink's users. The search follows the dual uplink's rate."""

    dual: DualUplinkRate
    fair: bool

    @classmethod
    def for_channel(cls, h: Array, fair: bool) -> "WMMSEScore":
        """With the users' powers that WMMSE takes on ``h``, which is over the noise's amplitude."""
        xp, (_, power) = namespace(h), digital.wmmse(h, fair)
        shares = xp.stop_gradient(xp.mean(power, axis=-2, keepdims=True))
        return cls(DualUplinkRate(safe_sqrt(shares * int(h.shape[-2]))[..., None]), fair)

    def value(self, effective: Array) -> Array:
        # WMMSE shares out the power itself, so the equal shares are undone.
        at_full_power = effective * int(effective.shape[-2]) ** 0.5
        return namespace(effective).mean(digital.wmmse_score(at_full_power, self.fair), axis=-1)

    def gradient(self, effective: Array) -> Array:
        return self.dual.gradient(effective)
