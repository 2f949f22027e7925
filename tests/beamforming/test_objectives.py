"""Each objective's gradient beside finite differences of its value."""

import numpy as np
import pytest
from reference import gaussian

from sionna_milac.beamforming import objectives
from sionna_milac.beamforming.phase_shifters import PhaseProblem, Shifters
from sionna_milac.channels.response import Dense

STEP = 1e-6


def slope(function, x, direction):
    return float(
        np.sum(function(x + STEP * direction) - function(x - STEP * direction)) / (2 * STEP)
    )


@pytest.mark.parametrize(
    ("objective", "shape", "per_nat"),
    [
        (objectives.SumRate(), (4, 3, 3), 1 / np.log(2)),
        (objectives.InPhaseMSE(), (4, 3, 3), 1),
        (objectives.InPhaseMSE(transposed=True), (4, 3, 3), 1),
        (objectives.SVDRate(2), (4, 4, 5), 1),
        # Over several subcarriers, these three lean towards the weakest ones.
        (objectives.LMMSERate(3), (1, 5, 3), 1 / np.log(2)),
        (objectives.LMMSERate(2), (1, 4, 4), 1 / np.log(2)),
        (objectives.DualUplinkRate(np.array([[0.5], [1.0], [1.3]])), (1, 3, 5), 1 / np.log(2)),
    ],
)
def test_the_gradient_is_that_of_the_value(objective, shape, per_nat):
    effective, direction = gaussian(np.random.default_rng(0), 2, 2, *shape)
    predicted = 2 * np.vdot(objective.gradient(effective), direction).real
    assert slope(objective.value, effective, direction) == pytest.approx(
        per_nat * predicted, rel=1e-5
    )


@pytest.mark.parametrize(
    ("tx", "rx", "objective"),
    [
        (Shifters(3, None), Shifters(3, None, loading=0.4), objectives.SVDRate(2)),
        (Shifters(3, None, streams=2), Shifters(2, None, streams=2), objectives.InPhaseMSE()),
    ],
)
def test_the_gradient_by_a_hybrid_arrays_phases(tx, rx, objective):
    rng = np.random.default_rng(0)
    problem = PhaseProblem(
        [tx, rx], Dense(gaussian(rng, 1, 4, 6, 6)), np.ones((1, 1, 1, 1)), objective
    )
    phases = [rng.uniform(0, 7, (1, 1, 6, end.chains)) for end in (tx, rx)]
    turns = [rng.normal(size=end.shape) for end in phases]

    def value(length):
        return problem.value(
            [np.exp(1j * (x + length * turn)) for x, turn in zip(phases, turns, strict=True)]
        )

    gradients = problem.gradients([np.exp(1j * x) for x in phases])
    predicted = 2 * sum(map(np.vdot, gradients, turns))
    assert slope(value, 0.0, 1.0) == pytest.approx(predicted, rel=1e-5)
