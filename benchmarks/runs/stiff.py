"""Milliseconds and error for the gradient of a dimerising gene: python -m benchmarks.runs.stiff."""

import json

import jax
import numpy as np

import aggjax as aj
from benchmarks import common

network = aj.ReactionNetwork("""
    -> R; a/(1 + (D/K)^2)
    R -> ; g*R
    R -> R + P; b*R
    P -> ; d*P
    2 P -> D; kf*P*P
    D -> 2 P; kb*D
    D -> ; d*D
""")
observe = {"y": aj.Integral("0.1*(P + 2*D)", aj.noise.Normal(2))}
model = aj.Model(network, initial={"R": 20, "P": 200, "D": 200}, observe=observe)
mild = {"a": 60.0, "K": 200.0, "g": 1.0, "b": 20.0, "d": 0.7, "kf": 0.025, "kb": 5.0}
data = aj.simulate(model, mild, np.arange(1, 49) / 2, exposure=0.5, cells=32).data
both = jax.jit(jax.value_and_grad(lambda params, method: aj.log_likelihood(model, data, params, method=method)))
figures = {}
for params in mild, mild | {"kf": 25.0, "kb": 5000.0}:
    error = abs(both(params, aj.LNA())[0] - both(params, aj.LNA(rtol=1e-6))[0])
    figures[params["kf"]] = common.race({"": lambda params=params: both(params, aj.LNA())}, rounds=3)[""], float(error)
print(json.dumps(figures))
