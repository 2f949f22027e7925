"""A hybrid array's analog stages: a phase shifter from every RF chain to every antenna.

The phases first approximate some beams, and then climb the link's own objective. A stage is a
matrix of unit-modulus entries, ``[batch, 1, antenna, chain]``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import (
    abs2,
    adjoint,
    eye,
    generic,
    phasor,
    safe_sqrt,
    scale_by,
    unit_phase,
)
from sionna_milac.beamforming.objectives import Objective
from sionna_milac.channels.response import Response

_ROUNDS = 30
_STEPS, _MOMENTUM = 50, 0.7
_FIRST_STEP, _LAST_STEP = 0.15, 0.002  # RMS, in radians


class Shifters(NamedTuple):
    """The hardware of one end, and how its RF chains are used."""

    chains: int
    bits: int | None
    streams: int | None = None  # if they go straight to the chains, with no digital stage
    loading: float = 0.0  # of the Gram matrix, so that a digital stage amplifies less distortion

    def approximating(
        self, target: Array, start: Array | None = None, rounds: int | None = None
    ) -> Array:
        """The stage that minimises ``|target - analog @ digital|``.

        This is the alternating minimisation of Yu, Shen, Zhang and Letaief (IEEE JSTSP, 2016), with
        least squares for the digital stage. Their analog step searches a manifold; here each RF
        chain's phases are solved exactly in turn, which also holds for a finite resolution.
        """
        xp = namespace(target)
        if start is None:
            start = self.settable(_twin_phasors(target, self.chains))
        if self.streams is not None:
            return start

        def improve(_: Array, analog: Array) -> Array:
            digital = xp.solve(_gram(analog, self.loading), adjoint(analog) @ target)
            error = target - analog @ digital
            columns = []
            for chain in range(self.chains):
                row = digital[..., chain : chain + 1, :]
                error = error + analog[..., chain : chain + 1] * row
                columns.append(self.settable(error @ adjoint(row)))
                error = error - columns[-1] * row
            return xp.concatenate(columns, -1)

        return xp.repeat(rounds or _ROUNDS, improve, start)

    def settable(self, x: Array) -> Array:
        """The nearest phases that the shifters can take."""
        if self.bits is None:
            return unit_phase(x)
        xp, step = namespace(x), 2 * math.pi / 2**self.bits
        return phasor(step * xp.round(xp.arctan2(xp.imag(x), xp.real(x)) / step))

    def mixer(self, analog: Array) -> Array:
        """``m`` for which ``analog @ m`` are this end's beams.

        Before a digital stage it makes them orthonormal. Without one, it feeds each stream to its
        one or two RF chains, at unit power.
        """
        xp = namespace(analog)
        if self.streams is None:
            lower = xp.cholesky(_gram(analog, self.loading))
            return adjoint(xp.solve(lower, eye(self.chains, lower) + 0 * lower))
        wiring = xp.table(_wiring, self.chains, self.streams, like=analog)
        power = xp.sum(abs2(analog @ wiring), axis=-2, keepdims=True)
        return scale_by(wiring, 1 / xp.sqrt(power + 1e-100))

    def phase_gradient(self, analog: Array, mixer: Array, by_beams: Array) -> Array:
        """The gradient by each phase, up to a factor of 2, from that by the conjugate beams."""
        xp, beams = namespace(analog), analog @ mixer
        if self.streams is None:
            normalised_away = beams @ (adjoint(beams) @ by_beams)
        else:
            along = xp.sum(xp.real(xp.conj(beams) * by_beams), axis=-2, keepdims=True)
            normalised_away = scale_by(beams, along)
        return xp.imag((by_beams - normalised_away) @ adjoint(mixer) * xp.conj(analog))


class PhaseProblem(NamedTuple):
    """A transmitter's shifters, and a receiver's unless its antennas are separate users."""

    ends: Sequence[Shifters]
    channel: Response
    amplitude: Array  # brings the channel between the beams to what the objective takes
    objective: Objective

    def score(self, stages: Sequence[Array]) -> Array:
        v, u, _ = self._beams(stages)
        effective = self.channel.between(adjoint(u), v)
        return self.objective.score(scale_by(effective, self.amplitude))[..., None, None, None]

    def gradients(self, stages: Sequence[Array]) -> list[Array]:
        v, u, mixers = self._beams(stages)
        effective, pull_back = self.channel.linearised(u, v)
        by_effective = self.objective.gradient(scale_by(effective, self.amplitude))
        by_u, by_v = pull_back(scale_by(by_effective, self.amplitude))
        parts = zip(self.ends, stages, mixers, (by_v, by_u), strict=False)
        return [end.phase_gradient(*rest) for end, *rest in parts]

    def best_of(self, first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        # The margin keeps an exact solution, which only rounding would move.
        xp, better = namespace(first[0]), self.score(second) > self.score(first) + 1e-9
        return [xp.where(better, new, old) for old, new in zip(first, second, strict=True)]

    def _beams(self, stages: Sequence[Array]) -> tuple[Array, Array, list[Array]]:
        mixers = [end.mixer(analog) for end, analog in zip(self.ends, stages, strict=True)]
        v, *others = (analog @ mixer for analog, mixer in zip(stages, mixers, strict=True))
        users = eye(self.channel.shape[1], v) + namespace(v).zeros_like(v[..., :1, :1])
        return v, others[0] if others else users, mixers


def climb_phases(problem: PhaseProblem, start: Sequence[Array]) -> list[Array]:
    """Normalised gradient ascent with momentum. The result is never worse than ``start``.

    With a finite resolution, continuous phases follow the gradient at the rounded ones.
    """
    xp, count = namespace(start[0]), len(start)
    is_rounded = problem.ends[0].bits is not None

    def settable(free: Sequence[Array]) -> list[Array]:
        return [end.settable(x) for end, x in zip(problem.ends, free, strict=True)]

    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        free, momenta, best = state[:count], state[count : 2 * count], state[2 * count :]
        done = xp.asarray(index, "float64", free[0]) / (_STEPS - 1)
        length = _LAST_STEP + (_FIRST_STEP - _LAST_STEP) * (1 - done) ** 2
        moved, new_momenta = [], []
        for phases, momentum, slope in zip(
            free, momenta, problem.gradients(settable(free)), strict=True
        ):
            rms = xp.sqrt(xp.mean(slope**2, axis=(-2, -1), keepdims=True)) + 1e-100
            new_momenta.append(_MOMENTUM * momentum + slope / rms)
            moved.append(phases * phasor(length * new_momenta[-1]))
        # Rounded phases do not settle, so every step is a candidate.
        kept = problem.best_of(best, settable(moved)) if is_rounded else best
        return *moved, *new_momenta, *kept

    at_rest = [xp.zeros_like(xp.real(analog)) for analog in start]
    state = xp.repeat(_STEPS, step, (*start, *at_rest, *start))
    return problem.best_of(state[2 * count :], settable(state[:count]))


def _twin_phasors(target: Array, chains: int) -> Array:
    """Two phasors sum to any entry exactly, so beams take two RF chains while these last."""
    xp = namespace(target)
    antennas, beams = (int(size) for size in target.shape[-2:])
    paired = min(chains - beams, beams)
    size = abs2(target[..., :paired])
    share = size / (xp.max(size, axis=-2, keepdims=True) + 1e-300)
    opening = xp.complex(safe_sqrt(share), safe_sqrt(1 - share))
    phase = unit_phase(target)
    spare = generic(antennas, chains, 6, target)[:, beams + paired :] + 0 * target[..., :1]
    twins = [phase[..., :paired] * turn for turn in (opening, xp.conj(opening))]
    return xp.concatenate([*twins, phase[..., paired:], spare], -1)


def _wiring(chains: int, streams: int) -> np.ndarray:
    """Which stream each RF chain carries, in the order of :func:`_twin_phasors`."""
    identity = np.eye(streams, dtype=complex)
    return np.concatenate([identity[: chains - streams], identity])


def _gram(analog: Array, loading: float) -> Array:
    # Coarse phase shifters can make two RF chains identical.
    antennas, chains = (int(size) for size in analog.shape[-2:])
    return adjoint(analog) @ analog + (1e-11 + loading) * antennas * eye(chains, analog)
