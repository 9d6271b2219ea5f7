"""Value and gradient for copies of the 40 Lotka-Volterra cells: python -m benchmarks.runs.gradient COPIES."""

import json
import resource
import sys

import jax
import numpy as np

import aggjax as aj
from benchmarks import common

published = aj.read(common.shared("data/folia2018/lotka_volterra_integrated.csv"), exposure=2)
copies = int(sys.argv[1])
data = aj.Data(np.tile(published.values, (copies, 1, 1)), published.times[0], exposure=2)
function = jax.jit(jax.value_and_grad(common.predation_likelihood))
value, gradient = jax.block_until_ready(function(common.LOG_RATES, data))
_, seconds = common.timed(lambda: jax.block_until_ready(function(common.LOG_RATES, data)))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(
    json.dumps(
        {
            "value": float(value) / copies,
            "gradient": (np.asarray(gradient) / copies).tolist(),
            "seconds": seconds,
            "GiB": peak,
        }
    )
)
