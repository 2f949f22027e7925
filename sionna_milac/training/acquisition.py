"""From a method's result to each end's CSI, and the sounding of the precoded channel."""

from typing import Any, NamedTuple

import numpy as np

from sionna_milac.backend.helpers import abs2, adjoint, orthonormalize
from sionna_milac.beamforming.beams import singular_beams
from sionna_milac.beamforming.front_ends import Setting, spread_basis
from sionna_milac.beamforming.stages import Stages
from sionna_milac.channels.factored import Factored
from sionna_milac.channels.response import Dense, Response
from sionna_milac.training.ping_pong import dominant_subspace
from sionna_milac.training.probe import Probe, Samples, orthogonal_sequences, qpsk_block
from sionna_milac.training.settings import Method

# Phases of the listening beams, over a quarter turn, with which ADCs resolve a stream's phase.
_DITHER_PHASES = 8


class Acquired(NamedTuple):
    channel: Response  # what the transmitter is designed for
    rx_beams: np.ndarray | None  # the receiver's own, or None if it knows that channel too


def acquire(method: Method, probe: Probe) -> Acquired:
    found = method.learn(probe)
    sizes = probe.num_rx_ant, probe.num_tx_ant
    if not isinstance(found, tuple | list):
        return Acquired(Dense(_checked(found, probe, sizes, method)), None)
    if len(found) != 2 or None in probe.layout.panels.values():
        raise ValueError(
            f"{method.title} must return an estimate of h or, on a link without users, a pair: the "
            "transmitter's estimate of g @ h, and the receiver's of h @ f."
        )
    at_tx = _checked(found[0], probe, (None, sizes[1]), method)
    at_rx = _checked(found[1], probe, (sizes[0], None), method)
    # The transmitter does not know the receiver's beams, so beams of constant modulus stand in.
    unknown = spread_basis(sizes[0], 0, is_qpsk=False)[0, 0, :, : at_tx.shape[-2]]
    return Acquired(Factored(unknown, at_tx), _listening_subspace(probe, at_rx))


def sound(probe: Probe, acquired: Acquired, stages: Stages, amplitude: float) -> np.ndarray:
    """The receiver's estimate of ``H F``, from all the pilots left. All streams are sent at once.

    Args:
        amplitude: The convention's factor in ``stages``, which the probe has in its noise already.
    """
    digital, analog = stages.digital_precoder, stages.analog_precoder
    if digital is None:
        analog = analog / amplitude
    else:
        digital = digital[:, :, None] / amplitude
    analog = None if analog is None else analog[:, :, None]
    sent = Setting(probe.num_streams, digital, analog, analog)

    subspace = acquired.rx_beams
    if subspace is None:
        subspace = _listening_subspace(probe, acquired.channel.between(None, stages.f))
    if not probe.layout.ends["rx"].is_analog:
        return _at_every_antenna(probe, sent, subspace)
    coordinates, noise = _within(probe, sent, subspace)
    if acquired.rx_beams is not None and probe.num_subcarriers == 1:
        # After ping-pong each stream arrives mostly on one beam, so small entries are mostly noise.
        coordinates = coordinates * abs2(coordinates) / (abs2(coordinates) + 4 * noise)
    return np.asarray(subspace @ coordinates)


def _at_every_antenna(probe: Probe, sent: Setting, subspace: np.ndarray) -> np.ndarray:
    """A digital array keeps what lies outside its subspace as far as it stands above the noise."""
    is_qpsk = sent.digital is None
    sequences = orthogonal_sequences(sent.count, _blocks(probe, sent), 0, is_qpsk)
    arriving, noise = probe.exchange("tx", sent, None, sequences=sequences)
    outside = arriving - subspace @ (adjoint(subspace) @ arriving)
    noise_outside = noise.mean(-2, keepdims=True) * (1 - subspace.shape[-1] / subspace.shape[-2])
    power = abs2(outside).mean((1, 2, 3), keepdims=True) + 1e-300
    return np.asarray(arriving - outside * np.minimum(1.2 * noise_outside / power, 1))


def _within(probe: Probe, sent: Setting, subspace: np.ndarray) -> Samples:
    """What an analog receiver hears on the beams of its subspace.

    Coarse ADCs show only the quadrant of a strong stream, so it rotates the phase of its beams from
    one part of the pilots to the next.
    """
    listener, blocks = probe.layout.ends["rx"], _blocks(probe, sent)
    parts = min(blocks, _DITHER_PHASES) if listener.bits else 1
    listening = None
    correlation = gram = noise_of_mean = np.zeros(())
    for part in range(parts):
        repeats = len(range(part, blocks, parts))
        listening = listener.tuned(subspace.conj() * np.exp(0.5j * np.pi * part / parts), listening)
        sequences = orthogonal_sequences(sent.count, repeats, part, is_qpsk=sent.digital is None)
        samples, noise = probe.exchange("tx", sent, listening, sequences=sequences)
        noise_of_mean = noise_of_mean + noise[..., : samples.shape[-2], :] * (repeats / blocks) ** 2
        # Least squares, since real hardware forms the beams only nearly.
        seen = listening.beams.swapaxes(-1, -2) @ subspace
        correlation = correlation + repeats * adjoint(seen) @ samples
        gram = gram + repeats * adjoint(seen) @ seen
    loading = 1e-9 * np.eye(subspace.shape[-1])
    return Samples(np.linalg.solve(gram + loading, correlation), noise_of_mean)


def _blocks(probe: Probe, sent: Setting) -> int:
    """Of orthogonal sequences. Without a digital stage, they must be QPSK to pass the DACs."""
    return probe.pilots_left // (qpsk_block(sent.count) if sent.digital is None else sent.count)


def _listening_subspace(probe: Probe, arriving: np.ndarray) -> np.ndarray:
    """Orthonormal beams for what arrives. An analog end has one set for the band."""
    listener = probe.layout.ends["rx"]
    count = min(arriving.shape[-1], listener.chains)
    if not listener.is_analog or arriving.shape[1] == 1:
        is_whole = count == arriving.shape[-1]
        return orthonormalize(arriving) if is_whole else singular_beams(arriving, count).u
    wide = arriving.swapaxes(1, 2).reshape(len(arriving), 1, arriving.shape[2], -1)
    start = singular_beams(wide, min(listener.chains, wide.shape[-1])).u
    return dominant_subspace(arriving, start, for_the_band=True)


def _checked(
    matrix: Any, probe: Probe, sizes: tuple[int | None, int | None], method: Method
) -> np.ndarray:
    """With both leading axes. A size of ``None`` counts beams."""
    try:
        found = np.asarray(matrix, complex)
    except (TypeError, ValueError):
        found = np.zeros(())
    given, found = found.shape, found[:, None] if found.ndim == 3 else found
    beams = range(probe.num_streams, min(probe.num_rx_ant, probe.num_tx_ant) + 1)
    fits = (
        found.ndim == 4
        and found.shape[:2] in ((probe.batch_size, 1), (probe.batch_size, probe.num_subcarriers))
        and all(
            n == size if size else n in beams
            for n, size in zip(found.shape[2:], sizes, strict=True)
        )
    )
    if not fits:
        wanted = ", ".join(str(size or "beams") for size in sizes)
        raise ValueError(
            f"{method.title} must return [{probe.batch_size}, {probe.num_subcarriers}, {wanted}], "
            f"with at least a beam for each stream, got a {type(matrix).__name__} of shape {given}."
        )
    if not np.isfinite(found).all():
        raise ValueError(f"{method.title} returned NaN or infinite entries.")
    return found
