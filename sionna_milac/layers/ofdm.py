"""A MiLAC in Sionna's OFDM chain, with the tensors of Sionna's own blocks."""

from dataclasses import asdict, replace
from typing import Any

from sionna_milac.backend import Array, no_autograph
from sionna_milac.backend.helpers import abs2, scale_by
from sionna_milac.beamforming.assembly import Design
from sionna_milac.beamforming.band import is_flat
from sionna_milac.beamforming.options import AMPLITUDE
from sionna_milac.beamforming.users.antennas import strongest_modes
from sionna_milac.layers import defaults
from sionna_milac.layers import noise as noises
from sionna_milac.layers.base import xp
from sionna_milac.layers.codebook import Codebook
from sionna_milac.layers.ofdm_base import Call, OFDMLayer
from sionna_milac.signals import converters, distortion
from sionna_milac.signals.distortion import Distortion

_UNKNOWN_PRECODING = (
    "h has more transmit antennas than the grid has streams, so the combiner keeps their strongest "
    "subspace. A precoder may send elsewhere, which costs several dB: pass its matrices as "
    "tx_precoding, or pass the precoded channel, such as an estimator's h_hat."
)
_WRONG_POWER = (
    "y does not have the power that h and no predict, so the returned noise holds the wrong amount "
    "of the DACs' distortion. Do not scale the precoder's output: give both layers total_power, "
    "which is num_streams for Sionna's convention. With ends='rx', h must be the channel from "
    "symbols of unit power, with the transmit power and any precoding in it."
)
_UNKNOWN_NOISE = (
    "One network cannot zero-force over a whole band, and without the noise power it may give up "
    "much of its gain in trying. Pass it, as in precoder(x, h, no)."
)


