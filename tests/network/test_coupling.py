"""Coupled antennas, against circuits that are solved here from their parts."""

import csv
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ngspice import needs_ngspice
from reference import gaussian, hard_channels, water_filled_capacity
from scipy import integrate, linalg
from studies import cli, scenario

import sionna_milac as sm


def dipoles(spacing):
    return {"coupling": "dipole", "spacing": spacing, "loss_resistance": 1.0}


def link(size, spacing, count=1, model="rayleigh"):
    h = sm.draw_channels(model, count, size, size, array=dipoles(spacing), seed=1)[:, 0]
    return h, sm.dipole_impedances(size, spacing, loss_resistance=1.0)


def matched(h, z_tx, z_rx):
    tx, rx = (np.linalg.inv(linalg.sqrtm(z.real / 50)) for z in (z_tx, z_rx))
    return rx @ h @ tx


def exported_admittance(path):
    rows = list(csv.DictReader(path.read_text().splitlines()))
    y = np.zeros((1 + max(int(row["port_a"]) for row in rows),) * 2, complex)
    for row in rows:
        ports = [int(row["port_a"]), int(row["port_b"])]
        part = float(row["conductance_s"]) + 1j * float(row["susceptance_s"])
        y[np.ix_(ports, ports)] += part * np.array([[1, -1], [-1, 1]])
    return y[1:, 1:]


def whole_link(y_tx, y_rx, h, z_tx, z_rx):
    """In volts, amperes and ohms: the outputs' waves for unit waves in, and the power radiated."""
    streams = len(y_tx) - len(z_tx)
    loads, ports = np.eye(streams) / 50, np.eye(len(y_tx))
    volts = np.linalg.solve(
        y_tx + linalg.block_diag(loads, linalg.inv(z_tx)), ports[:, :streams] / 25
    )
    amperes = np.linalg.solve(z_tx, volts[streams:])
    injected = np.linalg.solve(z_rx, 100 * h @ amperes)
    loaded = y_rx + linalg.block_diag(linalg.inv(z_rx), loads)
    outputs = np.linalg.solve(loaded, np.vstack([injected, 0 * loads]))[-streams:]
    return outputs, 50 * np.diag(amperes.conj().T @ z_tx.real @ amperes).real


def test_dipoles_have_the_textbook_impedances():
    row = sm.dipole_impedances(5, 0.25)[0]
    expected = [73.1 + 42.5j, 40.8 - 28.3j, -12.5 - 29.9j, 4.0 + 17.7j]
    np.testing.assert_allclose(row[[0, 1, 2, 4]], expected, atol=0.07)
    # Collinear, with touching tips.
    assert sm.dipole_impedances(2, 0.5, rows=2)[0, 1] == pytest.approx(26.4 + 20.2j, abs=0.07)


def test_a_planar_arrays_resistance_is_its_radiated_power():
    array = {"type": "planar", "rows": 2, "spacing": 0.7}
    zenith, azimuth = np.meshgrid(np.linspace(0.01, 179.99, 361), np.arange(360.0), indexing="ij")
    field = np.cos(np.pi / 2 * np.cos(np.radians(zenith))) / np.sin(np.radians(zenith))
    a = sm.steering_vectors(6, azimuth, zenith, array=array)
    density = (field**2 * np.sin(np.radians(zenith)))[..., None] * a * a[..., :1].conj()
    resistance = 60 * integrate.trapezoid(density.mean(1), np.radians(zenith[:, 0]), axis=0)
    np.testing.assert_allclose(sm.dipole_impedances(6, 0.7, rows=2)[0].real, resistance, atol=0.01)


