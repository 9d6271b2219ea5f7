"""The loop that can be differentiated both ways, against the same loop written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aggjax.reversible import call_unless_spoilt, scan_in_chunks, while_loop


def near(wanted):
    return pytest.approx(float(wanted), rel=1e-12)


def step(x, rate):
    return x + 0.01 * jnp.sin(rate * x)


def looped(rate, rounds):
    advance = lambda state: (state[0] + 1, step(state[1], rate))  # noqa: E731
    return while_loop(lambda state: state[0] < rounds, advance, (0, rate * jnp.array([1.0, 2.0])))[1].prod()


def scanned(rate, rounds):
    return jax.lax.fori_loop(0, rounds, lambda _, x: step(x, rate), rate * jnp.array([1.0, 2.0])).prod()


@pytest.mark.parametrize("rounds", [0, 1, 32, 33, 100])
def test_the_gradient_over_any_number_of_windows(rounds):
    assert jax.jit(jax.grad(looped))(0.7, rounds) == near(jax.grad(scanned)(0.7, rounds))


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f))])
def test_forward_and_second_derivatives(transform):
    assert transform(looped)(0.7, 40) == near(transform(scanned)(0.7, 40))


@pytest.mark.slow
def test_loops_of_different_lengths_are_batched():
    rounds = np.array([0, 5, 70])
    wanted = [jax.grad(scanned)(0.7, int(each)) for each in rounds]
    np.testing.assert_allclose(jax.vmap(jax.grad(looped), (None, 0))(0.7, rounds), wanted, rtol=1e-12)
    summed = jax.grad(lambda rate: jax.vmap(looped, (None, 0))(rate, rounds).sum())
    assert summed(0.7) == near(sum(wanted))


def test_a_refused_attempt_sends_back_no_nan():
    def run(rate):
        def attempt(state):
            tries, taken, x = state
            trial = rate * jnp.sqrt(jnp.where(tries % 2, 1, -1) * x)
            return tries + 1, taken + jnp.isfinite(trial), jnp.where(jnp.isfinite(trial), trial, x)

        return while_loop(lambda state: state[1] < 2, attempt, (0, 0, 16.0), lambda state: state[1])[2]

    assert jax.grad(run)(4.0) == near(jax.grad(lambda rate: rate * jnp.sqrt(4 * rate))(4.0))


def test_a_spoilt_result_has_no_derivative():
    def root(x):
        found = call_unless_spoilt(lambda: jnp.sqrt(x), jnp.isnan)
        return jnp.where(jnp.isnan(found), x, found)

    np.testing.assert_allclose(jax.vmap(jax.grad(root))(jnp.array([-4.0, 4.0])), [1, 0.25])


@pytest.mark.parametrize("length", [49, 53])
def test_a_scan_in_chunks_is_the_same_scan(length):
    def run(rate, scan):
        last, kept = scan(lambda x, item: (step(x, rate) + item, x), 1.0, jnp.linspace(0, 1, length))
        return last + (kept * jnp.arange(length)).sum()

    np.testing.assert_allclose(*(jax.value_and_grad(run)(0.7, x) for x in (scan_in_chunks, jax.lax.scan)), rtol=1e-12)
