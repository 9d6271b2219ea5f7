"""From a new interpreter to a posterior: python -m benchmarks.runs.cold MODEL [SETTING=VALUE ...]."""

import json
import sys
from time import perf_counter

began = perf_counter()
import aggjax as aj  # noqa: E402
from benchmarks import common  # noqa: E402

imported = perf_counter()
name, options = sys.argv[1], {key: json.loads(value) for key, value in (each.split("=") for each in sys.argv[2:])}
model, priors, exposure = (
    (common.PREDATION, common.PREDATION_PRIORS, 2)
    if name == "lotka_volterra"
    else (common.TRANSLATION, common.TRANSLATION_PRIORS, 0.5)
)
data = aj.read(common.shared(f"data/folia2018/{name}_integrated.csv"), exposure=exposure)
with common.compilations() as compiled:
    posterior = common.quietly(aj.sample, model, data, priors, **options)
    summary = posterior.summary()
figures = {
    "total": perf_counter() - began,
    "imports": imported - began,
    "in XLA": sum(seconds for _, seconds in compiled),
    "least ESS": summary["ess_bulk"].min(),
    "warnings": len(posterior.warnings),
}
print(json.dumps(figures))
