"""Methods ``"ls"`` and ``"lmmse"``: every beam of one basis is sent to every beam of another.

One end then holds an estimate of the whole channel, which the other gets without error or cost.
"""

import numpy as np

from sionna_milac.backend.helpers import abs2, adjoint
from sionna_milac.beamforming.front_ends import LOADING, Setting
from sionna_milac.training.probe import OTHER, Layout, Probe, Samples
from sionna_milac.training.wiener import wiener_filtered


def fewest_pilots(layout: Layout) -> int:
    """One sweep: the sender's antennas, times the listener's over its RF chains."""
    return layout.ends[layout.pilots_from].num_ant * layout.ends[OTHER[layout.pilots_from]].groups


def least_squares(probe: Probe) -> np.ndarray:
    """The LS estimate, times the LMMSE gain for i.i.d. entries, which changes no beam."""
    estimate, noise = swept(probe)
    power = abs2(estimate).mean((1, 2, 3), keepdims=True)
    return np.asarray(estimate * np.clip(1 - noise / (power + 1e-300), 0.01, 1))


def lmmse(probe: Probe) -> np.ndarray:
    panels = probe.layout.panels
    return wiener_filtered(*swept(probe), panels["rx"], panels["tx"])


def swept(probe: Probe) -> Samples:
    r"""The least-squares estimate :math:`Y X^H (X X^H)^{-1}` of the channel, from all pilots left.

    With orthonormal beams, each entry's error has the variance ``no`` over the number of sweeps.
    """
    layout, sender = probe.layout, probe.layout.pilots_from
    own, other = layout.ends[sender], layout.ends[OTHER[sender]]
    sweeps, rest = divmod(probe.pilots_left // other.groups, own.num_ant)
    bases = min(sweeps, layout.num_bases)
    schedule = [(index, own.num_ant, len(range(index, sweeps, bases))) for index in range(bases)]
    schedule += [(bases % layout.num_bases, rest, 1)] * (rest > 0)

    correlation = gram = noise = np.zeros(())
    for index, count, repeats in schedule:
        basis, listening = own.codebook(index), other.sweep(index)
        sent = basis if count == own.num_ant else Setting(count, None, basis.analog, basis.built)
        samples = probe.exchange(sender, sent, listening, repeats)
        arriving = (
            samples.values if listening is None else listening.at_the_antennas(samples.values)
        )
        correlation = correlation + repeats * arriving @ adjoint(sent.beams)
        gram = gram + repeats * sent.beams @ adjoint(sent.beams)
        enhancement = 1.0 if listening is None else listening.noise_enhancement
        noise = noise + samples.noise.mean(-2, keepdims=True) * repeats * enhancement / len(
            schedule
        )
    # As at the listener, loading serves the directions that real hardware hardly reaches.
    loading = 0.0 if own.is_exact and not own.bits else LOADING
    mean_gain = np.einsum("...ii->...i", gram).real.mean()
    inverse = np.linalg.inv(gram + loading * mean_gain * np.eye(own.num_ant)) * (1 + loading)
    estimate = correlation @ inverse
    noise = noise * np.einsum("...ii->...i", inverse).real.mean()
    return Samples(estimate if sender == "tx" else estimate.swapaxes(-1, -2), noise)
