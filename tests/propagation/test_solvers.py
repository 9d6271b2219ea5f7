import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from common import model_of

import aggjax as aj
from aggjax.propagation.solvers import LeanTsit5, Rodas4


def solve(solver, field, y0, **options):
    return diffrax.diffeqsolve(diffrax.ODETerm(field), solver, 0.0, 1.0, y0=jnp.array(y0), **options)


@pytest.mark.parametrize(("solver", "order"), [(LeanTsit5(), 5), (Rodas4(), 4)])
def test_order_of_convergence(solver, order):
    def error(step):
        return abs(solve(solver, lambda t, y, _: -2 * t * y**2, [1.0], dt0=step).ys[0, 0] - 0.5)

    assert np.log2(error(1 / 16) / error(1 / 32)) > order - 0.3


def test_rosenbrock_takes_few_steps_on_a_stiff_equation():
    controller = diffrax.PIDController(1e-6, 1e-9)
    solution = solve(Rodas4(), lambda t, y, _: -1e9 * (y - jnp.cos(t)), [0.0], dt0=1e-9, stepsize_controller=controller)
    assert solution.ys[0, 0] == pytest.approx(np.cos(1), abs=1e-6)
    assert solution.stats["num_steps"] < 200


@pytest.mark.parametrize(
    "solver",
    [diffrax.Euler(), diffrax.KenCarp4(), diffrax.SPaRK(), diffrax.Tsit5(scan_kind="checkpointed")],
    ids=range(4),
)
def test_a_solver_that_cannot_work_is_refused(solver):
    with pytest.raises(aj.ModelError, match=r"Kvaerno5|scan_kind"):
        aj.LNA(solver=solver)
    assert aj.LNA(solver=diffrax.HalfSolver(diffrax.Heun()))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "diffrax"])
def test_a_solve_that_fails_where_nothing_is_read_leaves_no_wrong_number(backend):
    model = model_of("-> P; 4e4 + piecewise(exp(1.3 - t), t > 1.3, 0)\nP -> ; 16*P*P", {"P": 50}, "P", 2.0)
    data = aj.Data([[41, np.nan, 47]], [1, 2, 3], exposure=1)
    methods = (aj.LNA(backend=backend, rtol=1e-5, max_steps=steps) for steps in (1, 3, 10, 30, 100, 400, 2000))
    found = np.array([aj.log_likelihood(model, data, {}, method=method) for method in methods])
    assert found[0] == -np.inf
    np.testing.assert_allclose(found[found != -np.inf], -14.39496, atol=1e-3)
