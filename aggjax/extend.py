"""What a noise model or a method of your own is made from. See docs/architecture.md."""

from .methods.gaussian.filter import Filter
from .methods.gaussian.method import GaussianMethod, check_effort
from .methods.method import Method, Paths
from .model.noise.base import Noise, check_setting

__all__ = ["Filter", "GaussianMethod", "Method", "Noise", "Paths", "check_effort", "check_setting"]