@pytest.mark.parametrize(("size", "model"), [(8, "rayleigh"), (64, "rayleigh"), (32, "cdl-c")])
@pytest.mark.parametrize("spacing", [0.5, 0.25])
def test_the_exported_circuit_reaches_a_matched_arrays_capacity(size, model, spacing, tmp_path):
    (h,), z = link(size, spacing, model=model)
    d = sm.design(h, 4, 0.5, power="waterfilling", coupling=(z, z))
    assert d.tx.topology == sm.Topology.stem(size, 4)
    y = [exported_admittance(n.export(tmp_path / n.topology.side, 3e9)[0]) for n in d.networks]
    outputs, radiated = whole_link(*y, h, z, z)
    power = abs(outputs) ** 2 * d.power
    rate = np.log2(1 + power.diagonal() / (power.sum(1) - power.diagonal() + 0.5)).sum()
    capacity = water_filled_capacity(matched(h, z, z), 4, 0.5)
    assert rate == pytest.approx(capacity, abs=1e-6)
    assert sm.rate(h, d, 0.5) == pytest.approx(capacity, abs=1e-6)
    assert sm.capacity(h, 4, 0.5, coupling=(z, z)) == pytest.approx(capacity)
    np.testing.assert_allclose(radiated, 1, atol=1e-9)


@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    st.sampled_from([{}, {"architecture": "fully"}, {"components": sm.Components(30)}]),
    st.booleans(),
)
def test_any_passive_array_gives_what_its_circuit_does(seed, options, knows):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(5, 5)), rng.normal(size=(4, 4))
    z_tx, z_rx = (10 * (r @ r.T + 3 * np.eye(len(r)) + 2j * (r + r.T)) for r in roots)
    h, coupling = gaussian(rng, 4, 5), (z_tx, z_rx)
    d = sm.design(h, 2, coupling=coupling if knows else None, **options)
    d = d if knows else d.with_coupling(coupling)
    outputs, radiated = whole_link(d.tx.admittance(), d.rx.admittance(), h, z_tx, z_rx)
    np.testing.assert_allclose(d.g @ h @ d.f, outputs, atol=1e-9)
    np.testing.assert_allclose(d.tx.power_shares()[0], radiated, atol=1e-9)
    assert radiated.max() <= 1 + 1e-9
    assert sm.rate(h, d, 0.1) <= water_filled_capacity(matched(h, *coupling), 2, 0.1) + 1e-9


@needs_ngspice
@pytest.mark.parametrize("spacing", [0.5, 0.25])
def test_ngspice_agrees_on_the_exported_antennas(spacing, tmp_path):
    (h,), z = link(4, spacing)
    d = sm.design(h, 2, coupling=(z, z))
    d.tx.export(tmp_path / "tx", 3e9)
    lines = ["bench", ".include tx.cir", ".include tx_antennas.cir", ".option noopac"]
    lines += ["X1 s1 s2 a b c d tx", "X2 a b c d tx_antennas", "V1 in 0 DC 0 AC 2"]
    lines += ["R1 in s1 50", "R2 s2 0 50", ".control", "set numdgt=15", "ac lin 1 3e9 3e9"]
    lines += ["wrdata out.txt v(a) v(b) v(c) v(d)", "quit", ".endc", ".end"]
    (tmp_path / "bench.sp").write_text("\n".join(lines))
    subprocess.run(["ngspice", "-b", "bench.sp"], cwd=tmp_path, check=True, capture_output=True)
    _, real, imaginary = np.loadtxt(tmp_path / "out.txt").reshape(-1, 3).T
    np.testing.assert_allclose(50 * np.linalg.solve(z, real + 1j * imaginary), d.f[:, 0], atol=1e-6)


def test_matched_antennas_change_nothing():
    h, z = gaussian(np.random.default_rng(0), 3, 8, 8), 50 * np.eye(8)
    np.testing.assert_array_equal(sm.design(h, 2, coupling=(z, z)).f, sm.design(h, 2).f)
    nearly = sm.design(h, 2, coupling=(z + 1e-8, z + 1e-8))
    np.testing.assert_allclose(nearly.tx.values, sm.design(h, 2).tx.values, atol=1e-6)
    plain, coupled = (
        sm.run(scenario(0, channels=10, channel=channel), workers=1).rows
        for channel in ({}, {"array": {"coupling": z}})
    )
    assert coupled == plain


@pytest.mark.filterwarnings("ignore:There are more streams")
def test_hard_channels_stay_right():
    h, z = np.array(list(hard_channels(8).values())), sm.dipole_impedances(8)
    d = sm.design(h, 3, 0.1, power="waterfilling", coupling=(z, z))
    np.testing.assert_allclose(sm.rate(h, d, 0.1), sm.capacity(h, 3, 0.1, coupling=(z, z)), 1e-6)


