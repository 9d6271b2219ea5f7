"""What users' own code holds or closes over has the right gradient, or a refusal, and is never stale."""

import functools
import pickle
import runpy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aggjax as aj

DATA = aj.Data([[48.0, 52, 50], [41, 45, 47]], [1, 2, 3], exposure=1)
NATIVE = aj.LNA(backend="native")
DIFFRAX = aj.LNA(backend="diffrax")
ENGINES = [pytest.param(NATIVE, id="native"), pytest.param(DIFFRAX, id="diffrax", marks=pytest.mark.slow)]
NOISE = aj.noise.Normal(1)


def coded(rates, noise=NOISE, initial=None):
    network = aj.ReactionNetwork.from_function(["P"], [[1, -1]], rates)
    return aj.Model(network, initial=initial or {"P": 50}, observe={"y": aj.Integral("P", noise)})


def births(rate):
    return coded(lambda t, x, p: jnp.array([rate(p), x[0]]))


def typed(noise=NOISE):
    return aj.Model(
        aj.ReactionNetwork("-> P; c\nP -> ; d*P"), initial={"P": 50}, observe={"y": aj.Integral("P", noise)}
    )


def typed_likelihood(c, d=1.0, s=1.0):
    return aj.log_likelihood(typed(aj.noise.Normal("s")), DATA, {"c": c, "d": d, "s": s})


def difference(function, x, step=1e-3):
    return float(function(x + step) - function(x - step)) / (2 * step)


def near(value):
    return pytest.approx(jax.tree.map(float, value), rel=2e-3)


TRANSFORMS = {
    "grad": jax.grad,
    "jit(grad)": lambda f: jax.jit(jax.grad(f)),
    "grad(jit)": lambda f: jax.grad(jax.jit(f)),
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (1.0,))[1],
    "vmap(grad)": lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.array([1.0, x]))[1],
    "grad(vmap)": lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.array([1.0, x]))[1]),
    "filtered": lambda f: lambda x: eqx.filter_jit(eqx.filter_grad(f))(jnp.asarray(x)),
}


@pytest.mark.parametrize(
    ("method", "transform"),
    [(NATIVE, name) for name in TRANSFORMS]
    + [pytest.param(DIFFRAX, name, marks=pytest.mark.slow) for name in ("grad(jit)", "vmap(grad)")],
)
def test_a_closed_over_number(method, transform):
    def likelihood(c):
        return aj.log_likelihood(births(lambda p: c + 0 * p["d"]), DATA, {"d": 1.0}, method=method)

    derivative = TRANSFORMS[transform](likelihood)
    for c in (30.0, 60.0):
        assert derivative(c) == near(difference(typed_likelihood, c))


@pytest.mark.slow
def test_no_tracer_leaks():
    with jax.checking_leaks():
        value = jax.jit(lambda c: aj.log_likelihood(births(lambda p: jax.nn.relu(c)), DATA, {}))(30.0)
    assert value == near(typed_likelihood(30.0))


@pytest.mark.slow
def test_second_derivatives():
    curvature = jax.hessian(lambda c: aj.log_likelihood(births(lambda p: c), DATA, {}))(30.0)
    assert curvature == near(difference(jax.grad(typed_likelihood), 30.0))


class Rates(eqx.Module):
    weights: jax.Array
    order: jax.Array

    def __call__(self, t, x, params):
        return self.weights * jnp.array([1.0, x[0]]) * self.order


def as_module(weights):
    return Rates(weights, jnp.array(1))


FORMS = {
    "array": lambda weights: lambda t, x, p: weights * jnp.array([1.0, x[0]]),
    "closed-over module": lambda weights: lambda t, x, p, module=as_module(weights): module(t, x, p),  # noqa: B008
    "module": as_module,
    "Partial": lambda weights: jax.tree_util.Partial(Rates.__call__, as_module(weights)),
    "eqx.Partial": lambda weights: eqx.Partial(Rates.__call__, as_module(weights)),
    "partial": lambda weights: functools.partial(Rates.__call__, as_module(weights)),
}


def typed_gradient(c, d):
    return [difference(lambda c: typed_likelihood(c, d), c), difference(lambda d: typed_likelihood(c, d), d)]


@pytest.mark.parametrize("form", FORMS)
def test_arrays_and_modules(form):
    gradient = jax.grad(lambda weights: aj.log_likelihood(coded(FORMS[form](weights)), DATA, {}, method=NATIVE))
    assert list(gradient(jnp.array([30.0, 0.8]))) == near(typed_gradient(30.0, 0.8))


