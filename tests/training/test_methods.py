"""Each method on a probe, against formulas and an outside benchmark."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Y0, adjoint, dense_response, gaussian, singular_values

import sionna_milac as sm
from sionna_milac.beamforming import front_ends
from sionna_milac.beamforming.front_ends import FrontEnd, MiLACFrontEnd, PhaseShifterFrontEnd
from sionna_milac.beamforming.phase_shifters import Shifters
from sionna_milac.channels.arrays import Panel
from sionna_milac.channels.response import Dense
from sionna_milac.network.device import Device
from sionna_milac.training import ping_pong, sweep
from sionna_milac.training.probe import Layout, Probe
from sionna_milac.training.settings import METHODS

IDEAL = sm.Components()


def front_end(kind, size, chains, bits=None, parts=IDEAL, refine=False):
    if kind == "digital":
        return FrontEnd(size, bits)
    if kind == "hybrid":
        return PhaseShifterFrontEnd(size, bits, Shifters(chains, None))
    device = Device(sm.Topology.stem(size, chains), parts)
    return MiLACFrontEnd(device, bits, refine, None, "delivered", None)


def probe_of(h, no, pilots, kind, chains=2, **hardware):
    sizes = {"tx": h.shape[-1], "rx": h.shape[-2]}
    ends = {side: front_end(kind, size, chains, **hardware) for side, size in sizes.items()}
    panels = {side: Panel(1, size, False, 0.5, "omni") for side, size in sizes.items()}
    layout = Layout(ends, panels, chains, np.ones(h.shape[1], bool), "tx")
    noise = np.full((len(h), 1, 1, 1), no)
    return Probe(layout, Dense(h), noise, pilots, lambda k: np.random.default_rng([1, k]))


def leading(x, count):
    return np.linalg.svd(x, full_matrices=False)[0][..., :count]


@settings(max_examples=15)
@given(
    st.sampled_from(["digital", "hybrid", "milac"]),
    st.sampled_from([(8, 6), (6, 5), (4, 8)]),
    st.integers(1, 5),
    st.sampled_from([1, 4]),
)
def test_the_least_squares_error_is_the_noise_over_the_sweeps(kind, sizes, sweeps, subcarriers):
    h, (num_rx, num_tx) = gaussian(np.random.default_rng(0), 300, subcarriers, *sizes), sizes
    one_sweep = num_tx * (1 if kind == "digital" else num_rx // 2)
    probe = probe_of(h, 0.5, sweeps * one_sweep, kind)
    estimate, stated = sweep.swept(probe)
    assert probe.pilots_left == 0 and stated.mean() == pytest.approx(0.5 / sweeps, rel=1e-3)
    assert np.mean(abs(estimate - h) ** 2) == pytest.approx(0.5 / sweeps, rel=0.04)


@pytest.mark.parametrize("kind", ["digital", "hybrid", "milac"])
@pytest.mark.parametrize("subcarriers", [1, 16])
def test_through_one_bit_converters_the_estimate_is_unbiased_and_knows_its_error(kind, subcarriers):
    h = gaussian(np.random.default_rng(0), 20, subcarriers, 16, 16)
    estimate, stated = sweep.swept(probe_of(h, 1.0, 1000, kind, bits=1))
    assert np.vdot(h, estimate).real / np.vdot(h, h).real == pytest.approx(1, abs=0.04)
    assert np.mean(abs(estimate - h) ** 2) == pytest.approx(stated.mean(), rel=0.25)


@pytest.mark.parametrize(("model", "most"), [("rayleigh", 0.52), ("cdl-c", 0.3)])
def test_the_lmmse_filter_gains_on_a_sparse_channel_and_loses_nothing_on_a_rich_one(model, most):
    # At an SNR of 1, the best filter for i.i.d. entries leaves an error of 1/2.
    h = sm.draw_channels(model, 10, 32, 32, seed=1)
    assert np.mean(abs(sweep.lmmse(probe_of(h, 1.0, 32, "digital")) - h) ** 2) < most


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "least"), [(-10, 26.0), (0, 29.7)])
def test_digital_ping_pong_on_the_benchmark_of_active_sensing(snr_db, least):
    """16 rounds on 64 x 64 Rayleigh fading, as in arXiv 2403.00134, whose optimum is 30.96."""
    h = sm.draw_channels("rayleigh", 1000, 64, 64, seed=1)
    at_tx, at_rx = ping_pong.ping_pong(probe_of(h, 10 ** (-snr_db / 10), 128, "digital", 4))
    effective = adjoint(leading(at_rx, 4)) @ h @ leading(adjoint(at_tx), 4)
    assert 2 * np.log2(singular_values(h, 4)).sum(-1).mean() == pytest.approx(30.96, abs=0.03)
    assert 2 * np.log2(abs(np.linalg.det(effective))).mean() > least


@pytest.mark.parametrize("method", METHODS)
def test_no_method_reads_the_channel(method):
    """Given the samples of one channel, a method on another channel finds the very same."""
    first, second = gaussian(np.random.default_rng(0), 2, 3, 1, 8, 8)
    recorded, replayed = (probe_of(h, 0.1, 200, "milac", bits=2) for h in (first, second))
    samples, exchange = [], recorded.exchange
    recorded.exchange = lambda *args: samples.append(exchange(*args)) or samples[-1]
    replayed.exchange = lambda *args: samples.pop(0)
    expected = METHODS[method].learn(recorded)
    np.testing.assert_equal(METHODS[method].learn(replayed), expected)
    held = [value for name, value in vars(recorded).items() if not name.startswith("_")]
    assert not any(
        isinstance(x, Dense) or np.shape(getattr(x, "real", 0)) == first.shape for x in held
    )


@pytest.mark.parametrize("kind", ["digital", "hybrid", "milac"])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_measurement_is_g_h_f_and_is_charged(kind, reverse):
    h = gaussian(np.random.default_rng(0), 3, 1, 6, 8)
    g, f = np.fft.fft(np.eye(6))[:5] / 6**0.5, np.fft.fft(np.eye(8))[:, :3] / 8**0.5
    probe = probe_of(h, 1e-8, 100, kind)
    np.testing.assert_allclose(
        probe.measure(g, f, reverse=reverse, repeats=2), g @ h @ f, atol=2e-3
    )
    sent, listened = (5, 3) if reverse else (3, 5)
    assert 100 - probe.pilots_left == 2 * sent * (1 if kind == "digital" else (listened + 1) // 2)
    with pytest.raises(ValueError, match=r"but only \d+ are left"):
        probe.measure(g, f, repeats=50)
    with pytest.raises(ValueError, match="unit norm"):
        probe.measure(g, 2 * f)
    with pytest.raises(ValueError, match="needs 6 antennas"):
        probe.measure(g.T, f)


def test_probing_beams_are_those_of_the_circuit_as_built():
    parts = sm.Components(q_factor=50, tolerance=0.05, susceptance_range=(-2 * Y0, 2 * Y0))
    end = front_end("milac", 6, 2, parts=parts, refine=60)
    setting = end.codebook(0)
    network = sm.Network(sm.Topology.stem(6, 2), setting.state[0, :, 0], parts)
    np.testing.assert_allclose(setting.built[0, 0], dense_response(network), atol=1e-9)
    assert 1e-3 < abs(setting.built - setting.analog).max() < 0.2
    assert np.linalg.norm(setting.built, axis=-2).max() < 0.999

    tuned = front_ends._codebook_values.cache_info().misses
    front_end("milac", 6, 2, parts=parts, refine=60).codebook(0)
    assert front_ends._codebook_values.cache_info().misses == tuned
