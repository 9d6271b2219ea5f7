"""Six published studies: each one's model, data and priors, and what its authors found."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import aggjax as aj

from .common import shared


class Case(NamedTuple):
    model: aj.Model
    data: aj.Data
    priors: dict[str, Any]
    # By name: an expression, and its published value or NaN.
    answers: dict[str, tuple[str, float]]
    options: Mapping[str, Any] = {}  # of `sample`


def _widely(**centres: float) -> dict[str, Any]:
    return {name: dist.LogNormal(np.log(centre), 1.5) for name, centre in centres.items()}


def hes5() -> Case:
    """The first cell of Manning and others (2019), less its linear trend, as Burton and others (2021) model it."""
    cell = aj.read(shared("data/studies/hes5.csv"))[0]
    is_read = np.isfinite(cell.values[0, :, 0])
    times, values = cell.times[0, is_read], cell.values[0, is_read, 0]
    values = values - np.polyfit(times, values, 1)[0] * (times - times.mean())
    lines = "-> R; am/(1 + (delay(P, tau)/K)^h)\nR -> ; log(2)/30*R\nR -> R + P; ap*R\nP -> ; log(2)/90*P"
    observe = {"y": aj.Snapshot("P", aj.noise.Normal(1000))}
    priors = {
        "h": dist.Uniform(2, 6),
        "tau": dist.Uniform(1, 40),
        "K": dist.Uniform(50, 2 * values.mean()),
        "am": dist.LogUniform(0.01, 120),
        "ap": dist.LogUniform(0.01, 40),
    }
    model = aj.Model(aj.ReactionNetwork(lines), initial="stationary", observe=observe)
    return Case(model, aj.Data(values, times), priors, {name: (name, np.nan) for name in ("tau", "h", "ap")})


def cry1(first: float = 30.5) -> Case:
    """Calderazzo, Brancaccio and Finkenstädt (2019), who treat the first 30 h apart."""
    network = aj.ReactionNetwork("-> P; a/(1 + (delay(P, tau, 7)/K)^h)\nP -> ; mu*P")
    model = aj.Model(network, initial="settled", observe={"y": aj.Average("k*P", aj.noise.Normal("s"))})
    priors = _widely(a=100, K=100, h=4, tau=8, s=0.02, k=0.01) | {"mu": dist.LogNormal(np.log(0.58), 0.5)}
    published = {"tau": 9.67, "mu": 0.286, "h": 5.0, "s": 0.019}
    data = aj.read(shared("data/studies/cry1.csv"), exposure=0.5, between=(first, np.inf))
    return Case(model, data, priors, {name: (name, value) for name, value in published.items()})


# In minutes. A frame is 20 s, and a polymerase is fully bright after 30 s.
SPOT = aj.Model(
    aj.ReactionNetwork("off -> on; k_on*off\non -> off; k_off*on\nloading: on -> on; r*on\noff = 1; on = 0"),
    initial="stationary",
    observe={"spot": aj.Count("v*loading", aj.noise.Normal("s"), weights=[1] * 17 + [11 / 12, 1 / 3])},
)


def ush() -> Case:
    """Hoppe and others (2020), beside burstInfer."""
    data = aj.read(shared("data/studies/ush_ms2.csv"), time_scale=1 / 60, exposure=19 / 3, overlap=True)
    answers = {"k_on": ("k_on", 0.29), "k_off": ("k_off", 0.42), "gained": ("v*r/3", 10_019), "s": ("s", 17_143)}
    return Case(
        SPOT, data, _widely(k_on=1, k_off=1, r=10, s=1e4) | {"v": 1500}, answers, {"method": aj.LNA(restart=False)}
    )


def mothers() -> Case:
    """Tanouchi and others (2015). Length and fluorescence share an uneven division."""
    path = shared("data/studies/mothers.csv")
    data = aj.read(path, value=["length", "fluorescence"], events={"division": "division"})
    dynamics = aj.SDE(
        {"L": "growth*L", "F": "make*L"},
        {"L": "sL*L", "F": "sF*L"},
        events="at division: p := fraction(share, uneven), L = p*L, F = p*F",
    )
    observe = {
        "length": aj.Snapshot("L", aj.noise.Normal("eL")),
        "fluorescence": aj.Snapshot("F", aj.noise.Normal("eF")),
    }
    priors = _widely(growth=0.01, make=1500, sL=0.005, sF=500, uneven=0.03, eL=0.05, eF=5000)
    priors |= {name: aj.PerCell(prior) for name, prior in _widely(L0=2, F0=2e5).items()} | {"share": dist.Beta(2, 2)}
    model = aj.Model(dynamics, initial={"L": "L0", "F": "F0"}, observe=observe)
    return Case(model, data, priors, {name: (name, np.nan) for name in ("growth", "share", "uneven")})


def measles() -> Case:
    """Consett in 1948, beside pomp's optimum."""
    weeks = pd.read_csv(shared("data/studies/measles.csv")).query("week <= 42")
    model = aj.Model(
        aj.ReactionNetwork("S + I -> 2 I; Beta*S*I/38000\nrecovery: I -> ; 2*I"),
        initial={"S": "eta*38000", "I": 1},
        observe={"cases": aj.Count("rho*recovery", aj.noise.NegativeBinomial(10))},
    )
    data = aj.Data(weeks["cases"].to_numpy(), weeks["week"].to_numpy(), exposure=1)
    priors = _widely(Beta=5) | {"rho": dist.Uniform(0, 1), "eta": dist.Uniform(0, 1)}
    options = {"method": aj.EP(iterations=0), "target_acceptance": 0.95}  # the ridge bends
    answers = {"Beta": ("Beta", 3.63), "eta": ("eta", 0.613), "rho": ("rho", 0.056)}
    return Case(model, data, priors, answers, options)


def phenobarbital() -> Case:
    """Grasela and Donn (1985), beside NONMEM, which gives medians and the variances of the logarithms."""
    data = aj.read(shared("data/studies/phenobarbital.csv"), events={"dose": "AMT"})
    model = aj.Model(
        aj.SDE({"A": "-CL/(V*(1 + th*low))*A"}, events="at dose: A = A + dose"),
        initial={"A": 0},
        observe={"y": aj.Snapshot("A/(V*WT*(1 + th*low))", aj.noise.LogNormal("s"))},
    )
    priors = {name: aj.Population(mean, dist.HalfNormal(1)) for name, mean in _widely(CL=0.005, V=1).items()}
    priors |= {"th": dist.Normal(0, 0.5)} | _widely(s=0.1)
    answers = {"th": ("th", 0.159)}
    for name, median, variance in (("CL", 0.00470, 0.0294), ("V", 0.984, 0.0279)):
        answers[f"{name}_median"] = f"{name}_mean/sqrt(1 + {name}_cv^2)", median
        answers[f"{name}_variance"] = f"log(1 + {name}_cv^2)", variance
    return Case(model, data.labelled({"low": 1.0 * (data.labels["APGR"] < 5)}), priors, answers)


CASES: list[Callable[[], Case]] = [hes5, cry1, ush, mothers, measles, phenobarbital]
