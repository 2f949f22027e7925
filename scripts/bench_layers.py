"""Our precoder and combiner as a multiple of the installed framework's own SVD precoding."""

from collections.abc import Callable
from functools import partial
from typing import Any

from timing import gaussian, race

import sionna_milac as sm
from sionna_milac.layers import MiLACCombiner, MiLACPrecoder
from sionna_milac.support.installed import sionna

STREAMS, SYMBOLS = 4, 100
xp = sionna().xp
precoder, combiner = MiLACPrecoder(STREAMS), MiLACCombiner(STREAMS)

if sionna().major >= 2:
    import torch

    def vectors(h: Any) -> tuple[Any, Any]:
        u, _, vh = torch.linalg.svd(h, full_matrices=False)
        return u[..., :STREAMS], vh[..., :STREAMS, :].mH

    def fastest(function: Callable[..., Any]) -> Callable[..., Any]:
        return function
else:
    import tensorflow as tf

    def vectors(h: Any) -> tuple[Any, Any]:
        _, u, v = tf.linalg.svd(h)
        return u[..., :STREAMS], v[..., :STREAMS]

    # XLA has no complex SVD to compare with.
    fastest = partial(tf.function, autograph=False)


def svd_link(s: Any, h: Any) -> Any:
    """One SVD serves both ends."""
    u, v = vectors(h)
    return s @ xp.swap(v) @ xp.swap(h) @ xp.conj(u)


def shared_design(s: Any, h: Any) -> Any:
    d = sm.design(h[:, None], STREAMS)
    return combiner(precoder(s, d) @ xp.swap(h), d)


def separate_layers(s: Any, h: Any) -> Any:
    return combiner(precoder(s, h[:, None]) @ xp.swap(h), h[:, None])


def main() -> None:
    print(f"Sionna {sionna().major}.x, single precision, {STREAMS} streams, {SYMBOLS} symbols")
    for antennas, batch in ((64, 128), (256, 16)):
        shapes = (batch, SYMBOLS, STREAMS), (batch, antennas, antennas)
        inputs = [xp.asarray(gaussian(*shape), "complex64") for shape in shapes]
        links = (svd_link, shared_design, separate_layers)
        svd, shared, separate = race(
            *(partial(fastest(link), *inputs) for link in links), rounds=12
        )
        print(
            f"  {antennas} antennas: SVD {svd / batch * 1e3:.2f} ms a channel; one design for "
            f"both layers {shared / svd:.2f}x; each layer from h {separate / svd:.2f}x"
        )


if __name__ == "__main__":
    main()
