"""Antennas with mutual coupling, as the load of a network.

In units of the ports' reference, currents ``i`` need the voltages ``z i``, and take the power
``i^H Re(z) i``. A channel ``h`` is the transfer impedance between two arrays over twice the
reference. Signals at the antennas are stated in one of four ways:

``"current"``
    ``i``, on which ``h`` acts.
``"delivered"``
    ``Re(z)^(1/2) i``, whose squared norm is the power. In these variables the link is
    equivalent to one of matched, uncoupled antennas with white noise.
``"incident"``
    ``(z + I) i / 2``, the waves that 50-ohm ports send.
``"self-matched"``
    ``Re(d)^(-1/2) (z + conj(d)) i / 2``, with ``d`` the diagonal of ``z``: the waves that the ports
    send if each antenna has a lossless two-port that matches its self-impedance.
"""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2
from sionna_milac.network.reference import Y0

_ASYMMETRY, _SINGULAR = 1e-3, 1e-9
# Matching may raise the gain of a physical channel, but not by this much at an end.
_MAX_MATCHING_GAIN = 6
INVENTED_GAIN = (
    "Much of the channel lies in current patterns that these antennas hardly radiate, so matching "
    "them invents gain. An i.i.d. channel does that, or one of another array."
)


@dataclass(frozen=True, eq=False)
class Antennas:
    """The real and imaginary parts of an array's impedance matrix, in ohms."""

    resistance: Any
    reactance: Any
    _matrices: ClassVar[dict[str, np.ndarray]]  # of each instance, and not stored

    def __post_init__(self) -> None:
        z = Y0 * (np.array(self.resistance, float) + 1j * np.array(self.reactance, float))
        eigenvalues, modes = np.linalg.eigh(z.real)
        root, inverse_root = ((modes * eigenvalues**power) @ modes.T + 0j for power in (0.5, -0.5))
        y, identity = np.linalg.inv(z), np.eye(len(z))
        z_self = np.diag(z)
        to_self_matched = (z + np.diag(z_self.conj())) / (2 * np.sqrt(z_self.real))[:, None]
        matrices = {
            "admittance": y,
            "voltage to current": y,
            "voltage to delivered": root @ y,
            "voltage to incident": (identity + y) / 2,
            "current to delivered": root,
            "current to incident": (identity + z) / 2,
            "delivered to current": inverse_root,
            "delivered to voltage": z @ inverse_root,
            "incident to delivered": 2 * root @ np.linalg.inv(identity + z),
            "self-matched to delivered": root @ np.linalg.inv(to_self_matched),
        }
        object.__setattr__(self, "_matrices", matrices)

    @classmethod
    def of(cls, impedances: Any, name: str) -> "Antennas | None":
        """From a checked matrix in ohms. Matched, uncoupled antennas are ``None``."""
        if impedances is None or isinstance(impedances, Antennas):
            return impedances
        z = checked_impedances(impedances, name)
        return None if np.abs(Y0 * z - np.eye(len(z))).max() < 1e-12 else cls(z.real, z.imag)

    @property
    def count(self) -> int:
        return len(self.resistance)

    @property
    def impedances(self) -> np.ndarray:
        return np.array(self.resistance) + 1j * np.array(self.reactance)

    def matrix(self, name: str, like: Array) -> Array:
        """``"admittance"`` in units of Y0, or a change of signal, as ``"voltage to current"``."""
        return namespace(like).asarray(self._matrices[name], "complex128", like)


def converted(antennas: Antennas | None, x: Array, given: str, wanted: str) -> Array:
    """Columns ``[..., num_ant, n]`` as another kind of signal. Matched antennas have only one."""
    if antennas is None or given == wanted:
        return x
    return antennas.matrix(f"{given} to {wanted}", x) @ x


