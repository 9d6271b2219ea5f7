"""The ways to compute a likelihood and hidden trajectories.

`method.Method` is what they all offer.
"""
