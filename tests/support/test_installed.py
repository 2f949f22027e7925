"""What the package assumes of the installed Sionna, and what it leaves alone."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest
from frameworks import SIONNA, TORCH, array
from marks import slow

import sionna_milac as sm
from sionna_milac.channels.source import NumpyRandom
from sionna_milac.link.settings import Case
from sionna_milac.support.installed import sionna_folder


def next_random_numbers():
    config = SIONNA.config
    found = [config.seed, config.np_rng.random(), config.py_rng.random(), random.random()]
    if TORCH:
        import torch

        return [*found, torch.rand(1).item(), torch.rand(1, generator=config.torch_rng()).item()]
    import tensorflow as tf

    return [*found, array(tf.random.uniform([])), array(config.tf_rng.uniform([]))]


def seed_everything():
    SIONNA.config.seed = 5
    random.seed(6)
    sys.modules["torch"].manual_seed(7) if TORCH else sys.modules["tensorflow"].random.set_seed(7)


@pytest.mark.parametrize("model", ["tdl-a", "umi"])
def test_drawing_channels_leaves_every_global_generator_as_it_was(model):
    seed_everything()
    expected = next_random_numbers()
    seed_everything()
    sm.draw_channels(model, 2, 2, 2, seed=1, normalization="none")
    assert next_random_numbers() == expected


@pytest.mark.skipif(not TORCH, reason="Sionna 2 seeds PyTorch when it is imported")
def test_loading_sionna_keeps_the_users_torch_seed():
    code = (
        "import torch, sionna_milac as sm; torch.manual_seed(1); first = torch.rand(1);"
        "torch.manual_seed(1); sm.draw_channels('tdl-a', 1, 1, 1); assert torch.rand(1) == first"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_rma_users_are_outside_of_cars_on_every_sionna():
    def gain_db(**settings):
        settings.update(seed=1, normalization="none", indoor_probability=0)
        return np.mean(20 * np.log10(abs(sm.draw_channels("rma", 3000, 1, 1, **settings))))

    # Sionna 1.2 and 2.2 both give this with TR 38.901 V16.1.
    assert gain_db() == pytest.approx(-139.2, abs=1.5)
    if TORCH:
        assert gain_db() - gain_db(in_car=True) == pytest.approx(9, abs=1)
    else:
        with pytest.raises(ValueError, match=r"needs Sionna 2\.1"):
            gain_db(in_car=True)


@pytest.mark.slow
@pytest.mark.skipif(SIONNA.major == 0, reason="The ray tracer was part of Sionna 0.19")
def test_the_layers_load_after_the_ray_tracer_has_replaced_sionnas_first_file(tmp_path):
    (tmp_path / "sionna").mkdir()
    (tmp_path / "sionna" / "__init__.py").touch()
    for path in sionna_folder().iterdir():
        if not path.name.startswith("__"):
            (tmp_path / "sionna" / path.name).symlink_to(path)
    code = "import sionna, sionna_milac.layers; assert not hasattr(sionna, '__version__')"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


@pytest.mark.parametrize(
    ("model", "direction"),
    [
        ("umi", "downlink"),
        slow("uma", "uplink"),
        slow("rma", "downlink"),
    ],
)
def test_fast_system_level_channels_are_sionnas_on_the_same_rays(model, direction):
    panel = {"type": "planar", "rows": 2, "polarization": "dual", "pattern": "38.901"}
    settings = {"tx_array": panel, "direction": direction, "speed": 10, "csi_delay": 1e-3}
    settings.update(frequencies=[0, 7e6], normalization="none", seed=0, return_estimate=True)
    ours, theirs = (
        np.array(sm.draw_channels(model, 12, 8, 3, generator=generator, **settings))
        for generator in ("fast", "sionna")
    )
    size = abs(theirs).max((0, 2, 3, 4), keepdims=True)
    np.testing.assert_allclose(ours / size, theirs / size, atol=1e-4)


@pytest.mark.parametrize("direction", ["downlink", slow("uplink")])
def test_users_dropped_together_are_sionnas_on_the_same_rays(direction):
    def drawn(generator):
        channel = {"model": "umi", "direction": direction, "normalization": "none"}
        case = {
            "link": {"num_ant": 4, "num_users": 3},
            "channel": {**channel, "generator": generator},
        }
        return Case.parse(case).resolved().source().draw(NumpyRandom(0), 5)[0].h

    ours, theirs = drawn("fast"), drawn("sionna")
    size = np.linalg.norm(theirs, axis=-1 if direction == "downlink" else -2, keepdims=True)
    np.testing.assert_allclose(ours / size, theirs / size, atol=1e-4)
    assert np.median(size.max((1, 2, 3)) / size.min((1, 2, 3))) > 3
