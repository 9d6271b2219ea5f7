import jax
import numpy as np
import pytest
from common import OU

import aggjax as aj

MODEL = aj.Model(
    aj.ReactionNetwork("-> X; c\nX -> ; 0.1*X"),
    initial={"X": 30},
    observe={"y": aj.Snapshot("X", aj.noise.LogNormal(0.25))},
)
AT, EXACT = np.linspace(1, 40, 40), aj.FSP({"X": 130})


def constrained(loss):
    return aj.Data(
        [[38.0, 61, 44, 52], [25, 40, 70, 66]], [10, 20, 30, 40], start=0, constraints=[aj.Constraint(loss, 13, 27)]
    )


def test_it_is_the_kalman_smoother_on_a_linear_gaussian_model():
    given = OU, aj.Data([0.4, np.nan, -0.5], [1, 2, 4], exposure=0.5), {"alpha": 1.3, "sigma": 1, "s": 0.2}
    ours, kalman = (aj.smooth(*given, at=[0.7, 3], method=method) for method in (aj.EP(), aj.LNA()))
    for name in ("mean", "cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(ours, name), getattr(kalman, name), rtol=1e-10)
    assert ours.diagnostics["converged"].all()


@pytest.mark.slow
def test_a_quadratic_loss_on_brownian_motion_has_cameron_and_martins_evidence():
    model = aj.Model(aj.SDE({"X": 0, "Y": 0}, {"X": 0.6, "Y": 0.8}), initial={"X": 0, "Y": 0})
    data = aj.Data([np.nan], [0], constraints=[aj.Constraint("a^2*(X + Y)^2/2", 0, 1)])
    value, slope = jax.value_and_grad(lambda a: aj.log_likelihood(model, data, {"a": a}, method=aj.EP()))(2.0)
    assert (value, slope) == pytest.approx((-np.log(np.cosh(2)) / 2, -np.tanh(2) / 2), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["1e-4*(X - 45)^4", "2*(X < 49.5)"], ids=["quartic", "threshold"])
def test_it_is_close_to_the_master_equation(loss):
    ours, exact = (aj.smooth(MODEL, constrained(loss), {"c": 5}, at=AT, method=method) for method in (aj.EP(), EXACT))
    assert ours.diagnostics["converged"].all()
    assert (np.abs(ours.mean - exact.mean) < 0.15 * exact.sd).all()
    assert (np.abs(ours.sd - exact.sd) < 0.15 * exact.sd).all()
    if "<" in loss:  # over many small steps EP's evidence becomes the variational bound, which a jump keeps loose
        assert (ours.log_likelihood < exact.log_likelihood).all()
    else:
        np.testing.assert_allclose(ours.log_likelihood, exact.log_likelihood, atol=0.25)


@pytest.mark.slow
def test_too_few_sweeps_warn_and_the_filter_does_not_look_ahead():
    data = constrained("1e-4*(X - 45)^4")
    with pytest.warns(aj.InferenceWarning, match="EP did not converge"):
        aj.smooth(MODEL, data, {"c": 5}, at=AT, method=aj.EP(iterations=1))
    filtered = aj.filter(MODEL, data, {"c": 5}, at=AT, method=aj.EP())
    np.testing.assert_allclose(filtered.mean[:, :9, 0], [50 - 20 * np.exp(-0.1 * AT[:9])] * 2)


def test_refusals_name_a_method_that_works():
    with pytest.raises(aj.ModelError, match=r"LNA takes no constraints.*aj\.EP"):
        aj.log_likelihood(MODEL, constrained("X"), {"c": 5})
    with pytest.raises(aj.ModelError, match=r"not paths.*FSP"):
        aj.smooth(MODEL, constrained("X"), {"c": 5}, method=aj.EP(), paths=1)
    pair = aj.Model(aj.SDE({"X": 0, "Y": 0}), initial={"X": 0, "Y": 0}, observe={"y": aj.Snapshot("X")})
    with pytest.raises(aj.ModelError, match="Particle"):
        aj.log_likelihood(pair, constrained("(X*Y)^2"), {}, method=aj.EP())
