"""``sm.Link``, on Sionna's blocks, beside the study for any combination of a scenario's keys."""

import numpy as np
import pytest
from combinations import draws
from frameworks import SIONNA, array
from hypothesis import given, settings

import sionna_milac as sm

CHANNELS = 150


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_the_link_model_has_the_studys_ber():
    @settings(max_examples=30)
    @given(draws(30))
    def check(draw):
        setting = draw.setting()._replace(snr_db=draw.choose(-5, 0, 5))
        scheme = draw.scheme(setting)
        if not setting.users:
            setting = setting.with_link(power=draw.choose("equal", "equal", "waterfilling"))
        (row,) = setting.run(scheme, channels=CHANNELS)

        SIONNA.config.seed = 1
        bits, decided = sm.Link.from_scenario(setting.scenario(scheme))(CHANNELS, row["ebno_db"])
        ber = np.mean(array(bits) != array(decided))
        assert ber == pytest.approx(row["ber"], abs=1.2 * (row["ber_high"] - row["ber_low"]))

    check()
