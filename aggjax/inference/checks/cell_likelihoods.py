"""Each cell's likelihood at a posterior's draws, whether or not it stored them."""

import numpy as np
from jaxtyping import Float

from ..posterior import Posterior
from ..sampling.cell_likelihoods import score_cells


def cell_likelihoods(posterior: Posterior) -> Float[np.ndarray, "draws cells"]:
    if posterior.log_likelihood is not None:
        return posterior.log_likelihood.reshape(-1, len(posterior.data))
    return score_cells(posterior._live_problem().target(), posterior.draws, every_draw=False)
