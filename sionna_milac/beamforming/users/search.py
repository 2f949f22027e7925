"""Iterate until each channel's objective has settled, and keep the best that it met."""

from collections.abc import Callable
from typing import NamedTuple

from sionna_milac.backend import Array, namespace

STEPS = 80
_SETTLED = 1e-8  # a relative change of the objective, in each of two steps in a row


class Best(NamedTuple):
    score: Array  # [..., 1]
    f: Array  # [..., 1, antenna, user]
    power: Array  # [..., 1, user]

    def or_better(self, other: "Best", allowed: Array = True) -> "Best":
        xp, wins = namespace(self.f), (other.score > self.score) & allowed
        return Best(
            xp.where(wins, other.score, self.score),
            xp.where(wins[..., None, None], other.f, self.f),
            xp.where(wins[..., None], other.power, self.power),
        )


def search(
    step: Callable[..., tuple[tuple[Array, ...], Best]],
    state: tuple[Array, ...],
    start: Best,
    steps: int,
) -> Best:
    """``step(*state)`` gives the next state and a candidate. No channel affects another."""
    xp = namespace(start.f)

    def advance(_: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        settled_steps, previous, *rest = carried
        if xp.is_concrete(settled_steps) and not xp.sum(xp.clip(2 - settled_steps, 0.0, None)):
            return carried
        state, found = step(*rest[3:])
        best = Best(*rest[:3]).or_better(found, settled_steps < 2)
        settled = (xp.abs(found.score - previous) <= _SETTLED * previous) | (settled_steps >= 2)
        return xp.where(settled, settled_steps + 1, 0.0), found.score, *best, *state

    zero = xp.zeros_like(start.score)
    return Best(*xp.repeat(steps, advance, (zero, zero, *start, *state))[2:5])
