"""The generator's parts, against JAX, diffrax and NumPy."""

import functools
import gc
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PREDATION, PREDATION_TRUTH, model_of, predation_data
from jax.scipy import special
from llvmlite.binding.ffi import ObjectRef

import aggjax as aj
from aggjax.filtering import likelihood
from aggjax.native import calling, engine
from aggjax.native.compiler import graph, machine, node_arrays, tape, tracing
from aggjax.native.repeat import repeat
from aggjax.propagation.tableaus import EXPLICIT, IMPLICIT
from aggjax.workers import run_in_parallel

SPECIAL = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e-300, 1e300, -1e300, 709.7, 710.0, -750.0]


def natively(function, x):
    def body(static, fixed, carry, item):
        return function(item), jnp.array([False])

    return jax.jit(lambda x: repeat(body, None, x, x, x[None])[0])(x)


@pytest.mark.parametrize(
    "function",
    [jnp.exp, jnp.expm1, jnp.log, jnp.log2, jnp.log10, jnp.log1p, jnp.tanh, jax.nn.sigmoid, jnp.sign, jax.nn.softplus]
    + [lambda x, power=power: x**power for power in (2.5, -3.0, 0.0)]
    + [lambda x: (-2.0) ** jnp.round(x), lambda x: jnp.maximum(x, 0.5)],
)
def test_elementary_functions_with_nan_and_infinity(function):
    rng = np.random.default_rng(0)
    x = np.r_[SPECIAL, rng.normal(size=500) * 10 ** rng.uniform(-12, 2, 500)]
    np.testing.assert_allclose(natively(function, x), function(x), rtol=2e-12, atol=1e-300)


def test_the_logarithm_of_the_gamma_function():
    x = 10 ** np.random.default_rng(0).uniform(-6, 8, 500)
    np.testing.assert_allclose(natively(special.gammaln, x), special.gammaln(x), rtol=1e-13, atol=2e-12)


@pytest.mark.parametrize("function", [jnp.sin, jnp.cos])
def test_waves(function):
    x = np.r_[0, np.nan, np.inf, np.random.default_rng(0).uniform(-1e4, 1e4, 500)]
    np.testing.assert_allclose(natively(function, x), function(x), rtol=0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x.reshape(2, 3).T @ x.reshape(2, 3)).sum(axis=0),
        lambda x: jnp.einsum("bi,bi->b", x.reshape(2, 3), x[::-1].reshape(2, 3)),
        lambda x: jnp.zeros(4).at[np.array([1, 1, 3])].add(x[np.array([5, 0, 2])]).at[0].set(x[1]),
        lambda x: jnp.pad(jnp.cumsum(x), (1, 2)) * jnp.prod(x[:3]),
        lambda x: jax.lax.cond(x[0] > x[1], jnp.sin, jnp.cos, x) + jax.lax.fori_loop(0, 3, lambda i, y: y * x + i, x),
        lambda x: jnp.where(x > 1, jnp.log(x - 1), jnp.sqrt(1 - x)) + jnp.clip(x, 0.6, 1.4) ** x[0] / jnp.tanh(x),
    ],
)
def test_traced_values_and_slopes(function):
    """Every operation folds on numbers, so the graph can be run without compiling it."""
    x = np.random.default_rng(1).uniform(0.3, 2, 6)
    with graph.new_graph():
        places = [graph.load("%x", index) for index in range(6)]
        values = node_arrays.flat(tracing.evaluate(function, node_arrays.as_nodes(places)))
        slopes = graph.pull_back([(value, 1.0) for value in values], places)
        found = graph.substitute(
            [*values, *(slopes.get(place, 0.0) for place in places)], dict(zip(places, x.tolist(), strict=True))
        )
    np.testing.assert_allclose(found, np.r_[function(x), jax.jacfwd(function)(x).sum(axis=0)], rtol=1e-12)


def test_the_tableaus_are_those_of_diffrax():
    for ours, theirs in (EXPLICIT, diffrax.Tsit5.tableau), (IMPLICIT, diffrax.KenCarp4.tableau.tableaus[1]):
        np.testing.assert_allclose(np.concatenate(ours.rows), np.concatenate(theirs.a_lower), rtol=1e-15)
        np.testing.assert_allclose([*ours.error, *ours.nodes[1:]], [*theirs.b_error, *theirs.c], rtol=1e-14)


def slopes_with(monkeypatch, model, params, **patches):
    """Traced afresh, with the text of each kernel."""
    texts = []
    monkeypatch.setattr(calling, "register", lambda text, host: texts.append(text) or machine.register(text, host))
    for name, value in patches.items():
        monkeypatch.setattr(engine, name, value)
    return jax.value_and_grad(functools.partial(aj.log_likelihood, model, predation_data()))(params), texts


