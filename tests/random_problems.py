"""Random networks, schedules and noises, on which the two engines are compared. The benchmarks draw more of them."""

import jax
import numpy as np

import aggjax as aj

CELLS, READINGS = 3, 5
LAWS = [
    "{x} -> {y}; {k}*{x}",
    "{x} -> {x} + {y}; 0.3*{k}*{x}",
    "{x} + {y} -> {y}; 0.02*{k}*{x}*{y}",
    "2 {x} -> {y}; 0.01*{k}*{x}^2",
    "-> {x}; 20*{k}/(1 + ({y}/30)^n)",
    "{x} -> ; 20*{k}*{x}/(25 + {x})",
    "-> {x}; 10*{k}*u",
    "-> {x}; piecewise(15*{k}, t < when, 2)",
    "-> {x}; 10*{k}*(1 + 0.8*sin(3*t))",
    "-> {x}; 30*{k}*exp(-(t - when)^2)",
]
NOISES = [
    aj.noise.Normal("s"),
    aj.noise.Camera(0.5, "s"),
    aj.noise.LogNormal("s/20"),
    aj.noise.Poisson(),
    aj.noise.StudentT("s", 5),
]
METHODS = [(aj.LNA, {}), (aj.LNA, {"restart": False}), (aj.MomentClosure, {})]


class Family:
    """One random model and method. Its draws differ in their rates, in which reactions run, and in their data."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        species = ["A", "B", "C"][: rng.integers(1, 4)]
        lines = [f"-> {x}; 20*b{x}\n{x} -> ; d{x}*{x}" for x in species]
        for index, law in enumerate(rng.choice(LAWS, rng.integers(1, 5))):
            x, y = rng.choice(species, 2, replace=len(species) < 2)
            lines.append(law.format(x=x, y=y, k=f"k{index}"))
        kinds = rng.choice([aj.Integral, aj.Average, aj.Snapshot], rng.integers(1, 3))
        signals = [rng.choice(["g*{0}", "g*{0}^2/(10 + {0})"]).format(rng.choice(species)) for _ in kinds]
        observe = {f"y{i}": kind(signals[i], NOISES[rng.integers(len(NOISES))]) for i, kind in enumerate(kinds)}
        start = {"initial": dict.fromkeys(species, "20*x0"), "initial_sd": {species[0]: "s"}}
        start = {"initial": "stationary"} if rng.random() < 0.25 else start
        self.model = aj.Model(aj.ReactionNetwork("\n".join(lines)), observe=observe, **start)
        self.interpolation = str(rng.choice(["step", "linear"]))
        self.names = [name for name in self.model.parameters if name != "u"]
        self.per_cell = rng.choice(self.names)
        kind, settings = METHODS[rng.integers(len(METHODS))]
        self.native, self.diffrax = (self.with_slopes(kind(**settings, backend=each)) for each in ("native", "diffrax"))

    def with_slopes(self, method):
        """The value, and its slope in each parameter's logarithm."""
        both = jax.jit(
            jax.value_and_grad(lambda params, data: aj.log_likelihood(self.model, data, params, method=method))
        )

        def evaluate(params, data):
            value, slopes = jax.device_get(both(params, data))
            return value, np.concatenate([np.ravel(slopes[name] * params[name]) for name in self.names])

        return evaluate

    def draw_params(self, decades=0.4):
        rng = self.rng
        params = {
            name: 10 ** rng.uniform(-decades, decades, CELLS if name == self.per_cell else ()) for name in self.names
        }
        return {name: np.asarray(x * (rng.random() > 0.2 if name[0] == "k" else 1.0)) for name, x in params.items()}

    def draw_data(self, params):
        """Readings near the model's own means. Each schedule has the same number of segments, so none compiles."""
        rng = self.rng
        exposure = rng.uniform(0.1, 0.8, (CELLS, READINGS))
        times = np.cumsum(
            exposure + rng.uniform(0.01, 0.5, exposure.shape) * (rng.random((CELLS, 1)) < [[1], [0.5], [0.5]]), axis=1
        )
        knots = np.c_[np.zeros(CELLS), rng.uniform(0.1, 0.9, CELLS) * times[:, -1]]
        design = {
            "exposure": exposure,
            "start": 0,
            "inputs": {"u": aj.Input(knots, rng.uniform(0, 2, knots.shape), self.interpolation)},
        }
        blank = aj.Data(dict.fromkeys(self.model.channels, np.nan * times), times, **design)
        paths = aj.filter(self.model, blank, params)
        values = np.abs(paths.predicted + paths.predicted_sd * rng.normal(size=paths.predicted.shape))
        values[rng.random(values.shape) < 0.2] = np.nan
        return aj.Data(dict(zip(self.model.channels, np.moveaxis(values, 2, 0), strict=True)), times, **design)

    def compare(self):
        """The gaps between the engines on one draw: in the value, and in the slopes as a share of the largest."""
        params = self.draw_params()
        data = self.draw_data(params)
        (value, slopes), (wanted, wanted_slopes) = self.native(params, data), self.diffrax(params, data)
        gap = 0.0 if value == wanted else abs(value - wanted)
        return gap, np.abs(slopes - wanted_slopes).max() / (1 + np.abs(wanted_slopes).max()), np.isfinite(wanted)

    def count_unsound(self, points):
        """Of this many extreme points, how many give NaN, infinity or a slope that is not finite; and how many -inf."""
        data, unsound, failed = self.draw_data(self.draw_params()), 0, 0
        for _ in range(points):
            params = self.draw_params(decades=self.rng.choice([3, 12, 150]))
            params = {name: x * self.rng.choice([1.0, -1.0, 0.0], p=[0.96, 0.02, 0.02]) for name, x in params.items()}
            value, slopes = self.native({name: np.asarray(x) for name, x in params.items()}, data)
            unsound += not (value < np.inf and not np.isnan(slopes).any())
            failed += value == -np.inf
        return unsound, failed
