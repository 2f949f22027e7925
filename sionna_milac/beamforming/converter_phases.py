"""Stream phases that suit a digital array with coarse converters.

Each antenna's converters see a sum of the streams. On a structured channel, such as a line of
sight, the phases decide whether that sum can be told apart after one bit, and so move the BER by
orders of magnitude. The phases that keep a MiLAC's components small have nothing to do with that.
"""

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, scale_by
from sionna_milac.beamforming.beams import Beams
from sionna_milac.beamforming.conditioning import phase_candidates, phase_rotated
from sionna_milac.signals import converters, qam

_CANDIDATES, _PROBES = 16, 64
# Each margin counts as its chance of an error in noise of this deviation, in half spacings.
_DEVIATION = 0.3


def with_converter_phases(
    beams: Beams, bits_per_symbol: int, dac_bits: int | None, adc_bits: int | None
) -> Beams:
    """``(U D, V D)`` for the phases D that leave probe symbols the widest margins."""
    xp, num_streams = namespace(beams.v), int(beams.v.shape[-1])
    u, gains, v = (xp.stop_gradient(part) for part in beams)
    u, v = (xp.asarray(end, "complex64") for end in (u, v))
    gains = xp.asarray(gains / (gains[..., :1] + 1e-300), "float32")[..., None, :]
    candidates = phase_candidates(num_streams, beams.v)[:_CANDIDATES]
    probes = xp.table(_probes, bits_per_symbol, num_streams, like=v)

    def risk_of(phases: Array) -> Array:
        sent = probes * xp.asarray(phases, "complex64")
        if dac_bits:
            sent = converters.dac(sent @ xp.swap(v), dac_bits, (-2,)) @ xp.conj(v)
        # Noise smooths the ADCs at a low SNR and not at a high one, so both cases count.
        risk = _risk(sent, probes, bits_per_symbol)
        if adc_bits:
            heard = converters.adc(scale_by(sent, gains) @ xp.swap(u), adc_bits, (-2,))
            risk = risk + _risk(heard @ xp.conj(u), probes, bits_per_symbol)
        return risk

    risks = xp.stack([risk_of(candidates[index]) for index in range(_CANDIDATES)], -1)
    return phase_rotated(beams, xp.take(candidates, xp.argmin(risks, axis=-1)[..., None], 0))


def _risk(z: Array, probes: Array, bits_per_symbol: int) -> Array:
    """The mean chance that a sample crosses a decision boundary, once its gain is corrected."""
    xp, half = namespace(z), qam.half_spacing(bits_per_symbol // 2)
    gain = xp.sum(z * xp.conj(probes), axis=-2, keepdims=True)
    weight = xp.sum(abs2(probes), axis=-2, keepdims=True) / (abs2(gain) + 1e-20)
    error = (z * scale_by(xp.conj(gain), weight) - probes) * (1 / half)
    outermost = (2 ** (bits_per_symbol // 2) - 2) * half
    chance = 0.0
    for part in (xp.real, xp.imag):
        outwards = part(error) * xp.sign(part(probes))
        # An outermost point has no boundary on its outer side.
        towards = xp.where(xp.abs(part(probes)) > outermost, -outwards, xp.abs(outwards))
        chance = chance + _tail((1 - towards) / _DEVIATION)
    return xp.mean(chance, axis=(-2, -1))


def _tail(x: Array) -> Array:
    """The Gaussian tail as a logistic curve, which is close enough to rank by and far quicker."""
    xp = namespace(x)
    return 1 / (1 + xp.exp(xp.clip(x * (1.6 + 0.07 * x * x), -60.0, 60.0)))


def _probes(bits_per_symbol: int, num_streams: int) -> np.ndarray:
    """Symbol vectors that hold every combination of as many leading streams as will fit.

    The first stream keeps to one quadrant, since a quarter turn of all changes nothing.
    """
    points = qam.constellation(bits_per_symbol)
    choice = np.random.RandomState(0).randint(len(points), size=(_PROBES, num_streams))
    quadrant = np.flatnonzero((points.real > 0) & (points.imag > 0))
    choice[:, 0] = quadrant[np.arange(_PROBES) % len(quadrant)]
    period = len(quadrant)
    for stream in range(1, num_streams):
        if period * len(points) <= _PROBES:
            choice[:, stream] = np.arange(_PROBES) // period % len(points)
        period *= len(points)
    return points[choice].astype(np.complex64)
