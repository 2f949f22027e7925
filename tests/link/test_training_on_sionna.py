"""Training in ``sm.Link``, and trained designs in the layers."""

import numpy as np
import pytest
from frameworks import SIONNA, TORCH, array, run, tensor
from marks import slow
from reference import gaussian

import sionna_milac as sm
from sionna_milac import layers


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("scheme", "tables"),
    [
        slow({"converter_bits": 1}, {}),
        slow({"beamformer": "svd", "adc_bits": 2}, {"ofdm": {"num_subcarriers": 4}}),
        slow({"components": {"tolerance": 0.002}, "phases": "smallest"}, {}),
        slow({"method": "ls"}, {"link": {"num_users": 2, "num_user_ant": 2}}),
    ],
)
def test_the_link_model_is_trained_as_a_study_is(scheme, tables):
    scheme = dict(scheme)
    scheme["training"] = {"method": scheme.pop("method", "ping-pong"), "pilots": 120}
    link = {"num_ant": 8, "num_streams": 2, "symbols_per_channel": 30, **tables.get("link", {})}
    scenario = {**tables, "link": link, "scheme": scheme, "sweep": {"snr_db": -3}}
    (row,) = sm.run(
        {**scenario, "stop": {"min_channels": 400, "max_channels": 400}}, workers=1
    ).rows
    SIONNA.config.seed = 1
    bits, decided = map(array, sm.Link.from_scenario(scenario)(400, row["ebno_db"]))
    assert row["ber"] > 0.01
    assert np.mean(bits != decided) == pytest.approx(
        row["ber"], abs=1.2 * (row["ber_high"] - row["ber_low"])
    )


def test_the_ofdm_layers_take_a_design_that_is_trained_on_sionnas_channel():
    grid = SIONNA.module("ofdm").ResourceGrid(2, 8, 30e3, num_streams_per_tx=2)
    h = np.broadcast_to(
        gaussian(np.random.default_rng(0), 3, 1, 6, 1, 8, 1, 1), (3, 1, 6, 1, 8, 2, 8)
    )
    h, x = tensor(h.astype("c8")), gaussian(np.random.default_rng(1), 3, 1, 2, 2, 8)
    d = sm.train(h, 2, 0.01, 500, seed=1)
    sent = array(layers.OFDMMiLACPrecoder(grid, None)(x, d))
    z = array(layers.OFDMMiLACCombiner(grid)((array(h) * sent[:, None, None]).sum((3, 4)), d))
    best = np.linalg.svd(array(h)[:, 0, :, 0, :, 0, 0], compute_uv=False)[:, :2] / 2**0.5
    np.testing.assert_allclose(z, best[:, None, :, None, None] * x, atol=0.25)


@pytest.mark.skipif(TORCH, reason="TensorFlow")
def test_training_in_a_graph_is_refused():
    with pytest.raises(ValueError, match="Call it eagerly"):
        run("graph", lambda h: sm.train(h, 1, 1.0).f, np.ones((2, 4, 4), "c8"))
