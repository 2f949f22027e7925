"""The only way in which a training method meets the channel."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sionna_milac.backend import numpy_ops
from sionna_milac.backend.helpers import adjoint
from sionna_milac.beamforming.front_ends import FrontEnd, Setting
from sionna_milac.channels.arrays import Panel
from sionna_milac.channels.response import Dense, Response
from sionna_milac.signals import converters
from sionna_milac.support.checks import checked_count

OTHER = {"tx": "rx", "rx": "tx"}
_AGC_SAMPLES = 16
_MOST_BASES, _MOST_ENTRIES = 16, 1024


class Layout(NamedTuple):
    """What both ends know of the link before any pilot is sent."""

    ends: dict[str, FrontEnd]  # by side
    panels: dict[str, Panel | None]  # each array's shape; None for users
    num_streams: int
    in_use: np.ndarray  # which subcarriers
    pilots_from: str  # the side that sends a sweep

    @property
    def is_quantized(self) -> bool:
        return any(end.bits for end in self.ends.values())

    @property
    def num_bases(self) -> int:
        """Bases of each codebook in use. Taking them in turn averages distortion and errors out."""
        ends = self.ends.values()
        is_exact = all(end.is_exact for end in ends)
        if is_exact and not self.is_quantized:
            return 1
        # Real components take time to tune, and a large basis takes memory.
        most = _MOST_BASES if is_exact else _MOST_BASES // 2
        return min(max(_MOST_ENTRIES // max(end.num_ant for end in ends), 2), most)


class Samples(NamedTuple):
    values: np.ndarray  # [batch, subcarrier, listening beam, sent beam], an unbiased estimate
    noise: np.ndarray  # the variance of their error, [batch, 1, 1 or listening beam, 1]


class Probe:
    """Sends pilots over a batch of channels, and counts them.

    Attributes:
        num_tx_ant, num_rx_ant, num_streams: The link's sizes.
        tx_chains, rx_chains: RF chains of each end.
        batch_size, num_subcarriers: The leading axes of what :meth:`measure` returns.
        no: The thermal noise power at an antenna over the pilots' power, ``[batch, 1, 1, 1]``.
        pilots_left: What remains of the budget.
    """

    def __init__(
        self,
        layout: Layout,
        channel: Response,
        no: np.ndarray,
        pilots: int,
        random: Callable[[int], np.random.Generator],
    ) -> None:
        """``random`` gives the noise of each exchange, by its number."""
        self.layout, self.no, self.pilots_left, self.retunings = layout, no, pilots, 0
        tx, rx = layout.ends["tx"], layout.ends["rx"]
        self.num_tx_ant, self.num_rx_ant = tx.num_ant, rx.num_ant
        self.tx_chains, self.rx_chains, self.num_streams = tx.chains, rx.chains, layout.num_streams
        self.batch_size, self.num_subcarriers = len(no), int(layout.in_use.sum())
        if isinstance(channel, Dense):
            # Single precision is twice as quick, and leaves an error of -140 dB.
            channel = Dense(channel.h.astype(np.complex64))
        self._propagate, self._random, self._exchanges = partial(_propagated, channel), random, 0

    def measure(
        self, g: np.ndarray, f: np.ndarray, *, reverse: bool = False, repeats: int = 1
    ) -> np.ndarray:
        """A noisy measurement of ``g @ h @ f``, ``[batch, subcarrier, rows of g, columns of f]``.

        The transmitter sends each column of ``f``, and the receiver listens on the rows of ``g``,
        with one for each RF chain at a time. So it takes ``repeats * columns * ceil(rows /
        rx_chains)`` pilots. Each end forms the beams as well as its hardware can.

        Args:
            g: ``[rows, num_rx_ant]``, after an axis for the batch if the channels' beams differ.
                A digital array may have one for the subcarriers too. Rows have unit norm, and an
                analog end needs them orthogonal within each group of one for each RF chain.
            f: ``[num_tx_ant, columns]``, likewise.
            reverse: The receiver sends the rows, and the transmitter listens on the columns.
            repeats: Of each pilot. The result is their mean.
        """
        repeats = checked_count(repeats, "repeats")
        beams = {"tx": self._checked(f, "tx"), "rx": self._checked(g, "rx")}
        sender = "rx" if reverse else "tx"
        own, other = self.layout.ends[sender], self.layout.ends[OTHER[sender]]
        count, listened = beams[sender].shape[-1], beams[OTHER[sender]].shape[-1]
        self._check_budget(repeats * count * _groups(other, listened))
        listening, step = other.tuned(beams[OTHER[sender]]), own.chains if own.is_analog else count
        parts = [
            self.exchange(sender, own.tuned(beams[sender][..., k : k + step]), listening, repeats)
            for k in range(0, count, step)
        ]
        values = np.concatenate([part.values for part in parts], -1)
        return values.swapaxes(-1, -2) if reverse else values

    def exchange(
        self,
        sender: str,
        sent: Setting,
        listening: Setting | None,
        repeats: int = 1,
        sequences: np.ndarray | None = None,
    ) -> Samples:
        """Send each beam of ``sent`` to each group of ``listening``.

        Args:
            sequences: Orthogonal rows, with which all the beams are sent at once, in place of
                ``repeats``. Their columns have unit norm.
        """
        own, other = self.layout.ends[sender], self.layout.ends[OTHER[sender]]
        random = self._random(self._exchanges)
        self._exchanges += 1
        # An AGC needs samples to settle. With fewer, all the chains share one for the exchange.
        has_own_agc = (
            sequences is not None or sent.count * repeats * self.num_subcarriers >= _AGC_SAMPLES
        )
        agc_axes = (1, 3) if has_own_agc else (1, 2, 3)
        if sequences is None and sent.digital is not None and self.layout.is_quantized:
            # Gaussian-like mixtures turn the converters' distortion into noise.
            sequences = orthogonal_sequences(sent.count, repeats, self._exchanges, is_qpsk=False)
        length = sent.count * repeats if sequences is None else sequences.shape[-1]
        groups = 1 if listening is None else _groups(other, listening.count)
        self._check_budget(length * groups)
        self.pilots_left -= length * groups
        if own.is_analog or other.is_analog:
            self.retunings += groups * _groups(own, sent.count)

        if not self.layout.is_quantized:
            # Without converters the mean of the repeats is one sample with less noise.
            no = self.no * sent.count / length
            heard = self._heard(sender, sent.through(sent.built), listening)
            noisy = self._noisy(other, listening, heard, no, random)
            return Samples(_combined(listening, noisy.astype(complex)), no)

        symbols = self._scrambling(length)
        heard, gain, distortion = self._sent_through_dacs(
            sender, sent, listening, symbols, sequences
        )
        noisy = self._noisy(other, listening, heard, self.no, random)
        converted, noise = self._through_adcs(other, noisy, agc_axes)
        noise = noise + distortion * np.maximum(numpy_ops.mean_power(noisy, agc_axes) - self.no, 0)
        if listening is not None and listening.digital is not None:
            noise = noise.mean(-2, keepdims=True)
        values = converted * symbols.conj().astype(converted.dtype)
        if sequences is None:
            values = values.reshape(*values.shape[:-1], repeats, sent.count).mean(-2)
        else:
            values = values @ (adjoint(sequences) * sent.count / length).astype(values.dtype)
        return Samples(_combined(listening, values / gain), noise / gain**2 * sent.count / length)

    def _scrambling(self, length: int) -> np.ndarray:
        """QPSK on each subcarrier of each pilot, so that its time samples are like data."""
        choice = np.random.RandomState(self._exchanges).randint(
            4, size=(self.num_subcarriers, length)
        )
        return np.asarray(1j**choice)[None, :, None]

    def _sent_through_dacs(
        self,
        sender: str,
        sent: Setting,
        listening: Setting | None,
        symbols: np.ndarray,
        sequences: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The noiseless samples, the DACs' Bussgang gain, and the share that is distortion."""
        bits, qpsk = self.layout.ends[sender].bits, complex(np.exp(0.25j * np.pi))

        def converted(wanted: np.ndarray) -> np.ndarray:
            dac = partial(converters.dac, bits=bits or 0, axes=(1, 2))
            samples = qpsk * wanted.swapaxes(-1, -2)
            found = converters.on_the_band(dac, bits, samples, self.layout.in_use)
            return np.asarray(found.swapaxes(-1, -2) / qpsk)

        if sequences is None:
            # One RF chain is on at a time, so each pilot is a beam times one waveform.
            wanted, signal = symbols, converted(symbols)
            each = self._heard(sender, sent.through(sent.built), listening).astype(np.complex64)
            heard = np.tile(each, symbols.shape[-1] // sent.count) * signal.astype(np.complex64)
        else:
            digital = np.eye(sent.count) if sent.digital is None else sent.digital[:, :, 0]
            wanted = (digital[..., : sent.count] @ sequences * symbols).astype(np.complex64)
            signal = converted(wanted)
            if sent.built is not None:
                analog = sent.built[:, :, 0, :, : wanted.shape[-2]]
                wanted, signal = analog @ wanted, analog @ signal
            signal = signal * np.sqrt(_power(wanted) / _power(signal)).astype(np.float32)
            heard = self._heard(sender, signal, listening).astype(np.complex64)
        gain = np.mean((signal * wanted.conj()).real, (1, 2, 3), keepdims=True) / _power(wanted)
        distortion = np.maximum(1 - gain**2 * _power(wanted) / _power(signal), 0)
        return heard, np.maximum(gain, 0.1), distortion

    def _heard(self, sender: str, radiated: np.ndarray, listening: Setting | None) -> np.ndarray:
        """At the listener's RF chains, ``[batch, subcarrier, group * chain, pilot]``."""
        arriving = self._propagate(
            sender, _for_each(radiated.astype(np.complex64), self.batch_size)
        )
        return arriving if listening is None else listening.at_the_chains(arriving)

    def _noisy(
        self,
        listener: FrontEnd,
        listening: Setting | None,
        heard: np.ndarray,
        no: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        shape = self.batch_size, self.num_subcarriers, *heard.shape[-2:]
        noise = random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
        if not listener.is_passive:
            assert listening is not None and listening.built is not None
            rows = listening.built.swapaxes(-1, -2)
            root = np.linalg.cholesky(rows @ adjoint(rows) + 1e-9 * np.eye(listener.chains))
            by_group = noise.reshape(*shape[:2], -1, listener.chains, shape[-1])
            noise = (root @ by_group).reshape(shape)
        return np.asarray(heard + noise * np.sqrt(no / 2).astype(heard.real.dtype))

    def _through_adcs(
        self, listener: FrontEnd, noisy: np.ndarray, agc_axes: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over their Bussgang gain, and the power of the noise and their distortion."""
        bits, in_use = listener.bits, self.layout.in_use
        adc, ratio = (
            partial(converters.adc, bits=bits or 0, axes=agc_axes),
            converters.distortion_ratio(bits),
        )
        converted = converters.on_the_band(adc, bits, noisy, in_use) * (1 + ratio)
        return converted, self.no + ratio * in_use.mean() * numpy_ops.mean_power(noisy, agc_axes)

    def _check_budget(self, pilots: int) -> None:
        if pilots > self.pilots_left:
            raise ValueError(
                f"This measurement takes {pilots} pilots, but only {self.pilots_left} are left."
            )

    def _checked(self, matrix: np.ndarray, side: str) -> np.ndarray:
        """``f`` or ``g`` as a transmitter's beams, with both leading axes."""
        end, name = self.layout.ends[side], {"tx": "f", "rx": "g"}[side]
        beams = np.asarray(matrix, complex)
        given = beams.shape
        beams = beams[None] if beams.ndim == 2 else beams
        beams = beams[:, None] if beams.ndim == 3 else beams
        beams = beams.swapaxes(-1, -2) if side == "rx" and beams.ndim == 4 else beams
        subcarriers = (1,) if end.is_analog else (1, self.num_subcarriers)
        fits = beams.ndim == 4 and len(beams) in (1, self.batch_size) and beams.size > 0
        if not (fits and beams.shape[1] in subcarriers and beams.shape[2] == end.num_ant):
            raise ValueError(
                f"{name} has shape {given}. It needs {end.num_ant} antennas, and before its "
                f"matrices at most {self.batch_size} channels and {subcarriers[-1]} subcarrier(s)."
            )
        step = end.chains if end.is_analog else 1
        for group in np.split(beams, range(step, beams.shape[-1], step), -1):
            if not abs(adjoint(group) @ group - np.eye(group.shape[-1])).max() < 1e-4:
                raise ValueError(
                    f"The beams in {name} must have unit norm"
                    + f", and be orthogonal within each group of {step}" * (step > 1)
                    + "."
                )
        return beams


def orthogonal_sequences(count: int, repeats: int, seed: int, is_qpsk: bool) -> np.ndarray:
    """``repeats`` blocks of orthogonal rows with random phases, whose columns have unit norm.

    A block has ``count`` columns, or for QPSK the next power of two.
    """
    random = np.random.RandomState([count, seed])
    if is_qpsk:
        block = linalg.hadamard(qpsk_block(count))[:count]
        phases = random.randint(4, size=(count, repeats, 1)) / 4
    else:
        block, phases = linalg.dft(count), random.random_sample((count, repeats, 1))
    sequences = np.exp(2j * np.pi * phases) * block[:, None] / math.sqrt(count)
    return np.asarray(sequences.reshape(count, -1))


def qpsk_block(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _groups(end: FrontEnd, beams: int) -> int:
    return math.ceil(beams / end.chains) if end.is_analog else 1


def _propagated(channel: Response, sender: str, radiated: np.ndarray) -> np.ndarray:
    """The channel is reciprocal."""
    if sender == "tx":
        return np.asarray(channel.between(None, radiated))
    return np.asarray(channel.between(radiated.swapaxes(-1, -2), None).swapaxes(-1, -2))


def _for_each(x: np.ndarray, batch_size: int) -> np.ndarray:
    return np.broadcast_to(x, (batch_size, *x.shape[1:]))


def _power(x: np.ndarray) -> np.ndarray:
    return np.asarray(numpy_ops.mean_power(x, (1, 2, 3)).astype(float) + 1e-300)


def _combined(listening: Setting | None, values: np.ndarray) -> np.ndarray:
    """The RF chains' samples behind the listener's digital stage."""
    if listening is None:
        return values
    if listening.digital is not None:
        rows = listening.digital.swapaxes(-1, -2)
        by_group = rows @ values.reshape(*values.shape[:2], -1, rows.shape[-1], values.shape[-1])
        values = by_group.reshape(*values.shape[:2], -1, values.shape[-1])
    return values[..., : listening.count, :]
