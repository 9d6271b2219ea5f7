"""Inference for stochastic reaction networks from time-aggregated single-cell data."""

import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import extend
from .data.combine import combine
from .data.constraints import Constraint
from .data.data import Data
from .data.events import Event
from .data.inputs import Input
from .errors import DataError, InferenceWarning, ModelError
from .filtering.likelihood import log_likelihood
from .filtering.result import Trajectories
from .filtering.rhythm import rhythm
from .filtering.trajectories import filter, moments, smooth
from .inference.approximation import check_approximation
from .inference.compare import compare
from .inference.density.parameters import ByGroup, Free, PerCell, Population
from .inference.density.target import Target
from .inference.design import design
from .inference.fit import Fit, fit
from .inference.load import load
from .inference.posterior import Posterior
from .inference.predictive import predictive
from .inference.sample import sample
from .io.read import read
from .methods.closure import MomentClosure
from .methods.ep.method import EP
from .methods.fsp.method import FSP
from .methods.hybrid.method import Hybrid
from .methods.lna import LNA
from .methods.particle import Particle
from .model import catalog, noise
from .model.channels import Average, Count, Integral, Snapshot
from .model.model import Model
from .model.network import ReactionNetwork
from .model.sde import SDE
from .model.wholes import Shared
from .report import plot
from .report.page import write_report
from .simulation.simulate import simulate

__all__ = [
    "EP",
    "FSP",
    "LNA",
    "SDE",
    "Average",
    "ByGroup",
    "Constraint",
    "Count",
    "Data",
    "DataError",
    "Event",
    "Fit",
    "Free",
    "Hybrid",
    "InferenceWarning",
    "Input",
    "Integral",
    "Model",
    "ModelError",
    "MomentClosure",
    "Particle",
    "PerCell",
    "Population",
    "Posterior",
    "ReactionNetwork",
    "Shared",
    "Snapshot",
    "Target",
    "Trajectories",
    "catalog",
    "check_approximation",
    "combine",
    "compare",
    "design",
    "extend",
    "filter",
    "fit",
    "load",
    "log_likelihood",
    "moments",
    "noise",
    "plot",
    "predictive",
    "read",
    "rhythm",
    "sample",
    "simulate",
    "smooth",
    "write_report",
]
