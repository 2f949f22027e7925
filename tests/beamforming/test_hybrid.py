import numpy as np
import pytest
from reference import gaussian, singular_values

from sionna_milac.beamforming.csi import Estimate
from sionna_milac.channels.response import Dense
from sionna_milac.link.scheme import Scheme
from sionna_milac.link.settings import Case


@pytest.mark.parametrize(
    ("chains", "bits", "share"),
    [(8, None, 0.9999), (11, None, 0.9999), (4, None, 0.75), (8, 3, 0.9), (5, 1, 0.4)],
)
def test_hybrid_stages_are_phase_shifters_and_orthonormal(chains, bits, share):
    h = gaussian(np.random.default_rng(3), 10, 1, 24, 32)
    case = Case.parse({"link": {"num_rx_ant": 24, "num_tx_ant": 32, "num_streams": 4}}).resolved()
    scheme = Scheme.parse({"beamformer": "hybrid", "num_rf_chains": chains, "phase_bits": bits})
    design, stages, *_ = case.beamformer(scheme).design(Estimate(Dense(h), 4), 1.0, None)
    f, g, gains = stages.f, stages.g, design.beams.gains
    for analog in (stages.analog_precoder, stages.analog_combiner):
        np.testing.assert_allclose(analog ** (2**bits) if bits else abs(analog), 1, atol=1e-9)
    np.testing.assert_allclose(f.conj().swapaxes(2, 3) @ f, [[np.eye(4)]] * 10, atol=1e-6)
    np.testing.assert_allclose(g @ g.conj().swapaxes(2, 3), [[np.eye(4)]] * 10, atol=1e-6)
    np.testing.assert_allclose(g @ h @ f, gains[..., None] * np.eye(4), atol=1e-8)
    assert share < np.mean(gains / singular_values(h, 4)) <= 1 + 1e-9
