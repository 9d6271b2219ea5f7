"""Opening a saved result."""

import dataclasses

from ..findings.record import restore
from ..io.files import PathLike
from .fit import Fit, restore_fit
from .posterior import Posterior, restore_posterior
from .results.storage import load_result


def load(path: PathLike) -> Fit | Posterior:
    """The `Fit` or `Posterior` that `save` wrote, with its model, data, priors, method and seed."""
    kind, problem, details, groups = load_result(path)
    result = (restore_fit if kind == "fit" else restore_posterior)(problem, details, groups)
    return dataclasses.replace(result, _checks=tuple(map(restore, details.get("checks", ()))))
