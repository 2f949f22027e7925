"""Each rival at its best: beside what a reader could write in a few lines on the same hardware."""

import numpy as np
import pytest
from marks import slow
from reference import adjoint, gaussian, lmmse_rate, user_sinr, water_filled_capacity
from studies import column, run_on, scenario

import sionna_milac as sm

pytestmark = pytest.mark.filterwarnings("ignore:For the sum rate", "ignore:The noise was repeated")
UPLINK = {"direction": "uplink"}


def run(*args, **kwargs):
    return sm.run(scenario(*args, **kwargs), workers=1).rows


def qpsk(rng, *shape):
    return signs(gaussian(rng, *shape))


def signs(x):
    return (np.sign(x.real) + 1j * np.sign(x.imag)) / 2**0.5


def ber(estimates, symbols):
    return np.mean(abs(signs(estimates) - symbols) ** 2) / 4


def phases_of_the_singular_vectors(h, num_streams, no):
    u, _, vh = np.linalg.svd(h)
    f, g = adjoint(vh[..., :num_streams, :]), adjoint(u[..., :num_streams])
    return sm.Stages(analog_precoder=f / abs(f) / h.shape[-1] ** 0.5, analog_combiner=g / abs(g))


@pytest.mark.parametrize(
    ("model", "modulation", "bits", "most"),
    [
        ("cdl-c", "qpsk", 1, 7e-4),
        slow("rayleigh", "qpsk", 1, 1e-3),
        slow("cdl-c", "16qam", 2, 0.02),
    ],
)
def test_a_hybrid_array_with_coarse_converters_beats_phase_only_beams(
    model, modulation, bits, most
):
    schemes = [
        {"beamformer": kind, "converter_bits": bits}
        for kind in ("hybrid", phases_of_the_singular_vectors)
    ]
    link = {"num_ant": 64, "num_streams": 4, "modulation": modulation}
    hybrid, phase_only = run(-5, schemes, 20, link=link, channel={"model": model})
    assert hybrid["ber"] < min(most, phase_only["ber"])


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "least"), [(8, 9.85), (16, 11.94)])
def test_a_hybrid_arrays_spare_chains_reach_the_rate_of_a_gradient_search_on_a_band(chains, least):
    """The figures are those of 150 steps on the phases, from the covariances' eigenvectors."""
    frequencies = (np.arange(32) - 16) * 3e6
    h = sm.draw_channels("cdl-b", 10, 32, 32, frequencies=frequencies, seed=1, beam_squint=True)
    link = {"num_streams": 4, "symbols_per_channel": 1}
    band = {"num_subcarriers": 32, "subcarrier_spacing": 3e6}
    (row,) = run_on(h, link, [{"beamformer": "hybrid", "num_rf_chains": chains}], -5, ofdm=band)
    digital = np.log2(1 + np.linalg.svd(h, compute_uv=False)[..., :4] ** 2 / 4 / 10**0.5)
    assert least < row["rate"] < digital.sum(-1).mean()


@pytest.mark.parametrize(
    "station", [{"equalizer": True}, {"beamformer": "rzf"}, {"beamformer": "hybrid"}]
)
def test_three_bits_hold_an_uplink_users_64qam_whatever_the_base_station(station):
    h = gaussian(np.random.default_rng(0), 10, 32, 4)
    link = {"num_users": 4, "modulation": "64qam"}
    rows = run_on(h, link, [station, {**station, "dac_bits": 3}], [8, 20], UPLINK)
    unquantised, quantised = column(rows, "bit_errors").reshape(2, 2)
    assert unquantised[0] > 100 and unquantised[1] == 0
    np.testing.assert_array_equal(quantised, unquantised)


@pytest.mark.parametrize(
    ("antennas", "users", "modulation", "most"),
    [(64, 16, "qpsk", 5e-5), slow(128, 16, "16qam", 6e-4), slow(32, 4, "qpsk", 1e-4)],
)
def test_squid_does_not_get_worse_at_a_high_snr(antennas, users, modulation, most):
    h = gaussian(np.random.default_rng(0), 10, users, antennas)
    link = {"num_users": users, "modulation": modulation}
    at_20_db, at_40_db = column(run_on(h, link, [{"beamformer": "squid"}], [20, 40]), "ber")
    assert at_40_db <= min(most, at_20_db)


@pytest.mark.parametrize("guards", [0, 6, 24])
def test_one_antenna_radiates_the_same_between_guard_carriers_under_any_name(guards):
    schemes = [{"beamformer": kind, "dac_bits": 1} for kind in ("svd", "stem", "hybrid")]
    band = {"num_subcarriers": 64, "num_guard_carriers": guards}
    rows = run_on(np.ones((40, 1, 1)), {"num_streams": 1}, schemes, 0, ofdm=band)

    rng, used = np.random.default_rng(0), slice(guards, 64 - guards)
    symbols = np.zeros((2000, 64), complex)
    symbols[:, used] = qpsk(rng, 2000, 64 - 2 * guards)
    sent = np.fft.fft(signs(np.fft.ifft(symbols)))[:, used]
    received = sent / np.sqrt(np.mean(abs(sent) ** 2)) + gaussian(rng, *sent.shape)
    assert column(rows, "ber") == pytest.approx(ber(received, symbols[:, used]), abs=0.008)
    assert np.ptp(column(rows, "gmi")) < 0.01


