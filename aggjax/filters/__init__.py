"""Likelihoods and hidden trajectories."""
