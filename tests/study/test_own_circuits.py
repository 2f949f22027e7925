"""A user's own MiLAC optimiser is scored as ours is."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from marks import slow
from reference import Y0, adjoint, gaussian
from studies import run_on, scenario

import sionna_milac as sm

pytestmark = pytest.mark.filterwarnings("ignore:For the sum rate", "ignore:The noise was repeated")
LOSSY = sm.Components(q_factor=30, susceptance_range=(-2.5 * Y0, 2.5 * Y0))
BAND = {"ofdm": {"num_subcarriers": 4, "subcarrier_spacing": 3e7}, "channel": {"model": "cdl-a"}}
USERS = {"link": {"num_users": 2}}
UPLINK = {**USERS, "channel": {"direction": "uplink"}}


def run(*schemes, **tables):
    labelled = [{"label": str(index), **keys} for index, keys in enumerate(schemes)]
    return sm.run(scenario(0, labelled, 10, **tables), workers=1)


def designer(**options):
    return lambda h, num_streams, no: sm.design(h, num_streams, no, **options)


@pytest.mark.parametrize(
    ("ours", "options", "tables"),
    [
        ({"components": LOSSY, "refine": 40}, {}, {}),
        ({"components": replace(LOSSY, tolerance=0.05), "converter_bits": 1}, {}, {}),
        ({"components": sm.Components(q_factor=100)}, {"ends": "tx"}, USERS),
        slow({"components": sm.Components(q_factor=100), "adc_bits": 2}, {"ends": "rx"}, UPLINK),
        ({"components": sm.Components(q_factor=300), "adc_bits": 3}, {"wideband": True}, BAND),
        slow(
            {"components": LOSSY}, {}, {"link": {"power": "waterfilling", "convention": "voltage"}}
        ),
        slow({"components": LOSSY}, {}, {"channel": {"csi_nmse_db": -10}}),
    ],
)
def test_a_design_has_the_columns_and_counts_of_our_own_milac(ours, options, tables):
    options = {**options, **{key: ours[key] for key in ("components", "refine") if key in ours}}
    converters = {key: bits for key, bits in ours.items() if key.endswith("bits")}
    results = run(ours, {"beamformer": designer(**options), **converters}, **tables)
    for table in (results.rows, results.hardware):
        built_in, own = (
            {name: value for name, value in row.items() if isinstance(value, int | float)}
            for row in table
        )
        assert own == pytest.approx(built_in, rel=1e-4, abs=1e-9)


def test_networks_serve_as_well_as_their_design():
    def networks(h, num_streams, no):
        d = sm.design(h, num_streams, components=LOSSY)
        return d.tx, d.rx

    built_in, own = run({"components": LOSSY}, {"beamformer": networks}).rows
    assert own["bit_errors"] == built_in["bit_errors"]
    assert own["dissipated"] == pytest.approx(built_in["dissipated"])


def test_a_design_cannot_claim_matrices_that_its_networks_do_not_have():
    def boastful(h, num_streams, no):
        ideal = sm.design(h, num_streams)
        return replace(sm.design(h, num_streams, components=LOSSY), f=ideal.f, g=ideal.g)

    built_in, own = run({"components": LOSSY}, {"beamformer": boastful}).rows
    assert own["rate"] == pytest.approx(built_in["rate"])


def out_of_range(h, num_streams, no):
    d = sm.design(h, num_streams)
    return replace(d.tx, components=LOSSY), d.rx


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (out_of_range, "components cannot be set to"),
        (lambda h, n, no: sm.design(h, n).tx, "needs networks with side = 'tx' and 'rx'"),
        (lambda h, n, no: (sm.design(h, n).tx, sm.design(h, n).g), "a matrix at the other"),
        (lambda h, n, no: sm.design(h[..., :5], n), "needs 8 antennas"),
        (lambda h, n, no: sm.design(h, 1), "at least 2 stream ports"),
    ],
)
def test_circuits_that_do_not_fit_are_refused(function, message):
    with pytest.raises(ValueError, match=message):
        run({"beamformer": function})


def test_a_lossy_combiner_as_a_plain_matrix_gets_a_warning():
    def plain(h, num_streams, no):
        d = sm.design(h, num_streams, no, components=LOSSY, refine=40)
        return d.f, d.g

    with pytest.warns(UserWarning, match="adds no thermal noise.*Return the Design"):
        run({"beamformer": plain})


@pytest.mark.parametrize(
    "combiner",
    [np.linalg.pinv, adjoint, lambda b: adjoint(np.linalg.qr(b)[0])],
    ids=["zero forcing", "matched filter", "orthonormal"],
)
def test_a_digital_combiner_gets_none(combiner):
    def digital(h, num_streams, no):
        f = np.eye(h.shape[-1], num_streams)
        return f, combiner(h @ f)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*thermal noise")
        assert run({"beamformer": digital}).rows[0]["rate"] > 1


def test_a_measured_combiner_may_be_a_hair_above_passive():
    h = gaussian(np.random.default_rng(1), 4, 8, 8)

    def rate(gain):
        def measured(h, num_streams, no):
            d = sm.design(h, num_streams)
            return sm.Stages(analog_precoder=d.f, analog_combiner=gain * d.g, passive=True)

        return run_on(h, {"num_streams": 2}, [{"beamformer": measured}], 0)[0]["rate"]

    assert rate(1.002) == pytest.approx(sm.rate(h, sm.design(h, 2), 1.0).mean())
    with pytest.raises(ValueError, match=r"largest is 1\.05, a gain of 0\.42 dB"):
        rate(1.05)