def test_refinement_a_band_and_users_see_the_same_antennas():
    h, z = link(16, 0.3, 2)
    best = sm.rate(h, sm.design(h, 2, coupling=(z, z)), 0.3)
    parts = sm.Components(200, (-2 * sm.Y0, 2 * sm.Y0))
    refined = sm.design(h, 2, 0.3, components=parts, refine=True, coupling=(z, z))
    assert np.all((0.9 * best < sm.rate(h, refined, 0.3)) & (sm.rate(h, refined, 0.3) < best))

    band = sm.draw_channels("cdl-c", 1, 16, 16, array=dipoles(0.3), frequencies=[0, 5e6], seed=1)
    alike = matched(band, z, z)
    options = {"wideband": True, "components": parts, "refine": 200}
    plain = sm.rate(alike, sm.design(alike, 2, wideband=True), 1.0, wideband=True)
    ideal, real = (
        sm.rate(band, sm.design(band, 2, coupling=(z, z), **each), 1.0, wideband=True)
        for each in ({"wideband": True}, options)
    )
    assert 0.88 * plain < real < ideal == pytest.approx(plain)

    users = sm.draw_channels("rayleigh", 2, 16, 3, tx_array=dipoles(0.3), seed=1)[:, 0]
    alike = matched(users, z, 50 * np.eye(3))
    d = sm.design(users, 3, 0.1, ends="tx", coupling=(z, None))
    expected = sm.rate(alike, sm.design(alike, 3, 0.1, ends="tx"), 0.1)
    np.testing.assert_allclose(sm.rate(users, d, 0.1), expected, 1e-6)


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (50 * np.eye(4) + np.tri(4), "not reciprocal"),
        (50 * np.eye(4) - 20, "not passive"),
        (np.full((4, 4), 50), "Add a loss_resistance"),
        (60 * np.eye(5), "is for 5 antennas"),
        (np.full((4, 4), np.nan), "NaN"),
        (np.ones(4), "square matrix"),
        ("dipole", "matrix of impedances"),
    ],
)
def test_a_wrong_matrix_is_named(z, message):
    with pytest.raises(ValueError, match=message):
        sm.design(np.eye(4), 1, coupling=(None, z))


def test_an_independent_channel_on_close_antennas_gets_a_warning():
    z = sm.dipole_impedances(16, 0.25, loss_resistance=1)
    with pytest.warns(UserWarning, match="invents gain"):
        sm.design(gaussian(np.random.default_rng(0), 16, 16), 2, coupling=(z, z))
    too_wide = {"model": "cdl-c", "array": {"coupling": z, "spacing": 0.5}}
    with pytest.warns(UserWarning, match="invents gain"):
        sm.run(scenario(channels=5, link={"num_ant": 16}, channel=too_wide), workers=1)


def test_matched_antennas_lose_their_loss_resistance():
    lossy = {"array": {"coupling": 50 * np.eye(8), "loss_resistance": 25}}
    (row,) = sm.run(scenario(0, channels=5, channel=lossy), workers=1).rows
    (plain,) = sm.run(scenario(10 * np.log10(0.25), channels=5), workers=1).rows
    assert row["rate"] == pytest.approx(plain["rate"])


def test_isotropic_scattering_is_correlated_as_the_radiation_resistance():
    h, z = link(4, 0.2, 4000)
    radiating = z.real / 50 - np.eye(4) / 50
    covariance = (h.conj().swapaxes(1, 2) @ h).mean(0) / np.trace(radiating)
    np.testing.assert_allclose(covariance, radiating, atol=0.05)


