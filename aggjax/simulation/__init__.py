"""Exact and approximate simulators."""
