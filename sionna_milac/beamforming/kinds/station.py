"""What the kinds of beamformer share where they are a base station, with users at the other end."""

from typing import Annotated

from sionna_milac.backend import Array, namespace
from sionna_milac.backend.helpers import abs2, safe_sqrt, scale_by
from sionna_milac.beamforming.band import receiving_beams
from sionna_milac.beamforming.kinds.base import Setup, Tuning
from sionna_milac.beamforming.knowledge import Estimate
from sionna_milac.beamforming.linear import LinearDesign
from sionna_milac.beamforming.options import USER_OBJECTIVES
from sionna_milac.beamforming.stages import Stages, product, wires
from sionna_milac.beamforming.users import digital, objective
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


def front_end(h: Array, chains: int, per_subcarrier: bool = False) -> Array:
    """Orthonormal beams before a digital stage, which serve a weak user as well as a strong one."""
    xp, columns = namespace(h), namespace(h).swap(objective.equally_strong(h))
    spare = [xp.zeros_like(columns[..., :1])] * (chains - int(h.shape[-2]))
    band = h.shape[-3] > 1 and not per_subcarrier
    return xp.conj(receiving_beams(xp.concatenate([columns, *spare], -1), band).u)


def best_digital_stage(setup: Setup, h: Array, no: Array, aim: str | None) -> Array:
    """WMMSE's beams times their amplitudes, or where the users' powers are fixed, the LMMSE's."""
    h = over_noise(setup, h, no)
    if setup.is_uplink:
        return digital.regularised_zero_forcing(h)
    f, power = digital.wmmse(h, fair=aim == "fair")
    return scale_by(f, safe_sqrt(power * setup.num_streams)[..., None, :])


def station_tuning(
    setup: Setup, h: Array, digital_stage: Array, analog_stage: Array = None, passive: bool = False
) -> Tuning:
    """For a base station with these stages, which are written as a downlink's."""
    xp, scale = namespace(h), setup.amplitude
    f = product(analog_stage, digital_stage)
    users = scale * wires(setup.num_streams, f)
    # The convention's factor belongs to the stage at the antennas.
    inner, outer = (
        (scale * digital_stage, None)
        if analog_stage is None
        else (digital_stage, scale * analog_stage)
    )
    if setup.is_uplink:
        analog, mixer = (None if stage is None else xp.swap(stage) for stage in (outer, inner))
        stages = Stages(None, users, analog, mixer, passive=passive)
    else:
        stages = Stages(inner, outer, users)
    beams = as_beams(h, f, setup.is_uplink)
    design = LinearDesign(stages.f, stages.g, None, setup.convention, beams)
    return Tuning(design, stages).with_lmmse_receiver(setup)


def switched_off(setup: Setup, tuning: Tuning, aim: str | None) -> dict[str, Array]:
    """The share of a downlink's users that the sum rate gives no power."""
    if not setup.num_users or setup.is_uplink or aim == "fair":
        return {}
    design = tuning.design
    if tuning.stages.digital_precoder is None and design.power is not None:
        shares = design.power * setup.num_streams
    else:
        shares = abs2(design.f / setup.amplitude).sum(-2)
    return {"users_off": (shares < _OFF).mean((1, 2))}


def models(setup: Setup, aim: str | None) -> set[str]:
    """:attr:`Beamformer.models` for a kind that searches for its users' objective."""
    selects_users = (setup.num_users or 0) > 1 and not setup.is_uplink and aim != "fair"
    return {"user_selection"} if selects_users else set()


def check_objective(setup: Setup, aim: str | None) -> None:
    if aim is not None and not setup.num_users:
        raise ValueError("objective is for several users: it needs link.num_users.")
