"""What a noise model or a method of your own is made from. See docs/architecture.md."""

from .methods.gaussian.filter import Filter
from .methods.gaussian.method import GaussianMethod, check_effort
from .methods.method import Method, Paths, Request
from .model.noise.base import Noise, check_setting
from .propagation.driver import Cells

__all__ = ["Cells", "Filter", "GaussianMethod", "Method", "Noise", "Paths", "Request", "check_effort", "check_setting"]
