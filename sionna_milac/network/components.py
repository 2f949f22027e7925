"""What real components add to the paper's ideal ones: loss, limits, steps and errors."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.network.elements import ConstantQ, Element, VaractorCircuit
from sionna_milac.network.reference import Y0
from sionna_milac.network.varactor import Varactor
from sionna_milac.support.checks import checked_count, is_finite, store_number


@dataclass(frozen=True)
class Components:
    """The parts that a network is made of. The default is the paper's ideal component.

    Args:
        q_factor: Each component has conductance ``|B| / q_factor``.
        susceptance_range: ``(low, high)`` in siemens, for each component's own value.
        bits: ``2**bits`` uniform levels over the range, both ends included.
        tolerance: Standard deviation of a relative Gaussian error that the designer does not
            know. It acts on the susceptance, or on a varactor's capacitance.
        varactor: A circuit that sets both the range and the loss.
        seed: Seed of the errors. One seed is one built device, the same for every channel.
        reactive: Make each component a capacitor or an inductor, whose susceptance follows
            frequency. A varactor always does.
        carrier_frequency: Where reactive components are tuned, in hertz. A scenario takes the
            channel's.

    Example:
        >>> import sionna_milac as sm
        >>> sm.Components(q_factor=100, susceptance_range=(-sm.Y0, sm.Y0), bits=6).limits
        (-0.02, 0.02)
    """

    q_factor: float | None = None
    susceptance_range: tuple[float, float] | None = None
    bits: int | None = None
    tolerance: float = 0.0
    varactor: Varactor | None = None
    seed: int = 0
    reactive: bool = False
    carrier_frequency: float | None = None

    def __post_init__(self) -> None:
        if self.q_factor is not None:
            store_number(self, "q_factor", may_be_zero=False)
        store_number(self, "tolerance", may_be_zero=True)
        if self.tolerance >= 1:
            raise ValueError(f"tolerance is a fraction, 0.05 for 5%, got {self.tolerance:g}.")
        object.__setattr__(self, "seed", checked_count(self.seed, "seed", 0, 2**32 - 1))
        if not isinstance(self.varactor, Varactor | None):
            raise ValueError(f"varactor must be a Varactor, got {self.varactor!r}.")
        if self.varactor is not None and self.q_factor is not None:
            raise ValueError("Give q_factor or varactor, not both: a varactor has its own loss.")
        if self.susceptance_range is not None:
            object.__setattr__(self, "susceptance_range", _checked_range(self.susceptance_range))
        if self.varactor is not None and self.limits and self.limits[0] >= self.limits[1]:
            raise ValueError(
                f"susceptance_range = {self.susceptance_range} is outside the varactor's range, "
                f"{self.varactor.susceptance_range} S."
            )
        if self.bits is not None:
            object.__setattr__(self, "bits", checked_count(self.bits, "bits", 1, 32))
            if self.limits is None:
                raise ValueError("bits needs a susceptance_range or a varactor to divide up.")
        self._check_carrier()

    def _check_carrier(self) -> None:
        if not isinstance(self.reactive, bool):
            raise ValueError(f"reactive must be True or False, got {self.reactive!r}.")
        if self.carrier_frequency is None:
            return
        store_number(self, "carrier_frequency", may_be_zero=False)
        if self.carrier_frequency < 1e6:
            raise ValueError(f"carrier_frequency is in hertz, got {self.carrier_frequency:g}.")
        if self.varactor is not None:
            raise ValueError("A varactor has its own carrier_frequency: state it there.")
        if not self.reactive:
            raise ValueError("carrier_frequency has no effect unless reactive is set.")

    @property
    def element(self) -> Element:
        """The model of one component's admittance."""
        if self.varactor is not None:
            return VaractorCircuit(self.varactor)
        return ConstantQ(self.q_factor or math.inf)

    @property
    def follows_frequency(self) -> bool:
        """Whether the admittances differ over a band."""
        return self.reactive or self.varactor is not None

    @property
    def carrier(self) -> float:
        """Where components that follow frequency are tuned, in hertz."""
        if self.varactor is not None:
            return self.varactor.carrier_frequency
        if self.carrier_frequency is None:
            raise ValueError(
                "Away from the carrier, reactive components need to know it: give "
                "Components(reactive=True, carrier_frequency=...) in hertz."
            )
        return self.carrier_frequency

    @property
    def limits(self) -> tuple[float, float] | None:
        """Lowest and highest susceptance that can be set, in siemens, if there are any."""
        if self.varactor is None:
            return self.susceptance_range
        low, high = self.varactor.susceptance_range
        wanted = self.susceptance_range or (low, high)
        return max(low, wanted[0]), min(high, wanted[1])

    @property
    def is_exact(self) -> bool:
        """Whether each takes any value at the carrier, without loss or error."""
        return self.element.is_lossless and self.limits is None and self.tolerance == 0

    @property
    def can_be_open(self) -> bool:
        """Whether a component can be set to no admittance at all, as if it were not there."""
        is_settable = self.varactor is None and abs(nearest_setting(self, np.zeros(()))) < 1e-12
        return bool(is_settable and self.element.conductance(0.0) == 0)

    @property
    def is_ideal(self) -> bool:
        return self.is_exact and not self.reactive


def nearest_setting(components: Components, values: Array) -> Array:
    """The susceptances closest to ``values`` that the components can be set to."""
    if components.limits is None:
        return values
    xp = namespace(values)
    low, high = components.limits
    if components.bits is not None:
        step = (high - low) / (2**components.bits - 1)
        values = low + step * xp.round((values - low) / step)
    return xp.clip(values, low, high)


def actual_settings(components: Components, values: Array, errors: Array | None) -> Array:
    """Susceptances, or a varactor's capacitances, with standard normal ``errors`` applied."""
    settings = components.element.setting(values)
    if errors is None:
        return settings
    # No error turns a capacitor into an inductor.
    return settings * namespace(values).clip(1 + components.tolerance * errors, 1e-3, None)


def admittance(
    components: Components, values: Array, errors: Array | None, frequency: Array | None
) -> Array:
    """In siemens, of components that are set to ``values``; by default at the carrier."""
    settings = actual_settings(components, values, errors)
    if frequency is None or not components.follows_frequency:
        return components.element.at_carrier(settings)
    return components.element.off_carrier(settings, frequency, components.carrier)


def _checked_range(limits: Any) -> tuple[float, float]:
    pair = list(limits) if hasattr(limits, "__len__") else []
    if len(pair) != 2 or not all(is_finite(limit) for limit in pair):
        raise ValueError(f"susceptance_range must be (low, high) in siemens, got {limits!r}.")
    if pair[0] >= pair[1]:
        raise ValueError(f"susceptance_range = {tuple(pair)} is empty: low must be below high.")
    return float(pair[0]), float(pair[1])


def warn_of_range(limits: Any) -> None:
    """Warn of bare numbers that were most likely meant in units of Y0."""
    sizes = [abs(limit) for limit in limits or () if isinstance(limit, int | float)]
    if max(sizes, default=0) >= 1:
        warnings.warn(
            f"susceptance_range = {list(limits)} is in siemens, so it reaches {max(sizes) / Y0:g} "
            'Y0 and hardly limits anything. Y0 is 0.02 S: write "2.5 Y0" in a scenario, or '
            "2.5 * sm.Y0.",
            stacklevel=1,
        )
