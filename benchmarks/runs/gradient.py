"""One gradient: python -m benchmarks.runs.gradient cells COPIES, of Lotka-Volterra's 40; or readings COUNT."""

import json
import resource
import sys

import jax
import numpy as np

import aggjax as aj
from benchmarks import common, problems

count = int(sys.argv[2])
if sys.argv[1] == "cells":
    problem = problems.predation()
    data = aj.Data(np.tile(problem.data().values, (count, 1, 1)), problem.data().times[0], exposure=problem.window)
else:
    problem = problems.oscillator()
    values = np.resize(problem.data().values, (8, count))
    data = aj.Data(values, problem.window * np.arange(1, count + 1), exposure=problem.window)
model = problem.model
function = jax.jit(jax.value_and_grad(lambda params, data: aj.log_likelihood(model, data, params)))
value, gradient = jax.block_until_ready(function(problem.truth, data))
assert np.isfinite(value)
figures = {
    "value": float(value),
    "gradient": list(map(float, gradient.values())),
    "seconds": common.timed(lambda: jax.block_until_ready(function(problem.truth, data)))[1],
    "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
}
print(json.dumps(figures))
