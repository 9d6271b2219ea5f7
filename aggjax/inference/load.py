"""Opening a saved result."""

import dataclasses

from ..io.files import PathLike
from .fit import Fit
from .posterior import Posterior
from .results.storage import load_result
from .trust.check import Check


def load(path: PathLike) -> Fit | Posterior:
    """The `Fit` or `Posterior` that `save` wrote, with its model, data, priors, method and seed."""
    kind, problem, details, groups = load_result(path)
    result = (Fit if kind == "fit" else Posterior)._restored(problem, details, groups)
    return dataclasses.replace(result, _checks=tuple(Check(**each) for each in details.get("checks", ())))
