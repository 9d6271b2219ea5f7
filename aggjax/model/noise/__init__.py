"""Measurement noise. Each setting is a number, or an expression of parameters, inputs and time.

Gaussian filters match each model's mean and variance. `EP`, `FSP` and `Particle` use its whole
density.
"""

from .gaussian import Camera, Normal
from .lognormal import LogNormal
from .poisson import Poisson
from .student import StudentT

__all__ = ["Camera", "LogNormal", "Normal", "Poisson", "StudentT"]
