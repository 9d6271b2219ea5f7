"""Measurement noise. Each setting is a number, or an expression of parameters, inputs and time.

Gaussian filters match each model's mean and variance, and take `StudentT` and `Outliers` as mixtures of Gaussians.
`EP`, `FSP` and `Particle` use the whole density.
"""

from .gaussian import Camera, Normal
from .lognormal import LogNormal
from .negative_binomial import NegativeBinomial
from .outliers import Outliers
from .poisson import Poisson
from .student import StudentT

__all__ = ["Camera", "LogNormal", "NegativeBinomial", "Normal", "Outliers", "Poisson", "StudentT"]
