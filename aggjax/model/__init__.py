"""Expressions, dynamics, channels and noise."""