@pytest.mark.filterwarnings("ignore:The intervals take")
def test_a_studys_schemes_are_their_circuits():
    h, z = link(8, 0.25, 5)
    kinds = "stem", "svd", "hybrid"
    schemes = [{"beamformer": kind, "matching": on} for on in (True, False) for kind in kinds]
    channel = {"array": dipoles(0.25), "normalization": "none"}
    rows = sm.run(scenario(0, schemes, 5, channel=channel), channel=h, workers=1).rows
    stem, digital, _, blind, unmatched, _ = (row["rate"] for row in rows)

    def rate(channel):
        return np.log2(1 + np.linalg.svd(channel)[1][:, :2] ** 2 / 2).sum(1).mean()

    ports = 2 * np.linalg.inv(np.eye(8) + z / 50)
    assert stem == pytest.approx(rate(matched(h, z, z))) == digital
    assert unmatched == pytest.approx(rate(ports @ h @ ports))
    d = sm.design(ports @ h @ ports, 2).with_coupling((z, z))
    assert blind == pytest.approx(sm.rate(h, d, 1.0).mean())
    for row in rows:
        assert row["rate"] < row["capacity"] == pytest.approx(rows[0]["capacity"])
        assert row["radiated"] + row["reflected"] == pytest.approx(1)
        assert (row["radiated"] < 0.9) == ("without matching" in row["scheme"])


@pytest.mark.slow
def test_a_touchstone_file_goes_through_a_study_and_an_export(tmp_path):
    import skrf

    z = sm.dipole_impedances(4, 0.4)
    frequency = skrf.Frequency.from_f([3e9, 4e9], unit="hz")
    skrf.Network(frequency=frequency, z=[z, z], z0=75).write_touchstone(str(tmp_path / "a.s4p"))
    text = "link = {num_ant = 4, num_streams = 2}\nsweep.snr_db = 0\nstop.max_channels = 10\n"
    (tmp_path / "s.toml").write_text(text + 'channel.array.coupling = "a.s4p"\n[[scheme]]')
    options = {"workers": 1, "plots": False}
    (row,) = sm.run(tmp_path / "s.toml", tmp_path / "out", **options).rows
    formula = {"channel.array": {"coupling": "dipole", "spacing": 0.4}}
    (same,) = sm.run(tmp_path / "s.toml", overrides=formula, **options).rows
    assert row["rate"] == pytest.approx(same["rate"])
    with pytest.raises(ValueError, match="covers 3 to 4 GHz"):
        sm.run(tmp_path / "s.toml", overrides={"channel.carrier_frequency": 5e9})

    assert cli("export", tmp_path / "s.toml", "--out", tmp_path / "c").returncode == 0
    h = np.load(tmp_path / "c" / "channel.npy")
    y = [exported_admittance(tmp_path / "c" / f"{end}.csv") for end in ("tx", "rx")]
    gains = np.linalg.svd(matched(h, z, z))[1][:2]
    np.testing.assert_allclose(whole_link(*y, h, z, z)[0], np.diag(gains), atol=1e-8)
    np.testing.assert_allclose(skrf.Network(str(tmp_path / "c" / "rx_antennas.s4p")).z[0], z, 1e-8)

    skrf.Network(frequency=frequency, z=[z + 1, z], z0=75).write_touchstone(str(tmp_path / "a.s4p"))
    with pytest.raises(ValueError, match="coupling"):
        sm.run(tmp_path / "s.toml", tmp_path / "out", **options)
    (tmp_path / "a.s4p").unlink()
    assert sm.load_results(tmp_path / "out").rows == [row]


@pytest.mark.parametrize(
    ("channel", "scheme", "message"),
    [
        ({}, {"matching": False}, "matching has no effect"),
        ({"array": {"spacing": 0.3}}, {}, "channel.array has no effect"),
        ({"array": {"coupling": "dipole", "spacing": 0.1}}, {}, "Add a loss_resistance"),
        ({"array": {"coupling": "dipol"}}, {}, "there is no file"),
        ({"array": {**dipoles(0.3), "type": "planar"}}, {}, "would overlap"),
        ({"model": "cdl-a", "array": {**dipoles(0.5), "type": "planar"}}, {}, "in one row"),
        ({"array": {"coupling": 60 * np.eye(3)}}, {}, "is for 3 antennas"),
        ({"model": "cdl-a", "array": {"coupling": 60 * np.eye(8)}}, {}, "state its spacing"),
        ({"tx_correlation": 0.5, "array": dipoles(0.5)}, {}, "leave tx_correlation out"),
    ],
)
def test_a_wrong_scenario_is_named(channel, scheme, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        sm.run(scenario(0, [scheme], channel=channel), workers=1)
