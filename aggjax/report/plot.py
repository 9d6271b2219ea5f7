"""Plots on matplotlib.

Each takes `ax=` (one Axes for each panel), and returns the Axes that it drew on.
"""

from .estimates import marginals, pairs, profile, traces
from .groups import groups
from .lineages import lineage
from .series import bursts, data, predictions, predictive, residuals, spectrum, trajectories

__all__ = [
    "bursts",
    "data",
    "groups",
    "lineage",
    "marginals",
    "pairs",
    "predictions",
    "predictive",
    "profile",
    "residuals",
    "spectrum",
    "traces",
    "trajectories",
]
