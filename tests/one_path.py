"""One random MiLAC link, as a study's tables and as the options of ``sm.design`` and the layers."""

import numpy as np
from reference import Y0, gaussian
from studies import run_on

import sionna_milac as sm

NO, SPACING = 0.5, 2e7
OFFSETS = (np.arange(4) - 2) * SPACING
DIPOLES = {"coupling": "dipole", "spacing": 0.3, "loss_resistance": 1}
PARTS = [
    {},
    {"q_factor": 100, "susceptance_range": (-3 * Y0, 3 * Y0)},
    {"reactive": True, "carrier_frequency": 3.5e9},
]


class Case:
    def __init__(self, draw):
        self.ends = ends = draw.choose("both", "tx", "rx")
        self.wideband = draw.choose(False, True)
        parts, chains = draw.choose(*PARTS), draw.choose(2, 2, 3)
        shared = {
            "num_rf_chains": chains,
            "refine": draw.choose(False, 20),
            "architecture": draw.choose("stem", "fully"),
        }
        self.link, self.channel = link, channel = {"num_streams": 2}, {}
        self.options = options = {"ends": ends, "components": sm.Components(**parts), **shared}
        self.scheme = scheme = {"components": parts, **shared}
        if ends == "both":
            link["power"] = options["power"] = draw.choose("equal", "waterfilling")
        else:
            link["num_users"], channel["direction"] = 2, "uplink" if ends == "rx" else "downlink"
            scheme["objective"] = options["objective"] = draw.choose("sum_rate", "fair")
            scheme["equalizer"] = chains > 2
        if ends != "both" and chains > 2:
            scheme["balance_users"] = options["balance_users"] = draw.choose(False, True)
        if draw.choose(False, True):
            z, channel["array"] = sm.dipole_impedances(6, 0.3, loss_resistance=1), DIPOLES
            options["coupling"] = (None if ends == "rx" else z, None if ends == "tx" else z)

        sizes = {"both": (6, 6), "tx": (2, 6), "rx": (6, 2)}[ends]
        self.h = gaussian(np.random.default_rng(0), 3, *([4] * self.wideband), *sizes)
        # Refinement amplifies rounding errors.
        self.tolerance = 2e-3 if shared["refine"] else 1e-6

    def rate_in_a_study(self):
        band = (
            {"ofdm": {"num_subcarriers": 4, "subcarrier_spacing": SPACING}} if self.wideband else {}
        )
        (row,) = run_on(self.h, self.link, [self.scheme], -10 * np.log10(NO), self.channel, **band)
        return row["rate"]
