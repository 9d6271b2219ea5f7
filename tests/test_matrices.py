import re

import jax
import numpy as np
import pytest

from aggjax import matrices


@pytest.mark.slow
def test_solutions_and_their_slopes_come_from_batches_too_small_to_deadlock():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(3, 50, 10, 10)), rng.normal(size=(3, 50, 10))

    def total(solve, scale):
        return (jax.vmap(jax.vmap(solve))(matrix + scale * np.eye(10)[None, None], target) ** 2).sum()

    for differentiate in (lambda f, _: f, jax.jacfwd, jax.grad):
        ours = jax.jit(differentiate(total, 1), static_argnums=0)
        np.testing.assert_allclose(ours(matrices.solve, 9.0), ours(jax.numpy.linalg.solve, 9.0), rtol=1e-10)
        calls = [line for line in ours.lower(matrices.solve, 9.0).as_text().splitlines() if "@lapack" in line]
        assert {re.search(r": \(tensor<([\dx]*)10x10x", line)[1] for line in calls} == {"4x", "2x"}