@pytest.mark.parametrize("method", ENGINES)
def test_a_model_is_trained_as_a_module(method):
    """Its weights are its only floats, so none of them can be a copy whose gradient is zero."""
    step = eqx.filter_jit(eqx.filter_grad(lambda model: aj.log_likelihood(model, DATA, {}, method=method)))
    model = coded(as_module(jnp.array([30.0, 0.8])))
    gradients = step(model)
    (gradient,) = jax.tree.leaves(gradients)
    assert list(gradient) == near(typed_gradient(30.0, 0.8))
    moved = eqx.apply_updates(model, jax.tree.map(lambda _: jnp.array([10.0, 0.0]), gradients))
    assert aj.log_likelihood(moved, DATA, {}, method=method) == near(typed_likelihood(40.0, 0.8))
    assert aj.moments(moved, {}, [50.0])["P"].mean.item() == near(50)


@pytest.mark.slow
@pytest.mark.parametrize("method", ENGINES)
def test_an_sde_from_its_stationary_start(method):
    data = aj.Data([0.3, -0.4, 0.9], [1, 2, 3], exposure=1)
    setting = {"initial": "stationary", "observe": {"y": aj.Integral("X", NOISE)}}
    text = aj.Model(aj.SDE({"X": "-a*X"}, {"X": "b"}), **setting)

    def likelihood(params):
        process = aj.SDE.from_function(
            ["X"], lambda t, x, p: -params["a"] * x, lambda t, x, p: params["b"] * jnp.eye(1)
        )
        return aj.log_likelihood(aj.Model(process, **setting), data, {}, method=method)

    params = {"a": 0.7, "b": 1.3}
    wanted = {
        name: difference(lambda x, name=name: aj.log_likelihood(text, data, params | {name: x}), params[name])
        for name in params
    }
    assert jax.jit(jax.grad(likelihood))(params) == near(wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "channel"),
    [(aj.EP(), aj.Integral), (aj.FSP({"P": 25}), aj.Snapshot), (aj.Hybrid({"P": 25}), aj.Integral)],
    ids=["EP", "FSP", "Hybrid"],
)
def test_every_method_that_has_a_gradient(method, channel):
    data = aj.Data([[4.0, 6, 5]], [1, 2, 3], exposure=1)

    @jax.jit
    def likelihood(c, s):
        network = aj.ReactionNetwork.from_function(["P"], [[1, -1]], lambda t, x, p: jnp.array([c, x[0]]))
        model = aj.Model(network, initial={"P": 5}, observe={"y": channel("P", closing_noise(lambda: s))})
        return aj.log_likelihood(model, data, {}, method=method)

    wanted = difference(lambda c: likelihood(c, 1.5), 3.0), difference(lambda s: likelihood(3.0, s), 1.5)
    assert jax.grad(likelihood, (0, 1))(3.0, 1.5) == near(wanted)


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_a_function_that_is_itself_jitted(jit):
    def likelihood(c):
        return aj.log_likelihood(coded(jit(lambda t, x, p: jnp.array([c, p["d"] * x[0]]))), DATA, {"d": 1.0})

    assert jax.grad(likelihood)(30.0) == near(difference(typed_likelihood, 30.0))


def test_a_change_in_a_closed_over_value_is_seen():
    table = np.array([30.0])
    state = {"gain": 1.0}
    model = births(lambda p: state["gain"] * jnp.sum(table))
    assert aj.log_likelihood(model, DATA, {}) == near(typed_likelihood(30.0))
    table[0] = 20.0
    assert aj.log_likelihood(model, DATA, {}) == near(typed_likelihood(20.0))
    state["gain"] = 2.0
    assert aj.log_likelihood(model, DATA, {}) == near(typed_likelihood(40.0))
    assert aj.moments(model, {}, [50.0])["P"].mean.item() == near(40)

    def likelihood(gain):
        state["gain"] = gain
        return aj.log_likelihood(model, DATA, {})

    assert jax.grad(likelihood)(2.0) == near(20 * difference(typed_likelihood, 40.0))


def test_the_same_code_is_not_compiled_again():
    first, second, other = (births(lambda p, c=c: jax.nn.softplus(c * p["c"])).equations for c in (1.0, 1.0, 1 + 1e-15))
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(other)


