import json
from pathlib import Path

import numpy as np
import pytest
from frameworks import SIONNA, TORCH, array, minimise, tensor
from reference import Y0, gaussian

import sionna_milac as sm
from sionna_milac import layers
from sionna_milac.layers import ADC, DAC, MiLACCombiner, MiLACPrecoder, TrainableMiLAC

xp = SIONNA.xp
STORED = Path(__file__).parents[1] / "data" / "format-1"
H = gaussian(np.random.default_rng(0), 16, 16)
S = gaussian(np.random.default_rng(1), 3, 2)


@pytest.mark.medium
def test_training_from_random_values_reaches_the_closed_form_rate():
    SIONNA.config.seed = 1
    ends = [
        TrainableMiLAC(sm.Topology.stem(16, 2, side=side), precision="double")
        for side in ("tx", "rx")
    ]
    h, identity, no = tensor(H), tensor(np.eye(2)), 0.1

    def loss():
        z = ends[1](ends[0](np.eye(2)) @ xp.swap(h), no=0.0)
        power = xp.real(z) ** 2 + xp.imag(z) ** 2
        sinr = xp.diagonal(power) / (xp.sum(power * (1 - identity), axis=0) + no)
        return -xp.sum(xp.log1p(sinr)) / np.log(2)

    minimise(loss, ends, 2000, 0.02)
    assert -array(loss()) > 0.98 * sm.rate(H, sm.design(H, 2), no)


def test_a_trainable_layer_starts_from_a_design_and_keeps_to_its_components():
    parts = sm.Components(50, (-Y0, Y0), bits=4, tolerance=0.01)
    d = sm.design(H, 2, 3.0, power="waterfilling", components=parts, refine=60)
    tx, rx = (TrainableMiLAC.from_design(d, side, precision="double") for side in ("tx", "rx"))
    np.testing.assert_allclose(
        array(rx(tx(S) @ tensor(H.T), 0.0)), S @ (d.g @ H @ d.f * d.power**0.5).T, atol=1e-12
    )

    minimise(lambda: xp.sum(xp.real(tx(S))), [tx], 5, 1.0)
    steps = (array(tx.network().values) / Y0 + 1) * 7.5
    np.testing.assert_allclose(steps, steps.round().clip(0, 15), atol=1e-9)
    assert np.abs(array(tx.network().values) - d.tx.values).max() > 0.1 * Y0


def configured_layers():
    grid = SIONNA.module("ofdm").ResourceGrid(2, 4, 1e6, 1, 2)
    streams = SIONNA.module("mimo").StreamManagement(np.array([[1]]), 2)
    real = sm.Components(varactor=sm.Varactor(resistance=2), bits=8)
    band = np.tile(H[None, None, :, None, :, None, None], (1, 1, 1, 1, 1, 2, 4))
    return [
        (
            MiLACPrecoder(
                2, stem_antennas=([3], "first"), power="waterfilling", precision="double"
            ),
            (S, H, 1.0),
        ),
        (MiLACCombiner(2, sm.Topology(16, 2, (0, 1, 5, 9)), components=real), (H, H, 0.0)),
        (layers.SVDPrecoder(2, convention="voltage"), (S, H)),
        (layers.SVDCombiner(2), (H, H)),
        (DAC(2, axis=(0, 1)), (S,)),
        (ADC(3), (S,)),
        (
            layers.OFDMMiLACPrecoder(grid, streams, dac_bits=3),
            (H[:4, :4].reshape(1, 1, 2, 2, 4), band),
        ),
        (
            layers.OFDMMiLACCombiner(grid, streams, per_subcarrier=True),
            (H[:8].reshape(1, 1, 16, 2, 4), band),
        ),
    ]


def test_stored_and_new_configurations_rebuild_each_layer():
    stored = json.loads((STORED / "layers.json").read_text())
    for layer, inputs in configured_layers():
        for config in (json.loads(json.dumps(layer.get_config())), stored[type(layer).__name__]):
            np.testing.assert_array_equal(
                array(type(layer).from_config(config)(*inputs)), array(layer(*inputs))
            )
    with pytest.raises(ValueError, match="saved in format 2"):
        DAC.from_config({"format_version": 2})


def keras_model():
    import keras

    s, h = keras.Input((2,), dtype="complex64"), keras.Input((16, 16), dtype="complex64")
    x = MiLACPrecoder(2, components=sm.Components(1e3))(DAC(4)(s), h)
    learnt = TrainableMiLAC.from_design(sm.design(H, 2), "rx")
    return keras.Model([s, h], ADC(12)(learnt(x, no=0.0)))


@pytest.mark.skipif(TORCH, reason="Keras")
@pytest.mark.medium
def test_keras_files_load(tmp_path):
    import keras

    model, inputs = keras_model(), [tensor(S.astype("c8")), tensor(np.stack([H] * 3).astype("c8"))]
    model.save(tmp_path / "model.keras")
    for path in (tmp_path / "model.keras", STORED / f"keras-{keras.__version__[0]}.keras"):
        np.testing.assert_allclose(
            array(keras.models.load_model(path)(inputs)), array(model(inputs)), atol=1e-3
        )


@pytest.mark.skipif(not TORCH, reason="PyTorch")
def test_state_dicts_load(tmp_path):
    import torch
    from sionna.phy import Block

    trained = TrainableMiLAC.from_design(sm.design(H, 2))
    assert isinstance(trained, Block)
    torch.save(trained.state_dict(), tmp_path / "state.pt")
    for path in (tmp_path / "state.pt", STORED / "state.pt"):
        fresh = TrainableMiLAC(sm.Topology.stem(16, 2))
        fresh.load_state_dict(torch.load(path))
        np.testing.assert_allclose(array(fresh(S)), array(trained(S)), atol=1e-6)


def test_new_options_survive_a_configuration():
    grid = SIONNA.module("ofdm").ResourceGrid(2, 4, 1e6, 2, 1, 0, (0, 0), False, "kronecker", [0])
    band = np.tile(H[None, None, :, :2, None, None, None], (1, 1, 1, 1, 1, 2, 4))
    uplink = {"ends": "rx", "adc_bits": 2, "dac_bits": 3, "return_noise": True}
    for layer, inputs in [
        (MiLACCombiner(2, phases="continuous", return_effective_channel=True), (H[0], H)),
        (layers.OFDMMiLACCombiner(grid, **uplink), (H[:8].reshape(1, 1, 16, 2, 4), band, 0.1)),
        (ADC(3, 0, num_bits_per_symbol=4), (S,)),
        (layers.QuantizedDemapper(4, 2, dac_bits=1), (S, 0.1)),
    ]:
        rebuilt = type(layer).from_config(json.loads(json.dumps(layer.get_config())))
        for found, expected in zip(rebuilt(*inputs), layer(*inputs), strict=True):
            np.testing.assert_array_equal(array(found), array(expected))


@pytest.mark.skipif(not TORCH, reason="PyTorch")
def test_whole_pickled_modules_load():
    import torch

    fresh = {type(layer): (layer, inputs) for layer, inputs in configured_layers()}
    for stored in torch.load(STORED / "modules.pt", weights_only=False):
        layer, inputs = fresh[type(stored)]
        np.testing.assert_array_equal(array(stored(*inputs)), array(layer(*inputs)))
