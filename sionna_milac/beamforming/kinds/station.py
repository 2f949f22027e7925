"""What the kinds of beamformer share where they are a base station, with users at the other end."""

from typing import Annotated

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2
from sionna_milac.beamforming.assembly import Design
from sionna_milac.beamforming.csi import Estimate
from sionna_milac.beamforming.digital_stage import best_baseband_beams, station_stages
from sionna_milac.beamforming.kinds.base import Tuning
from sionna_milac.beamforming.kinds.setup import Setup
from sionna_milac.beamforming.options import USER_OBJECTIVES
from sionna_milac.beamforming.stages import product
from sionna_milac.beamforming.users import objective
from sionna_milac.beamforming.users.passive import as_beams
from sionna_milac.support.settings import one_of

Objective = Annotated[str, one_of(*USER_OBJECTIVES)]
# With less than this of an equal share of the power, a user counts as switched off.
_OFF = 1e-3


def rows_for_users(setup: Setup, estimate: Estimate) -> Array:
    """``[batch, subcarrier, user, antenna]``, in either direction."""
    return namespace(estimate.h).swap(estimate.h) if setup.is_uplink else estimate.h


def over_noise(setup: Setup, h: Array, no: Array) -> Array:
    return objective.over_noise(h, no / setup.amplitude**2)


def best_digital_stage(setup: Setup, h: Array, no: Array, aim: str | None) -> Array:
    return best_baseband_beams(over_noise(setup, h, no), setup.is_uplink, aim)


def station_tuning(setup: Setup, h: Array, baseband: Array, analog: Array = None) -> Tuning:
    """For a base station with this digital and analog stage, which are written as a downlink's."""
    stages = station_stages(baseband, analog, setup.is_uplink, setup.amplitude, passive=False)
    beams = as_beams(h, product(analog, baseband), setup.is_uplink)
    design = Design(stages.f, stages.g, None, setup.convention, beams)
    return Tuning(design, stages).with_lmmse_receiver(setup)


def switched_off(setup: Setup, tuning: Tuning, aim: str | None) -> dict[str, Array]:
    """The share of a downlink's users that the sum rate gives no power."""
    if not setup.users or setup.is_uplink or aim == "fair":
        return {}
    design = tuning.design
    if tuning.stages.digital_precoder is None and design.power is not None:
        shares = design.power * setup.num_streams
    else:
        shares = abs2(design.f / setup.amplitude).sum(-2)
    by_user = shares.reshape(*shares.shape[:2], setup.users.number, -1).mean(-1)
    return {"users_off": (by_user < _OFF).mean((1, 2))}


def models(setup: Setup, aim: str | None) -> set[str]:
    """:attr:`Beamformer.models` for a kind that searches for its users' objective."""
    selects_users = setup.users and setup.num_streams > 1 and not setup.is_uplink and aim != "fair"
    return {"user_selection"} if selects_users else set()


def check_objective(setup: Setup, aim: str | None) -> None:
    if aim is not None and not setup.users:
        raise ValueError("objective is for several users: it needs link.num_users.")