class OFDMMiLACPrecoder(OFDMLayer):
    """One MiLAC for the whole band, in place of Sionna's ``RZFPrecoder``.

    The network is tuned for the rate after an equaliser, over the used subcarriers and the symbols.
    The streams share ``total_power``, by default 1. Sionna's precoder gives each of them 1, which
    is ``total_power=num_streams``.

    With several receivers, or ``ends="tx"``, it is tuned for non-cooperating users: for their
    ``objective`` at ``no``, or without ``no`` for an SNR of 30 dB at the weakest.

    Args:
        resource_grid: Sionna's ``ResourceGrid``, for one transmitter.
        stream_management: Sionna's ``StreamManagement``, for one transmitter.
        return_effective_channel: Also return ``H F P^(1/2)``, times the DACs' gain.
        return_noise: Also return the noise plus the DACs' distortion at each receive antenna, for
            a digital receiver. Before a combiner, ask the combiner instead. ``"per_element"`` gives
            it for each resource element: for a ``no`` that varies, or a selective channel.
        per_subcarrier: Tune a network for each resource element. No circuit can do that: it is
            an upper bound. Before a channel estimator, it needs ``phases="continuous"``.
        dac_bits: Resolution of each RF chain's converters, which act on time samples.
        **options: Those of :class:`MiLACPrecoder`.

    Example:
        >>> import numpy as np
        >>> from sionna.phy import mimo, ofdm
        >>> grid = ofdm.ResourceGrid(2, 8, 30e3, num_streams_per_tx=1)
        >>> precoder = OFDMMiLACPrecoder(grid, mimo.StreamManagement(np.ones((1, 1)), 1))
        >>> x = precoder(np.ones((3, 1, 1, 2, 8)), np.ones((3, 1, 4, 1, 16, 2, 8)))
        >>> tuple(x.shape)
        (3, 1, 16, 2, 8)
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        return_effective_channel: bool = False,
        *,
        return_noise: bool | str = False,
        per_subcarrier: bool = False,
        dac_bits: int | None = None,
        **options: Any,
    ) -> None:
        returned = return_effective_channel, return_noise
        super().__init__(
            resource_grid, stream_management, *returned, per_subcarrier, dac_bits, options
        )

    def _design(self, h: Array, no: Array | None, num_rx: int, for_both: bool = False) -> Design:
        if self._options.ends != "tx":
            return super()._design(h, no, num_rx, for_both)
        band = self._grid.band(h)
        combiners = _user_combiners(band, num_rx, self._options.num_streams)
        if no is None and not self._per_subcarrier:
            flat = is_flat(band)
            if not (xp.is_concrete(flat) and xp.to_numpy(flat).all()):
                xp.warn(_UNKNOWN_NOISE)
        if no is not None:
            # A user in more noise is one with a weaker channel.
            no = xp.clip(no, 1e-250, None)
            h = scale_by(h, xp.sqrt(xp.mean(no, axis=-1, keepdims=True) / no)[..., None])
        d = super()._design(h if combiners is None else combiners @ h, no, num_rx, for_both)
        if combiners is None:
            return d
        g = d.g @ combiners
        return replace(d, g=g, stages=d.stages and replace(d.stages, analog_combiner=g))

    @no_autograph
    def call(
        self, x: Array, h: Array | Design, no: Array | None = None, design: Design | None = None
    ) -> Any:
        """Precode a resource grid, or its time samples.

        Args:
            x: ``[batch, 1, num_streams, num_ofdm_symbols, fft_size]``, or
                ``[batch, 1, num_streams, num_time_samples]``.
            h: ``[batch, num_rx, num_rx_ant, 1, num_tx_ant, num_ofdm_symbols, fft_size]``, with or
                without the nulled subcarriers; or a design.
            no: Noise power in any of Sionna's shapes, for water-filling, refinement, several users
                and ``return_noise``.
            design: To use on ``h``, in place of one that is made for it.

        Returns:
            ``x`` with ``num_tx_ant`` for ``num_streams``. If asked, the effective channel,
            ``[batch, num_rx, num_rx_ant, 1, num_streams, num_ofdm_symbols, used subcarriers]``,
            and the noise, ``[batch, num_rx, num_rx_ant]``. With ``"per_element"``, the noise
            also has the last two axes of the effective channel.
        """
        call = self._inputs(x, h, no, design)
        x = call.signal
        if call.digital is not None:
            x = self._apply(call.digital.digital_precoder, x, "x", "stream")
        x, dacs = self._converted(x, self._dac_bits, call)
        x = self._through_network(x, call)
        channel, noise = self._channel_of(call) if self._needs_channel else None, None
        if self._returns_noise:
            each_antenna = xp.zeros_like(xp.real(call.d.g[:, :1, :1, 0]))
            noise = self._as_returned(self._grid.used(call.no)) + each_antenna
        if dacs is not None:
            channel, spread = distortion.split_channel(channel, dacs)
        if self._needs_channel:
            channel = self._from_streams(channel, call)
        if dacs is not None and self._returns_noise:
            if self._stated_power is None:
                xp.warn(defaults.POWER_UNSTATED)
            per_element = self._noise_per_element
            noise = distortion.as_white_noise(channel, spread, noise, per_element, call.num_rx)
        return self._outputs(call, x, channel, noise)


def _user_combiners(band: Array, num_rx: int, num_streams: int) -> Array | None:
    """Where users have more antennas than streams, their dominant receive eigenmodes."""
    antennas, streams = int(band.shape[-2]) // num_rx, num_streams // num_rx
    if num_streams % num_rx or streams > antennas:
        raise ValueError(
            f"h has {num_rx} user(s) of {antennas} antenna(s), who cannot share {num_streams} "
            "streams: each takes as many as the others, and at most one for each antenna."
        )
    return None if streams == antennas else strongest_modes(band, num_rx, num_streams)


class OFDMMiLACCombiner(OFDMLayer):
    """The receiver's MiLAC. Sionna's estimators and detectors take its streams as antennas.

    By default it is the other end of an :class:`OFDMMiLACPrecoder` with the same options and ``h``.
    After any other transmitter, set ``ends="rx"``: it then takes several transmitters, and has one
    output for each of their streams, or ``num_streams``. With spare ``num_rf_chains``, a digital
    stage on each subcarrier follows the ADCs.

    Args:
        resource_grid: Sionna's ``ResourceGrid``.
        stream_management: Sionna's ``StreamManagement``, for one receiver. The grid says enough.
        return_effective_channel: Also return ``G H F P^(1/2)``, or ``G H`` with ``ends="rx"``,
            times the converters' gains.
        return_noise: Also return the noise plus the converters' distortion, to pass on as ``no``.
            ``"per_element"`` gives it for each resource element, for a ``no`` that varies.
        per_subcarrier: As for the precoder.
        adc_bits: Resolution of each RF chain's converters, which act on time samples.
        dac_bits: That of the transmitter, for the channel and the noise that are returned. With
            ``return_noise``, a digital filter on each subcarrier then makes their distortion
            white. With ``ends="rx"``, ``h`` must hold their gain, as a precoder's effective channel
            and an estimate do.
        tx_precoding: With ``ends="rx"``, the transmitters' fixed precoders: their ``PUSCHConfig``
            list, or ``[num_tx, num_tx_ant, num_streams_per_tx]``. The network is tuned to what they
            send. The effective channel stays that of their antennas.
        **options: Those of :class:`MiLACCombiner`. If each end has its own ``h``, estimate the
            effective channel from pilots, or set ``ends="rx"`` and pass the precoded channel.

    Example:
        >>> import numpy as np
        >>> from sionna.phy import ofdm
        >>> grid = ofdm.ResourceGrid(2, 8, 30e3, num_tx=2)
        >>> combiner = OFDMMiLACCombiner(grid, ends="rx", adc_bits=4, return_noise=True)
        >>> h = np.random.default_rng(0).normal(size=(3, 1, 16, 2, 1, 2, 8))
        >>> z, no_eff = combiner(h.sum((3, 4)), h, 0.1)
        >>> tuple(z.shape), tuple(no_eff.shape)
        ((3, 1, 2, 2, 8), (3, 1, 2))
    """

    _transmits = False
    _codebook: Codebook | None = None

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any = None,
        return_effective_channel: bool = False,
        *,
        return_noise: bool | str = False,
        per_subcarrier: bool = False,
        adc_bits: int | None = None,
        dac_bits: int | None = None,
        tx_precoding: Any = None,
        **options: Any,
    ) -> None:
        returned = return_effective_channel, return_noise
        super().__init__(
            resource_grid, stream_management, *returned, per_subcarrier, dac_bits, options
        )
        self._adc_bits = converters.checked_bits(adc_bits, "adc_bits")
        if tx_precoding is not None:
            if self._options.ends != "rx":
                raise ValueError("tx_precoding describes other transmitters: it needs ends='rx'.")
            self._codebook = Codebook.of(tx_precoding)

    def _arguments(self) -> dict[str, Any]:
        codebook = None if self._codebook is None else asdict(self._codebook)
        return {**super()._arguments(), "adc_bits": self._adc_bits, "tx_precoding": codebook}

    def _design(self, h: Array, no: Array | None, num_rx: int, for_both: bool = False) -> Design:
        columns, outputs = int(h.shape[-1]), self._options.num_streams
        if self._codebook is not None:
            h = self._codebook.applied_to(h)
        elif self._options.ends == "rx" and columns > max(outputs, self._grid.num_streams):
            xp.warn(_UNKNOWN_PRECODING)
        return super()._design(h, no, num_rx, for_both)

    @no_autograph
    def call(
        self, y: Array, h: Array | Design, no: Array | None = None, design: Design | None = None
    ) -> Any:
        """Combine a received resource grid, or its time samples.

        Args:
            y: ``[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]``, or
                ``[batch, 1, num_rx_ant, num_time_samples]``.
            h: ``[batch, 1, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]``, with or
                without the nulled subcarriers; or a design.
            no: Noise power in any of Sionna's shapes, where the precoder, real components or
                ``return_noise`` need it.
            design: To use on ``h``, in place of one that is made for it.

        Returns:
            ``y`` with ``num_streams`` for ``num_rx_ant``. If asked, the effective channel,
            ``[batch, 1, num_streams, num_tx, inputs, num_ofdm_symbols, used subcarriers]``,
            and the noise, ``[batch, 1, num_streams]``. With ``"per_element"``, the noise
            also has the last two axes of the effective channel.
        """
        call = self._inputs(y, h, no, design)
        heard = self._through_network(call.signal, call)
        z, adcs = self._converted(heard, self._adc_bits, call)
        channel = self._channel_of(call) if self._needs_channel else None
        noise = self._output_noise(call) if self._returns_noise else None
        if adcs is not None and self._returns_noise:
            adcs = self._with_noise(adcs, noise, heard, call.in_time)
            noise = adcs.power
        if adcs is not None and self._needs_channel:
            channel = scale_by(channel, adcs.gain[..., None])
        if call.digital is not None:
            z, channel, noise = self._combined(call.digital.digital_combiner, z, channel, noise)
        if self._dac_bits is not None and self._needs_channel:
            z, channel, noise = self._with_dacs(self._dac_bits, z, channel, noise, call)
        elif self._needs_channel:
            channel = self._from_streams(channel, call)
        return self._outputs(call, z, channel, noise)

    def _combined(
        self, combiner: Array, z: Array, channel: Array, noise: Array
    ) -> tuple[Array, Array, Array]:
        """The signal, the channel and the noise of the RF chains, behind a digital combiner."""
        in_use = self._grid.used(combiner)
        if noise is not None:
            noise = self._as_returned(xp.sum(abs2(in_use) * noise[..., None, :], axis=-1))
        channel = None if channel is None else in_use @ channel
        return self._apply(combiner, z, "y", "RF chain"), channel, noise

    def _with_noise(
        self, adcs: Distortion, noise: Array, heard: Array, in_time: bool
    ) -> Distortion:
        """The ADCs' distortion together with the noise that passes them."""
        if self._dac_bits is None or self._adc_bits is None:
            return Distortion(adcs.gain, adcs.gain**2 * noise + adcs.power)
        heard = self._tensor(heard, "complex128")
        samples = heard if in_time else converters.time_samples(heard, -2)
        axes = (1, 2) if adcs.gain.shape[1] == 1 else (2,)
        power = xp.mean(abs2(heard), axis=axes, keepdims=True) + 1e-300
        share = xp.mean(noise, axis=axes, keepdims=True) / power
        return distortion.noise_through_adcs(adcs, noise, samples, share, self._adc_bits, axes)

    def _with_dacs(
        self, bits: int, z: Array, channel: Array, noise: Array, call: Call
    ) -> tuple[Array, Array, Array]:
        """The signal, the channel and the noise, once the transmitter's DACs are counted."""
        grid = self._grid
        dacs = distortion.of_remote_dacs(bits, grid.fft_size, grid.effective_subcarriers, like=z)
        if self._is_alone(call.d):
            # This h is from the symbols, as a precoder returns it and an estimator finds it.
            dacs = Distortion(xp.ones_like(dacs.gain), dacs.power / dacs.gain**2)
        channel, spread = distortion.split_channel(channel, dacs)
        channel = self._from_streams(channel, call)
        if not self._returns_noise:
            return z, channel, None
        self._warn_of_power(z, channel, spread, noise, call)
        if call.in_time:
            per_element = self._noise_per_element
            return z, channel, distortion.as_white_noise(channel, spread, noise, per_element)
        whitener, noise = distortion.whitener(spread, noise)
        z = self._apply(grid.on_all_subcarriers(whitener), z, "y", "stream")
        return z, whitener @ channel, noise

    def _warn_of_power(
        self, z: Array, channel: Array, spread: Array, noise: Array, call: Call
    ) -> None:
        """Warn if the transmitter sent another power than the one that its distortion is for."""
        if xp.is_concrete(z):
            in_band = self._grid.used_spectrum if call.in_time else self._grid.carrying_data
            received = in_band(self._tensor(z, "complex128"))
            if distortion.has_other_power(received, channel, spread, noise):
                xp.warn(_WRONG_POWER)
        elif self._stated_power is None and not self._is_alone(call.d):
            xp.warn(defaults.POWER_UNSTATED)

    def _output_noise(self, call: Call) -> Array:
        """The antennas' noise through G, and the network's own at their mean temperature."""
        used = self._grid.used
        thermal = used(self._tensor(self._thermal_noise(call), "float64")[..., None])
        arriving = thermal if self._adds_all_noise else used(call.no)
        amplitude = AMPLITUDE[call.d.convention]
        return self._as_returned(
            noises.after_combiner(used(call.d.g), arriving, thermal, amplitude)
        )