def renamed(name):
    """Lotka-Volterra again, as a model that nothing has compiled."""
    network = aj.ReactionNetwork(
        repr(PREDATION.dynamics)
        .replace("predator ", f"{name} ")
        .replace("predator;", f"{name};")
        .replace("*predator", f"*{name}")
    )
    return aj.Model(network, initial={"prey": 10, name: 100}, observe={name: aj.Integral("prey", aj.noise.Normal("s"))})


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (machine.Processor("x86_64-unknown-linux-gnu", "haswell", "+avx2,+fma"), "%ymm"),
        (machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"), "%zmm"),
        (machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), "fmla\tv"),
    ],
    ids=["avx2", "avx512", "arm"],
)
def test_code_for_other_processors_gives_the_same_here(monkeypatch, processor, instruction):
    name = f"secret_{processor.name[:4]}"
    found, texts = slopes_with(monkeypatch, renamed(name), PREDATION_TRUTH, find_lanes=lambda: processor.lanes)
    wanted = jax.value_and_grad(functools.partial(aj.log_likelihood, PREDATION, predation_data()))(PREDATION_TRUTH)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-8)
    assert texts
    for text in set(texts):
        assert instruction in machine.assemble(text, processor)
        assert not any(word in text for word in (name, "theta", "prey"))


def test_a_log_that_cannot_grow_is_a_failed_solve(monkeypatch):
    monkeypatch.setattr(tape, "_FIRST_BYTES", 2**10)
    monkeypatch.setattr(tape, "MOST_BYTES", 2**12)
    (value, slopes), _ = slopes_with(monkeypatch, renamed("cramped"), PREDATION_TRUTH)
    assert value == -np.inf
    assert not any(slopes.values())


@pytest.mark.parametrize("function", ["calloc(i64, i64)", "malloc(i64)", "realloc(ptr, i64)"])
def test_a_failed_allocation_is_an_error(monkeypatch, function):
    name = function.partition("(")[0]

    def register(text, host):
        assert f"declare ptr @{function}" in text
        failing = f"define internal ptr @{function} {{ ret ptr null }}"
        text = text.replace(f"declare ptr @{function}", failing)
        return machine.register(text.replace(f"@{name}(", "@failing("), host)

    evaluate = functools.partial(aj.log_likelihood, renamed(name), predation_data())
    monkeypatch.setattr(tape, "_FIRST_BYTES", 2**10)
    monkeypatch.setattr(calling, "register", register)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"RESOURCE_EXHAUSTED.*Out of memory"):
        jax.block_until_ready(jax.value_and_grad(evaluate)(PREDATION_TRUTH))


def test_a_kernel_keeps_nothing_of_llvm_but_its_machine_code():
    def count_llvm_objects():
        gc.collect()
        return sum(issubclass(type(each), ObjectRef) for each in gc.get_objects())

    x = np.arange(3.0)
    natively(jnp.negative, x)
    before = count_llvm_objects()
    np.testing.assert_allclose(natively(lambda x: 17 * x, x), 17 * x)
    assert count_llvm_objects() == before


def test_the_programs_of_old_models_are_freed(monkeypatch):
    def count_programs_after(decay):
        model = model_of(f"-> X; c\nX -> ; {decay}*X", {"X": 2}, "X", 1)
        assert np.isfinite(jax.grad(lambda c: aj.log_likelihood(model, data, {"c": c}))(2.0))
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    data = aj.Data([3.0, 4], [1, 2], exposure=1)
    monkeypatch.setattr(likelihood, "_make_compiler", functools.lru_cache(1)(likelihood._make_compiler.__wrapped__))
    assert count_programs_after(1.01) >= count_programs_after(1.02)


def test_chunks_of_the_log_change_nothing(monkeypatch):
    wanted, _ = slopes_with(monkeypatch, PREDATION, PREDATION_TRUTH)
    monkeypatch.setattr(tape, "CHUNK_BYTES", 2**13)
    found, _ = slopes_with(monkeypatch, renamed("chunked"), PREDATION_TRUTH)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-12)


SCRIPT = """
import sys, warnings, jax
{}
import aggjax as aj
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for times in [1], [1, 2]:
        data = aj.Data([0.5] * len(times), times, exposure=1)
        value = aj.log_likelihood(aj.catalog.ornstein_uhlenbeck(), data, dict(alpha=1, sigma=0, x0=0, s=1))
print(round(float(value), 6), sum("native engine" in str(each.message) for each in caught), any(hits))
"""


def run_script(prelude):
    return subprocess.check_output([sys.executable, "-c", SCRIPT.format(prelude)], text=True).split()


@pytest.mark.slow
@pytest.mark.parametrize(
    "prelude",
    ["sys.modules['llvmlite'] = None", "from aggjax.native.compiler import buffers; buffers._API_VERSION[3] = 99"],
    ids=["no llvmlite", "a version that XLA refuses"],
)
def test_where_it_cannot_run_it_says_so_once_and_uses_diffrax(prelude):
    value, warnings, _ = run_script(prelude)
    assert (float(value), warnings) == (pytest.approx(-np.log(2 * np.pi) - 0.25), "1")


@pytest.mark.slow
def test_a_second_process_finds_its_kernel_in_the_persistent_cache(tmp_path):
    prelude = f"jax.config.update('jax_compilation_cache_dir', {str(tmp_path)!r})\n"
    prelude += "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)"
    first, second = run_script(prelude), run_script(prelude)
    assert second == [first[0], "0", "True"]


def test_threads_keep_their_settings_without_jaxs_private_list(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.config", None)
    with jax.enable_x64(False):
        kinds = run_in_parallel(lambda _: jnp.ones(()), range(2))
    assert [each.dtype for each in kinds] == [np.float32] * 2
