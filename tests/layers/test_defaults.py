"""Defaults that suit only some chains warn, and the remedy that they name gives the right BER."""

import json

import numpy as np
import pytest
from frameworks import COMPILED, SIONNA, UNCOMPILED, array, run, tensor
from reference import gaussian

import sionna_milac as sm
from sionna_milac.layers import (
    MiLACCombiner,
    MiLACPrecoder,
    OFDMMiLACCombiner,
    OFDMMiLACPrecoder,
    SVDCombiner,
    SVDPrecoder,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ofdm, mimo = SIONNA.module("ofdm"), SIONNA.module("mimo")


def qpsk(rng, *shape):
    return (rng.choice([-1, 1], shape) + 1j * rng.choice([-1, 1], shape)) / 2**0.5


def ber(z, s):
    return np.mean([z.real * s.real < 0, z.imag * s.imag < 0])


def saved(layer):
    return type(layer).from_config(json.loads(json.dumps(layer.get_config())))


@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize(("kind", "users"), [(MiLACPrecoder, 4), (SVDPrecoder, 1)])
def test_a_precoder_with_a_row_for_each_stream_asks_who_receives(mode, kind, users):
    rng = np.random.default_rng(0)
    s, h = qpsk(rng, 8, users), gaussian(rng, 8, users, 16)
    with pytest.warns(UserWarning, match="MiLACPrecoder with ends='tx'"):
        run(mode, saved(kind(users)), s, h)
    saved(kind(users, ends="both"))(s, h)
    kind(users)(s, sm.design(h, users))


@pytest.mark.parametrize("mode", [COMPILED])
def test_a_compiled_layer_warns_too(mode):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="ends='tx'"):
        run(mode, MiLACPrecoder(2), qpsk(rng, 3, 2), gaussian(rng, 3, 2, 4), backend="aot_eager")


@pytest.mark.slow
def test_users_on_the_rows_get_their_bits_with_ends_tx():
    rng = np.random.default_rng(0)
    s, h = qpsk(rng, 50, 4), gaussian(rng, 50, 4, 16)
    assert ber(np.einsum("but,bt->bu", h, array(MiLACPrecoder(4, ends="tx")(s, h))), s) == 0


