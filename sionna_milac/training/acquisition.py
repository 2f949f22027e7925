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
from sionna_milac.training.probe import Probe, orthogonal_sequences, qpsk_block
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
    """The receiver's estimate of ``H F`` within its subspace, from all the pilots left.

    All streams carry QPSK at once. Coarse ADCs show only the quadrant of a strong stream, so an
    analog receiver rotates the phase of its beams from one part of the pilots to the next.
    """
    listener, streams = probe.layout.ends["rx"], probe.num_streams
    digital, analog = (
        None if stage is None else stage[:, :, None]
        for stage in (stages.digital_precoder, stages.analog_precoder)
    )
    sent = Setting(streams, digital, analog, analog)
    subspace = acquired.rx_beams
    if subspace is None:
        subspace = _listening_subspace(probe, acquired.channel.between(None, stages.f))

    is_qpsk = digital is None
    blocks = probe.pilots_left // (qpsk_block(streams) if is_qpsk else streams)
    parts = min(blocks, _DITHER_PHASES) if listener.bits and listener.is_analog else 1
    listening, correlation, gram, noise_of_mean = None, 0.0, 0.0, 0.0
    for part in range(parts):
        repeats = len(range(part, blocks, parts))
        listening = listener.tuned(subspace.conj() * np.exp(0.5j * np.pi * part / parts), listening)
        sequences = orthogonal_sequences(streams, repeats, part, is_qpsk)
        samples, noise = probe.exchange("tx", sent, listening, sequences=sequences)
        noise_of_mean = noise_of_mean + noise[..., : samples.shape[-2], :] * (repeats / blocks) ** 2
        seen = listening.beams.swapaxes(-1, -2) @ subspace
        correlation = correlation + repeats * adjoint(seen) @ samples
        gram = gram + repeats * adjoint(seen) @ seen
    loading = 1e-9 * np.eye(subspace.shape[-1])
    coordinates = np.linalg.solve(gram + loading, correlation)
    if acquired.rx_beams is not None and probe.num_subcarriers == 1:
        # After ping-pong each stream arrives mostly on one beam, so small entries are mostly noise.
        power = abs2(coordinates)
        coordinates = coordinates * power / (power + 4 * noise_of_mean)
    return np.asarray(subspace @ coordinates / amplitude)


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
