"""Hypothesis strategies for small scenarios, which combine the keys that users combine."""

import random
import warnings
from typing import NamedTuple

from hypothesis import strategies as st

import sionna_milac as sm

CHANNELS = 24
MILACS = "stem", "fully"
COUPLED = {"coupling": "dipole", "spacing": 0.3, "loss_resistance": 1}
REAL_PARTS = {"q_factor": 50, "susceptance_range": [-3 * sm.Y0, 3 * sm.Y0]}


class Setting(NamedTuple):
    """The tables of a scenario, but for its schemes."""

    link: dict
    channel: dict
    ofdm: dict | None
    snr_db: int

    @property
    def streams(self):
        return self.link.get("num_users") or self.link["num_streams"]

    @property
    def users(self):
        """``"downlink"``, ``"uplink"``, or ``None`` for one link."""
        return self.channel.get("direction")

    @property
    def has_perfect_csi(self):
        return not any("csi" in key for key in self.channel)

    @property
    def digital_kinds(self):
        return ("zf", "rzf", "wmmse") if self.users else ("svd",)

    def with_link(self, **keys):
        return self._replace(link={**self.link, **keys})

    def scenario(self, *schemes, channels=CHANNELS):
        return {
            "link": self.link,
            "channel": self.channel,
            **({"ofdm": self.ofdm} if self.ofdm else {}),
            "sweep": {"snr_db": self.snr_db},
            "stop": {"min_channels": channels, "max_channels": channels},
            "scheme": [{"label": str(index), **keys} for index, keys in enumerate(schemes)],
        }

    def run(self, *schemes, channels=CHANNELS):
        """A row for each scheme. All meet the same channels, bits and noise."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return sm.run(self.scenario(*schemes, channels=channels), workers=1).rows


class Draw:
    """Draws keys and tables. ``choose`` returns one of its arguments."""

    def __init__(self, choose):
        self.choose = choose

    def maybe(self, key, *values):
        value = self.choose(None, *values)
        return {} if value is None else {key: value}

    def setting(self, users=(None, None, "downlink", "uplink"), ofdm=(False, False, True)):
        choose, maybe = self.choose, self.maybe
        direction = choose(*users)
        link = {
            "num_ant": choose(6, 8, 12),
            "num_users" if direction else "num_streams": choose(2, 1, 3),
            "modulation": choose("qpsk", "16qam"),
            **maybe("convention", None, None, "voltage"),
        }
        channel = {
            "model": choose("rayleigh", "cdl-b", "cdl-c", "rician"),
            **maybe("array", None, None, COUPLED),
            **maybe("csi_nmse_db", None, -15),
            **({"direction": direction} if direction else {}),
        }
        band = None
        if choose(*ofdm):
            band = {"num_subcarriers": 8, "subcarrier_spacing": 1e6}
            band |= maybe("num_guard_carriers", 1)
        return Setting(link, channel, band, choose(0, -10, 10, 20))

    def converters(self):
        bits = None, None, 1, 2, 4
        return self.maybe("dac_bits", *bits) | self.maybe("adc_bits", *bits)

    def scheme(self, setting, kinds=None):
        kind = self.choose(*kinds or [*MILACS, "hybrid", *setting.digital_kinds])
        scheme = {"beamformer": kind, **self.converters()}
        if kind in (*MILACS, "hybrid"):
            scheme |= self.maybe("num_rf_chains", None, setting.streams + 1, 2 * setting.streams)
        if kind == "hybrid":
            scheme |= self.maybe("phase_bits", None, 2)
        if kind in MILACS:
            scheme |= self.choose({}, {}, {"components": REAL_PARTS, "refine": 60})
        if kind in MILACS and setting.users and "num_rf_chains" not in scheme:
            scheme |= self.maybe("equalizer", True)
        if kind in (*MILACS, "hybrid", "wmmse") and setting.users:
            scheme |= self.maybe("objective", "fair")
        return scheme


def draws(count):
    """The first ``count`` seeds. Drawn key by key, most examples would be near the first."""

    def seeded(seed):
        rng = random.Random(seed)
        return Draw(lambda *values: rng.choice(values))

    return st.integers(0, count - 1).map(seeded)
