"""Plots on matplotlib. Each takes `ax=` (one Axes for each panel), and returns the Axes that it drew on."""

from .estimates import marginals, pairs, profile, traces
from .series import data, predictions, predictive, residuals, trajectories

__all__ = ["data", "marginals", "pairs", "predictions", "predictive", "profile", "residuals", "traces", "trajectories"]