class Coupling(NamedTuple):
    tx: Antennas | None = None
    rx: Antennas | None = None

    @classmethod
    def of(cls, value: Any) -> "Coupling | None":
        """From the ``coupling`` that a user gives."""
        if value is None:
            return None
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise ValueError(
                "coupling must be a pair (z_tx, z_rx) of impedance matrices in ohms, with None for "
                "an end that is matched."
            )
        tx, rx = Antennas.of(value[0], "coupling's z_tx"), Antennas.of(value[1], "coupling's z_rx")
        return None if tx is None and rx is None else cls(tx, rx)

    def at(self, side: str) -> Antennas | None:
        return self.tx if side == "tx" else self.rx

    def check_sizes(self, num_tx_ant: int, num_rx_ant: int) -> None:
        for side, size in (("tx", num_tx_ant), ("rx", num_rx_ant)):
            antennas = self.at(side)
            if antennas is not None and antennas.count != size:
                raise ValueError(
                    f"coupling's z_{side} is for {antennas.count} antennas, but the link has "
                    f"{size} at that end."
                )

    def channel(self, h: Array, given: str, wanted: str) -> Array:
        """A channel between one kind of signal, ``[..., rx, tx]``, as that between another."""
        xp = namespace(h)
        if self.tx is not None:
            h = h @ self.tx.matrix(f"{wanted} to {given}", h)
        if self.rx is not None:
            h = xp.swap(self.rx.matrix(f"{wanted} to {given}", h)) @ h
        return h

    def matched(self, h: Array) -> Array:
        """A user's ``h`` as the equivalent channel after ideal multiport matching."""
        self.check_sizes(int(h.shape[-1]), int(h.shape[-2]))
        matched, xp = self.channel(h, "current", "delivered"), namespace(h)
        if xp.is_concrete(h) and self.has_supergain(
            *(abs2(xp.to_numpy(x)).sum() for x in (h, matched))
        ):
            warnings.warn(
                f"{INVENTED_GAIN} Draw h with the same coupling, by sm.draw_channels.", stacklevel=1
            )
        return matched

    def has_supergain(self, given: Any, matched: Any) -> Any:
        """Whether matching gives unphysical supergain, from the squared norms before and after."""
        ends = [end for end in self if end is not None]
        alone = given / np.prod([Y0 * np.diag(end.resistance).mean() for end in ends])
        return matched > _MAX_MATCHING_GAIN ** len(ends) * alone


UNCOUPLED = Coupling()


def checked_impedances(impedances: Any, name: str) -> np.ndarray:
    """The symmetric matrix, once it is reciprocal and passive."""
    try:
        z = np.array(namespace(impedances).to_numpy(impedances), complex)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a matrix of impedances in ohms.") from None
    if z.ndim != 2 or z.shape[0] != z.shape[1] or not z.size:
        raise ValueError(f"{name} must be a square matrix in ohms, got shape {z.shape}.")
    if not np.isfinite(z).all():
        raise ValueError(f"{name} contains NaN or infinite entries.")
    if (asymmetry := np.abs(z - z.T).max()) > _ASYMMETRY * np.abs(z).max():
        raise ValueError(
            f"{name} is not reciprocal: it differs from its transpose by up to {asymmetry:.3g} "
            "ohm. If that is measurement noise, give (Z + Z.T) / 2."
        )
    z = (z + z.T) / 2
    least, *_, most = np.linalg.eigvalsh(z.real).repeat(2)
    if least < -_SINGULAR * most or most <= 0:
        raise ValueError(
            f"{name} is not passive: its real part has the eigenvalue {least:.3g} ohm, so some "
            "currents would draw power from nothing."
        )
    if least < _SINGULAR * most:
        raise ValueError(
            f"{name} is singular in its real part: some currents neither radiate nor are lost, as "
            "on close antennas without loss. Add a loss_resistance, such as 1 ohm, to its diagonal."
        )
    if most < 2:
        warnings.warn(
            f"{name} has no resistance above {most:.3g} ohm. It is in ohms, and neither normalised "
            "nor a scattering matrix.",
            stacklevel=1,
        )
    return z
