"""Seeds."""

import numbers
import zlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .errors import ModelError

Seed = int | PRNGKeyArray


def as_key(seed: Any) -> PRNGKeyArray:
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and abs(int(seed)) < 2**63:
        return jax.random.key(int(seed))
    if isinstance(seed, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.shape == ():
            return seed  # type: ignore[return-value]
        if seed.shape == () and jax.dtypes.issubdtype(seed.dtype, np.integer):
            return jax.random.key(seed)
        if seed.dtype == np.uint32 and seed.shape == (2,):
            return jax.random.wrap_key_data(jax.numpy.asarray(seed))
    raise ModelError(f"seed must be an integer or one JAX key, not {seed!r}.")


def branch(key: PRNGKeyArray, purpose: str) -> PRNGKeyArray:
    """A key for one purpose alone.

    `split(key)[i]` is `fold_in(key, i)`, so two users of one key or seed collide. No count reaches
    the top bit.
    """
    return jax.random.fold_in(key, np.uint32(zlib.crc32(purpose.encode()) | 1 << 31))


def make_generator(key: PRNGKeyArray, stream: int = 0) -> np.random.Generator:
    """For draws made outside compiled code. Each stream is independent of the others."""
    return np.random.default_rng([stream, *np.asarray(jax.random.key_data(key)).tolist()])
