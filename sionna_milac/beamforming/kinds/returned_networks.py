"""Checks on the circuits that a user's function returns: a ``Design``, or its networks."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, adjoint, safe_sqrt
from sionna_milac.beamforming.assembly import Design
from sionna_milac.beamforming.beams import Beams
from sionna_milac.beamforming.kinds.setup import Setup
from sionna_milac.beamforming.stages import wires
from sionna_milac.network.circuit import Network, response_as
from sionna_milac.network.components import nearest_setting

Returned: TypeAlias = Design | Network | tuple[Any, ...]

_END = {"tx": "transmitter", "rx": "receiver"}


def checked_design(setup: Setup, returned: Returned, h: Array) -> Design:
    """Its networks at the carrier, with the leading axes and in the library of ``h``.

    Only the component values count: F and G are found from them anew.
    """
    xp = namespace(h)
    networks = {side: _checked(setup, end, h) for side, end in _by_side(setup, returned).items()}
    chains = {network.topology.num_streams for network in networks.values()}
    if len(chains) > 1:
        raise ValueError(f"The two networks need equally many stream ports, got {sorted(chains)}.")
    if setup.tunes_to_precoded:
        raise ValueError("receiver = 'precoded' cannot tune a function's analog combiner.")

    responses: dict[str, Array] = {
        side: response_as(end, setup.signal) for side, end in networks.items()
    }
    f, g = (responses[side] if side in networks else wires(setup.num_streams, h) for side in _END)
    gains = safe_sqrt(xp.mean(abs2(xp.diagonal(g @ h @ f)), axis=1, keepdims=True))
    linear = setup.amplitude * f, setup.amplitude * g, None, setup.convention
    perturbed = gains[..., 0] < 0
    design = Design(
        *linear, Beams(adjoint(g), gains, f), networks.get("tx"), networks.get("rx"), perturbed
    )
    design = replace(design, signal=setup.signal)
    if not isinstance(returned, Design):
        return design
    moved = _with_leading_axes(np.asarray(_numpy(returned.perturbed), float)[..., None], h)
    design = replace(design, perturbed=moved[..., 0] > 0, objective=returned.objective)
    return replace(design, power=_own_power(setup, returned, h))


def _by_side(setup: Setup, returned: Returned) -> dict[str, Network]:
    if isinstance(returned, Design):
        networks: list[Any] = returned.networks
    else:
        networks = [returned] if isinstance(returned, Network) else list(returned)
    networks = [network for network in networks if network is not None]
    if not all(isinstance(network, Network) for network in networks):
        raise ValueError(
            "The function returns a Network at one end and a matrix at the other. Return two "
            "networks, or sm.Stages with each network's response() and passive=True."
        )
    sides = tuple(network.topology.side for network in networks)
    if sides != setup.sides:
        raise ValueError(
            f"This link needs networks with side = {' and '.join(map(repr, setup.sides))}, in that "
            f"order, but the function returns {' and '.join(map(repr, sides))}."
        )
    return dict(zip(sides, networks, strict=True))


def _checked(setup: Setup, network: Network, h: Array) -> Network:
    topology, side = network.topology, network.topology.side
    antennas = dict(zip(setup.sides, setup.array_sizes, strict=True))[side]
    if topology.num_ant != antennas or topology.num_streams < setup.num_streams:
        raise ValueError(
            f"The {_END[side]}'s network needs {antennas} antennas and at least "
            f"{setup.num_streams} stream ports, got {topology.num_ant} and {topology.num_streams}."
        )
    if network.antennas is not None:
        raise ValueError(
            f"The {_END[side]}'s network was tuned with coupling, but the h that a function gets "
            "includes the antennas already: leave coupling out."
        )
    if setup.matching == "self":
        raise ValueError(
            "matching = 'self' is for digital and hybrid arrays, and not for networks."
        )
    values = _numpy(network.values)
    if not np.isfinite(values).all():
        raise ValueError(f"The {_END[side]}'s network has NaN or infinite values.")
    settable = nearest_setting(network.components, values)
    if not np.allclose(settable, values, rtol=1e-5, atol=1e-8):
        worst = np.abs(settable - values).argmax()
        raise ValueError(
            f"The {_END[side]}'s components cannot be set to {values.flat[worst]:.4g} S: the "
            f"nearest value within their range and resolution is {settable.flat[worst]:.4g} S."
        )
    return replace(network, values=_with_leading_axes(values, h), errors=None)


def _own_power(setup: Setup, design: Design, h: Array) -> Array | None:
    """A design's shares. If they are equal, or for spare RF chains, ``link.power`` holds."""
    power = _numpy(design.power)
    is_equal = np.allclose(power, 1 / power.shape[-1])
    if is_equal or setup.is_uplink or power.shape[-1] != setup.num_streams:
        return None
    if not (power >= 0).all() or power.sum(-1).max() > 1 + 1e-4:
        raise ValueError(
            "The design's power must be shares that are not negative and sum to at most 1, got a "
            f"sum of {power.sum(-1).max():.4g}."
        )
    return _with_leading_axes(power, h)


def _with_leading_axes(x: np.ndarray, h: Array) -> Array:
    """``[batch, subcarrier or 1, last]``, in the library of ``h``."""
    given, batch = x.shape, int(h.shape[0])
    x = x[None] if x.ndim == 1 else x
    x = x[:, None] if x.ndim == 2 else x
    if x.ndim != 3 or len(x) not in (1, batch) or x.shape[1] not in (1, h.shape[1]):
        raise ValueError(f"The networks have the leading axes {given[:-1]}: they need those of h.")
    return namespace(h).asarray(np.broadcast_to(x, (batch, *x.shape[1:])), "float64", h)


def _numpy(x: Array) -> np.ndarray:
    return np.asarray(namespace(x).to_numpy(x))