@pytest.mark.slow
@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize("on_a_grid", [False, True])
def test_the_sum_rate_warns_when_it_switches_a_user_off(mode, on_a_grid):
    def gains(mode, weakest, **options):
        h = (np.eye(2, 4) * [[1], [weakest]] + 0j)[None]
        if on_a_grid:
            tables = (
                ofdm.ResourceGrid(1, 2, 30e3, 1, 2),
                mimo.StreamManagement(np.ones((2, 1), int), 2),
            )
            layer, s = OFDMMiLACPrecoder(*tables, True, **options), np.ones((1, 1, 2, 1, 2))
            h = np.tile(h[:, :, None, None, :, None, None], 2)
        else:
            layer = MiLACPrecoder(2, ends="tx", return_effective_channel=True, **options)
            s = np.ones((1, 2))
        h_eff = run(mode, lambda s, h: layer(s, h, 0.1), s + 0j, h)[1]
        return abs(np.diag(h_eff.reshape(2, 2, -1)[..., 0])) ** 2

    with pytest.warns(UserWarning, match="set objective='fair'"):
        assert gains(mode, 0.1)[1] < 1e-6
    # For orthogonal users, the harmonic mean of the SINRs is largest at powers of 1 / |h|.
    np.testing.assert_allclose(gains(mode, 0.1, objective="fair"), [1 / 11, 0.1 / 11], rtol=1e-3)
    gains("eager", 0.1, objective="sum_rate")
    gains("eager", 1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", UNCOMPILED)
def test_a_combiner_that_separates_users_warns_and_the_subspace_loses_nothing(mode):
    rng = np.random.default_rng(1)
    y, h = gaussian(rng, 3, 8), gaussian(rng, 3, 8, 4)

    def gram(mode, **options):
        layer = MiLACCombiner(4, ends="rx", return_effective_channel=True, **options)
        h_eff = run(mode, lambda y, h: layer(y, h, 0.5), y, h)[1]
        return h_eff.conj().swapaxes(1, 2) @ h_eff

    digital = h.conj().swapaxes(1, 2) @ h
    with pytest.warns(UserWarning, match="objective='subspace'"):
        assert abs(gram(mode) - digital).max() > 0.5
    np.testing.assert_allclose(gram(mode, objective="subspace"), digital, atol=1e-4)
    gram("eager", objective="sum_rate")
    MiLACCombiner(4, ends="rx")(y, h)
    MiLACCombiner(1, ends="rx")(y, h[..., :1], 0.5)


def pilot_link(count, rx_ant=4):
    grid = ofdm.ResourceGrid(2, 24, 15e3, 1, 2, 0, (0, 0), False, "kronecker", [0])
    tables = grid, mimo.StreamManagement(np.ones((1, 1), int), 2)
    frequencies = np.arange(24) * 15e3
    h = sm.draw_channels("cdl-b", count, 16, rx_ant, frequencies=frequencies, seed=0)
    h = np.repeat(h.transpose(0, 2, 3, 1)[:, None, :, None, :, None], 2, 5).astype("c8")
    s = qpsk(np.random.default_rng(2), count, 1, 2, 24).astype("c8")
    return tables, h, s, array(ofdm.ResourceGridMapper(grid)(tensor(s)))


@pytest.mark.slow
@pytest.mark.parametrize("mode", UNCOMPILED)
def test_a_network_for_each_subcarrier_needs_continuous_phases_before_an_estimator(mode):
    tables, h, s, x = pilot_link(6)

    def ls_ber(mode, **options):
        precoder = saved(OFDMMiLACPrecoder(*tables, per_subcarrier=True, **options))
        y = tensor(np.einsum("bratsk,btsk->brask", h[:, :, :, 0], run(mode, precoder, x, h)[:, 0]))
        no = tensor(np.float32(1e-3))
        estimate = SIONNA.call(ofdm.LSChannelEstimator(tables[0], "nn"), y, no)
        return ber(array(SIONNA.call(ofdm.LMMSEEqualizer(*tables), y, *estimate, no)[0]), s)

    with pytest.warns(UserWarning, match="Set phases='continuous'"):
        assert ls_ber(mode) > 0.02
    assert ls_ber(mode, phases="continuous") == 0
    ls_ber("eager", phases="smallest")


def test_phase_jumps_warn_only_where_they_can_reach_an_estimator():
    tables, h, _, x = pilot_link(1)
    y = h[:, :, :, 0, 0]
    OFDMMiLACPrecoder(ofdm.ResourceGrid(2, 24, 15e3, 1, 2), tables[1], per_subcarrier=True)(x, h)
    with pytest.warns(UserWarning, match="phases jump"):
        OFDMMiLACCombiner(*tables, per_subcarrier=True)(y, h)
    OFDMMiLACCombiner(*tables, per_subcarrier=True, ends="rx")(y, h[:, :, :, :, :2])
    with pytest.warns(UserWarning, match="phases jump"):
        OFDMMiLACCombiner(*tables, per_subcarrier=True, ends="rx", num_streams=1)(
            y, h[:, :, :, :, :2]
        )


@pytest.mark.parametrize("mode", UNCOMPILED)
@pytest.mark.parametrize("kind", [MiLACCombiner, SVDCombiner])
def test_continuous_phases_ask_for_a_phase_correction(mode, kind):
    rng = np.random.default_rng(3)
    y, h = gaussian(rng, 2, 4), gaussian(rng, 2, 4, 4)
    with pytest.warns(UserWarning, match="Divide each output by its complex gain"):
        run(mode, kind(2, phases="continuous"), y, h)
    kind(2, phases="continuous", ends="both")(y, h)


@pytest.mark.slow
def test_an_ofdm_combiners_own_effective_channel_lacks_the_phase_error():
    tables, h, _, _ = pilot_link(1)
    OFDMMiLACCombiner(*tables, phases="continuous")(h[:, :, :, 0, 0], h)
    with pytest.warns(UserWarning, match="phase error"):
        OFDMMiLACCombiner(*tables, True, phases="continuous")(h[:, :, :, 0, 0], h)


@pytest.mark.slow
def test_with_the_phase_correction_the_ber_is_that_of_a_study():
    rng, count, no = np.random.default_rng(4), 1500, 0.1
    h, s = gaussian(rng, count, 1, 16, 16), qpsk(rng, count, 40, 2)
    at_tx, at_rx = (h + 0.1 * gaussian(rng, *h.shape) for _ in range(2))
    precoder = MiLACPrecoder(2, phases="continuous")
    combiner = MiLACCombiner(2, phases="continuous", ends="both")

    def link(s):
        y = array(precoder(s, at_tx)) @ h[:, 0].swapaxes(1, 2)
        return array(combiner(y + no**0.5 * gaussian(rng, *y.shape), at_rx))

    # Sent this strongly, one pilot for each stream shows G H F without noise.
    h_eff = link(np.tile(1e4 * np.eye(2), (count, 1, 1))).swapaxes(1, 2) / 1e4
    z = link(s)
    corrected = ber(z / np.einsum("bii->bi", h_eff)[:, None], s)
    study = {
        "link": {"num_ant": 16, "num_streams": 2},
        "channel": {"tx_csi_nmse_db": -20, "rx_csi_nmse_db": -20},
        "sweep": {"snr_db": 10},
        "scheme": [{}],
        "stop": {"min_channels": 4000, "max_channels": 4000},
    }
    assert corrected == pytest.approx(sm.run(study, workers=1).rows[0]["ber"], rel=0.4)
    assert ber(z, s) > 4 * corrected


@pytest.mark.slow
@pytest.mark.parametrize("mode", UNCOMPILED)
def test_a_pusch_receiver_in_time_with_perfect_csi_warns_and_on_the_grid_decodes(mode):
    nr, rng, no = SIONNA.module("nr"), np.random.default_rng(5), tensor(np.float32(0.01))
    pusch = nr.PUSCHTransmitter(nr.PUSCHConfig(), output_domain="time")
    grid, (x, bits), gains = pusch.resource_grid, map(array, pusch(2)), gaussian(rng, 2, 1, 4, 1)
    y = (gains * x + 0.1 * gaussian(rng, 2, 1, 4, x.shape[-1])).astype("c8")
    h = np.tile(gains[..., None, None, None], (grid.num_ofdm_symbols, grid.fft_size)).astype("c8")
    combiner = saved(OFDMMiLACCombiner(grid, None, True, ends="rx"))
    with pytest.warns(UserWarning, match="give the receiver input_domain='freq'"):
        run(mode, combiner, y, h)
    OFDMMiLACCombiner(grid, ends="rx")(y, h)

    z, h_eff = combiner(
        ofdm.OFDMDemodulator(grid.fft_size, 0, grid.cyclic_prefix_length)(tensor(y)), h
    )
    receiver = nr.PUSCHReceiver(pusch, channel_estimator="perfect", input_domain="freq")
    decoded = receiver([z, h_eff, no]) if SIONNA.major == 0 else receiver(z, no, h_eff)
    np.testing.assert_array_equal(array(decoded), bits)
