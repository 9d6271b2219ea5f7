import numpy as np
import pytest
from common import TRANSLATION, TRANSLATION_TRUTH, model_of, translation_data
from scipy.integrate import solve_ivp

import aggjax as aj

DIMERS = model_of("-> X; 6\n2 X -> ; k*X*(X - 1)", {"X": 4}, "X", 1, aj.Snapshot)
THIRD_MOMENTS = {"normal": lambda m1, m2: 3 * m1 * m2 - 2 * m1**3, "lognormal": lambda m1, m2: (m2 / m1) ** 3}


@pytest.mark.parametrize("closure", THIRD_MOMENTS)
def test_the_equations_are_those_of_the_raw_moments(closure):
    def field(t, moments):
        m1, m2 = moments
        m3 = THIRD_MOMENTS[closure](m1, m2)
        return [6 - 0.2 * (m2 - m1), 6 * (2 * m1 + 1) + 0.4 * (2 * m2 - m1 - m3)]

    m1, m2 = solve_ivp(field, (0, 2), [4, 16], rtol=1e-10, atol=1e-10).y[:, -1]
    paths = aj.moments(DIMERS, {"k": 0.1}, [2], method=aj.MomentClosure(closure))
    np.testing.assert_allclose([paths.mean.item(), paths.cov.item()], [m1, m2 - m1**2], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("closure", THIRD_MOMENTS)
def test_it_is_nearer_to_the_master_equation_than_the_lna(closure):
    data, at = aj.simulate(DIMERS, {"k": 0.1}, np.arange(1, 9), cells=4).data, np.arange(0.5, 8)
    exact, ours, lna = (
        aj.smooth(DIMERS, data, {"k": 0.1}, at=at, method=x)
        for x in (aj.FSP({"X": 40}), aj.MomentClosure(closure), aj.LNA())
    )
    assert np.abs(ours.mean - exact.mean).mean() < np.abs(lna.mean - exact.mean).mean() / 2
    np.testing.assert_allclose(ours.sd, exact.sd, rtol=0.1)


def test_a_squared_signal_is_integrated_with_its_variance():
    model = aj.Model(
        aj.SDE({"X": "-X"}, {"X": 2}), initial="stationary", observe={"y": aj.Integral("X^2", aj.noise.Normal(1))}
    )
    paths = aj.filter(model, aj.Data([1.0], [3], exposure=3), {}, method=aj.MomentClosure())
    assert paths.predicted.item() == pytest.approx(6, rel=1e-4)


def test_first_order_networks_need_no_closure():
    given = TRANSLATION, translation_data(), TRANSLATION_TRUTH
    assert aj.log_likelihood(*given, method=aj.MomentClosure("lognormal")) == pytest.approx(
        float(aj.log_likelihood(*given))
    )


def test_the_lognormal_closure_needs_polynomials():
    with pytest.raises(aj.ModelError, match="Use closure='normal'"):
        aj.moments(model_of("-> X; 1/(1 + X)", {"X": 1}, "X", 1), {}, [1], method=aj.MomentClosure("lognormal"))
