"""What a precoder or a combiner needs, however it is built: its power, currents and noise."""

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import adjoint, eye, safe_sqrt, scale_by
from sionna_milac.beamforming.options import AMPLITUDE
from sionna_milac.network.antennas import Coupling, converted


def as_currents(coupling: Coupling, v: Array, u: Array) -> tuple[Array, Array]:
    """The antennas' currents that deliver these beams."""
    signals = "delivered", "current"
    return converted(coupling.tx, v, *signals), converted(coupling.rx, u, *signals)


def with_power(matrix: Array, power: Array) -> Array:
    """``matrix`` with each stream's column scaled to its share of the power."""
    return scale_by(matrix, safe_sqrt(power)[..., None, :])


def thermal_noise_factor(g: Array, convention: str) -> Array:
    """A square root of ``I - G G^H``: the noise that a passive combiner adds, over ``no``."""
    xp = namespace(g)
    g = xp.asarray(g, "complex128")
    # The margin covers rounding in G, which may come in single precision.
    full = (1 + 2e-6) * AMPLITUDE[convention] ** 2 * eye(int(g.shape[-2]), g)
    return xp.cholesky(full - g @ adjoint(g))
