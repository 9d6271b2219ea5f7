import jax

import aggjax  # noqa: F401  (turns on 64-bit floats before any test makes an array)

jax.config.update("jax_numpy_rank_promotion", "raise")