def test_a_digital_receiver_equalises_what_csi_errors_leave():
    channel = {"csi_nmse_db": -5}
    (row,) = run(
        0, {"beamformer": "svd"}, 400, link={"num_ant": 16, "num_streams": 4}, channel=channel
    )
    h, estimate = sm.draw_channels("rayleigh", 1500, 16, 16, return_estimate=True, **channel)
    u, _, vh = np.linalg.svd(estimate)
    effective = adjoint(u[..., :4]) @ h @ adjoint(vh[..., :4, :]) / 2
    assert row["rate"] == pytest.approx(lmmse_rate(effective, 1.0).mean(), rel=0.01)
    assert row["rate"] > 1.05 * np.log2(1 + user_sinr(effective, 1.0)).sum(-1).mean()


def test_a_1_bit_uplink_has_the_ber_of_an_lmmse_combiner_that_is_fitted_to_samples():
    rng, no = np.random.default_rng(0), 0.1
    h = gaussian(rng, 40, 32, 8)
    link = {"num_users": 8, "symbols_per_channel": 400}
    (row,) = run_on(h, link, [{"beamformer": "rzf", "adc_bits": 1}], 10, UPLINK)

    symbols = qpsk(rng, 40, 8, 6000)
    heard = signs(h @ symbols / 8**0.5 + no**0.5 * gaussian(rng, 40, 32, 6000))
    fitted = adjoint(np.linalg.solve(heard @ adjoint(heard), heard @ adjoint(symbols)))
    unaware = np.linalg.solve(adjoint(h) @ h + 8 * no * np.eye(8), adjoint(h))
    assert row["ber"] == pytest.approx(ber(fitted @ heard, symbols), rel=0.07)
    assert row["ber"] < 0.87 * ber(unaware @ heard, symbols)


def test_repeated_signs_do_not_make_llrs_too_sure():
    """Coarse phase shifters make RF chains alike, whose 1-bit ADCs then agree even when wrong."""
    scheme = {"beamformer": "hybrid", "adc_bits": 1, "phase_bits": 2, "num_rf_chains": 3}
    channel = {"model": "cdl-c", "csi_nmse_db": -15}
    (row,) = run(0, scheme, 100, link={"num_streams": 1}, channel=channel)
    assert 0 < row["ber"] < 0.004 and row["gmi"] > 1.9


def test_matching_each_antenna_alone_has_the_rate_of_its_circuit():
    array = {"coupling": "dipole", "spacing": 0.3, "loss_resistance": 1}
    h = sm.draw_channels("rayleigh", 10, 8, 8, array=array, seed=1)[:, 0]
    schemes = [{"beamformer": "svd", "matching": how} for how in (True, "self", False)]
    joint, alone, unmatched = column(
        run_on(h, {"num_streams": 2}, schemes, 0, {"array": array}), "rate"
    )

    # Behind its two-port, each source or load has the conjugate of the antenna's self-impedance.
    z = sm.dipole_impedances(8, 0.3, loss_resistance=1) / 50
    currents = 2 * z[0, 0].real ** 0.5 * np.linalg.inv(z + z[0, 0].conj() * np.eye(8))
    gains = np.linalg.svd(currents @ h @ currents, compute_uv=False)[:, :2]
    assert alone == pytest.approx(np.log2(1 + gains**2 / 2).sum(-1).mean())
    assert unmatched < alone < joint


def test_zf_and_rzf_take_water_filling():
    h = gaussian(np.random.default_rng(0), 20, 4, 8) * np.array([[1], [1], [0.3], [0.1]])
    schemes = [{"beamformer": "zf"}, {"beamformer": "rzf"}, {"beamformer": "wmmse"}]
    filled, equal = (
        column(run_on(h, {"num_users": 4, "power": power}, schemes, 0), "rate")
        for power in ("waterfilling", "equal")
    )
    gains = np.einsum("...ii->...i", np.linalg.inv(h @ adjoint(h))).real ** -0.5
    parallel = gains[..., None] * np.eye(4)
    assert filled[0] == pytest.approx(
        np.mean([water_filled_capacity(one, 4, 1.0) for one in parallel])
    )
    assert 1.2 * equal[1] < filled[1] < filled[2] == equal[2]


def test_water_filling_that_no_scheme_reads_is_refused():
    link = {"num_users": 2, "power": "waterfilling"}
    with pytest.raises(ValueError, match="is for 'zf', 'rzf' and your own"):
        run(0, {"beamformer": "wmmse"}, link=link)


def test_a_milac_cannot_match_each_antenna_alone():
    array = {"coupling": "dipole", "loss_resistance": 1}
    with pytest.raises(ValueError, match="is for digital and hybrid arrays"):
        run(0, {"matching": "self"}, channel={"array": array})
