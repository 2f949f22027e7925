"""Codewords: their place on the grid, and Sionna's 5G LDPC code."""

from functools import lru_cache
from typing import Any

import numpy as np

from sionna_milac.backend import Array, namespace
from sionna_milac.link.settings import Case
from sionna_milac.support.installed import sionna


def on_grid(case: Case, bits: Array) -> Array:
    """``[batch, stream, block, bit]`` as ``[batch, subcarrier, symbol, stream, bit]``."""
    xp = namespace(bits)
    return xp.transpose(
        xp.reshape_tail(bits, 2, (*case.grid, case.bits_per_symbol)), (0, 2, 3, 1, 4)
    )


def as_codewords(case: Case, llrs: Array) -> Array:
    """The inverse of :func:`on_grid`."""
    xp, blocks = namespace(llrs), case.blocks
    return xp.reshape_tail(
        xp.transpose(llrs, (0, 3, 1, 2, 4)), 3, (blocks.per_stream, blocks.coded_bits)
    )


def ldpc(case: Case, precision: str) -> tuple[Any, Any]:
    """Sionna's encoder and decoder."""
    assert case.code is not None
    module, (_, information, coded) = sionna().module("fec.ldpc"), case.blocks
    typed = sionna().typed(precision, real=True)
    encoder = module.LDPC5GEncoder(
        information, coded, num_bits_per_symbol=case.bits_per_symbol, **typed
    )
    typed = typed if sionna().major else {"output_dtype": typed["dtype"]}
    return encoder, module.LDPC5GDecoder(encoder, num_iter=case.code.iterations, **typed)


@lru_cache(maxsize=4)
def _blocks(case: Case) -> tuple[Any, Any]:
    encoder, decoder = ldpc(case, "single")
    if sionna().major >= 2:
        return encoder, decoder
    import tensorflow as tf

    return encoder, tf.function(lambda llrs: decoder(llrs), jit_compile=True, autograph=False)


def encode(case: Case, bits: np.ndarray) -> np.ndarray:
    return _on_numpy(_blocks(case)[0], bits)


def decode(case: Case, llrs: np.ndarray) -> np.ndarray:
    return _on_numpy(_blocks(case)[1], llrs)


def _on_numpy(block: Any, x: np.ndarray) -> np.ndarray:
    xp = sionna().xp
    return np.asarray(xp.to_numpy(block(xp.asarray(x.astype(np.float32)))) > 0.5)