def test_a_model_and_a_target_can_be_pickled():
    model = coded(as_module(jnp.array([30.0, 0.8])), aj.noise.Normal("s"))
    target = aj.Target(model, DATA, {"s": aj.Free(1.0)})
    model_copy, target_copy = pickle.loads(pickle.dumps((model, target)))
    assert aj.log_likelihood(model_copy, DATA, {"s": 1.0}) == near(typed_likelihood(30.0, 0.8))
    assert target_copy.log_density(jnp.ones(1)) == near(target.log_density(jnp.ones(1)))


def with_forward_rule(factor, primal=jax.lax.stop_gradient):
    function = jax.custom_jvp(primal)
    function.defjvp(lambda primals, tangents: (function(*primals), factor * tangents[0]))
    return function


def with_reverse_rule(factor):
    function = jax.custom_vjp(lambda x: jax.lax.stop_gradient(x))
    function.defvjp(lambda x: (function(x), None), lambda _, cotangent: (factor * cotangent,))
    return function


@pytest.mark.parametrize("method", ENGINES)
def test_a_rule_in_a_folder_named_jax(tmp_path, method):
    (tmp_path / "jax").mkdir()
    rule = "import jax\nf = jax.custom_jvp(lambda x: jax.lax.stop_gradient(x))\nf.defjvp(lambda p, t: (f(p[0]), t[0]))"
    (tmp_path / "jax/rule.py").write_text(rule)
    identity = runpy.run_path(str(tmp_path / "jax/rule.py"))["f"]
    model = births(lambda p: identity(p["c"]))
    gradient = jax.jit(jax.grad(lambda c: aj.log_likelihood(model, DATA, {"c": c}, method=method)))
    assert gradient(30.0) == near(difference(typed_likelihood, 30.0))


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize(
    "rule", [functools.partial(with_forward_rule, primal=jnp.floor), with_reverse_rule], ids=["jvp", "vjp"]
)
def test_rules_that_differ_only_in_their_derivative(method, rule):
    for factor in (1.0, 3.0):
        model = births(lambda p, f=rule(factor): f(p["c"]))  # noqa: B008
        gradient = jax.grad(lambda c, model=model: aj.log_likelihood(model, DATA, {"c": c}, method=method))
        assert gradient(30.0) == near(factor * difference(typed_likelihood, 30.0))


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("rule", [with_forward_rule, with_reverse_rule], ids=["jvp", "vjp"])
def test_a_rule_on_the_species(method, rule):
    identity = rule(1.0)

    def likelihood(d):
        return aj.log_likelihood(coded(lambda t, x, p: jnp.array([30.0, identity(d * x[0])])), DATA, {}, method=method)

    assert jax.grad(likelihood)(0.8) == near(typed_gradient(30.0, 0.8)[1])


@pytest.mark.parametrize("method", ENGINES)
def test_a_stopped_gradient_stays_stopped(method):
    def likelihood(c):
        return aj.log_likelihood(births(lambda p: c + 2 * jax.lax.stop_gradient(c)), DATA, {}, method=method)

    assert jax.grad(likelihood)(10.0) == near(difference(typed_likelihood, 30.0))


class Holding(aj.extend.Noise):
    sd: jax.Array

    def __init__(self, sd):
        self.settings = ()
        self.sd = sd

    def variance(self, mean, spread):
        return self.sd**2

    def log_density(self, value, signal):
        return jax.scipy.stats.norm.logpdf(value, signal, jnp.sqrt(self.variance(signal, 0.0)))

    def draw(self, key, signal):
        raise NotImplementedError


def closing_noise(sd):
    class Closing(Holding):
        def variance(self, mean, spread):
            return sd() ** 2

    return Closing(None)


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize("noise", [Holding, lambda s: closing_noise(lambda: s)], ids=["field", "closure"])
def test_a_noise_model_of_ones_own(method, noise):
    def likelihood(s):
        return aj.log_likelihood(typed(noise(s)), DATA, {"c": 30.0, "d": 1.0}, method=method)

    assert likelihood(2.0) == near(typed_likelihood(30.0, s=2.0))
    assert jax.jit(jax.grad(likelihood))(2.0) == near(difference(lambda s: typed_likelihood(30.0, s=s), 2.0))


def test_a_reverse_rule_in_a_noise_model():
    identity = with_reverse_rule(1.0)

    class Ruled(aj.noise.Normal):
        def variance(self, mean, spread, sd):
            return identity(sd) ** 2

    model = typed(Ruled("s"))
    gradient = jax.grad(lambda s: aj.log_likelihood(model, DATA, {"c": 30.0, "d": 1.0, "s": s}, method=NATIVE))
    assert gradient(2.0) == near(difference(lambda s: typed_likelihood(30.0, s=s), 2.0))


def tempered(power):
    class Tempered(aj.extend.Method):
        def score(self, equations, cells, exhaustive):
            return power() * aj.LNA().score(equations, cells, exhaustive)

        def find_paths(self, equations, cells, request, key):
            raise NotImplementedError

    return Tempered()


def shifting(shift, backend="auto"):
    class Shifting(aj.extend.GaussianMethod):
        def __init__(self):
            self.effort = aj.extend.check_effort(None, 1e-4, 1e-10, 2048, backend)

        def make_filter(self, equations):
            kalman = aj.extend.Filter().update
            return aj.extend.Filter(update=lambda context, state, values: kalman(context, state, values + shift()))

    return Shifting()


def shifted_likelihood(shift):
    return aj.log_likelihood(typed(), aj.Data(DATA.values + shift, [1, 2, 3], exposure=1), {"c": 30.0, "d": 1.0})


@pytest.mark.parametrize(
    ("method", "wanted"),
    [
        (tempered, lambda x: x * typed_likelihood(30.0)),
        pytest.param(shifting, shifted_likelihood, marks=pytest.mark.slow),
    ],
    ids=["Method", "GaussianMethod"],
)
@pytest.mark.parametrize("transform", ["grad", "jit(grad)", "grad(jit)"])
def test_a_method_of_ones_own(method, wanted, transform):
    def likelihood(x):
        return aj.log_likelihood(typed(), DATA, {"c": 30.0, "d": 1.0}, method=method(lambda: x))

    assert TRANSFORMS[transform](likelihood)(2.0) == near(difference(wanted, 2.0))


def test_a_change_in_what_a_noise_or_a_method_closes_over_is_seen():
    state = {}
    noisy = typed(closing_noise(lambda: state["x"]))
    methods = tempered(lambda: state["x"]), shifting(lambda: state["x"], "native")
    params = {"c": 30.0, "d": 1.0}
    for x in (2.0, 3.0):
        state["x"] = x
        assert aj.log_likelihood(noisy, DATA, params) == near(typed_likelihood(30.0, s=x))
        assert aj.log_likelihood(typed(), DATA, params, method=methods[0]) == near(x * typed_likelihood(30.0))
        assert aj.log_likelihood(typed(), DATA, params, method=methods[1]) == near(shifted_likelihood(x))


def closing_rule(c):
    function = jax.custom_jvp(lambda x: c * x)
    function.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
    return function


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda c: aj.log_likelihood(births(lambda p: closing_rule(c)(1.0)), DATA, {}), "as an argument"),
        (lambda c: aj.log_likelihood(births(lambda p: closing_rule(p["c"])(1.0)), DATA, {"c": c}), "as an argument"),
        (lambda c: aj.log_likelihood(births(lambda p: with_forward_rule(c)(p["c"])), DATA, {"c": 1}), "as an argument"),
        (lambda c: aj.log_likelihood(births(lambda p: c), DATA, {}, method=aj.Particle(10)), "no gradient"),
        (lambda c: aj.log_likelihood(births(lambda p, z=c * 1j: z.imag), DATA, {}), "Only real numbers"),
        (
            lambda c: aj.log_likelihood(births(lambda p, z=c + jnp.zeros(6000): z[0]), DATA, {}, method=NATIVE),  # noqa: B008
            "limit is 5,000",
        ),
        (lambda c: aj.Target(births(lambda p: c * p["k"]), DATA, {"k": aj.Free(1)}).size, "outside jit"),
        (aj.noise.Normal, "give its value in params"),
        (lambda c: aj.Target(typed(), DATA, {"c": aj.Free(30), "d": c}), "Make the Target outside"),
        (lambda c: aj.simulate(births(lambda p: c), {}, [1.0], exposure=1), "no gradient"),
        (lambda c: aj.log_likelihood(typed(), DATA, {"c": 1, "d": 1}, method=shifting(lambda: c, "native")), "'auto'"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(function, words):
    with pytest.raises(aj.ModelError, match=words):
        jax.grad(function)(30.0)
