"""Lab-sized problems, as text for aggjax and as code for a hand-written kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import aggjax as aj

from . import common


class Problem(NamedTuple):
    lines: Sequence[str]
    rates: Callable[..., list[Any]]
    signal_text: str
    signal: Callable[..., Any]
    noise: float
    start: list[float]
    values: Sequence[float]
    window: float
    size: tuple[int, int] | None  # cells and readings; None for the published Lotka-Volterra cells

    @property
    def truth(self) -> dict[str, float]:
        return {f"p{index}": float(value) for index, value in enumerate(self.values)}

    @property
    def model(self) -> aj.Model:
        network, channel = (
            aj.ReactionNetwork("\n".join(self.lines)),
            aj.Integral(self.signal_text, aj.noise.Normal(self.noise)),
        )
        return aj.Model(network, initial=dict(zip(network.species, self.start, strict=True)), observe={"y": channel})

    def data(self) -> Any:
        if self.size is None:
            return aj.read(common.shared("data/folia2018/lotka_volterra_integrated.csv"), exposure=self.window)
        times = self.window * np.arange(1, self.size[1] + 1)
        return aj.simulate(self.model, self.truth, times, exposure=self.window, cells=self.size[0]).data


def predation() -> Problem:
    def rates(x: Any, p: Any) -> list[Any]:
        return [p[0] * x[0], p[1] * x[0] * x[1], p[2] * x[1]]

    lines = "X -> 2 X; p0*X", "X + Y -> 2 Y; p1*X*Y", "Y -> ; p2*Y"
    start = [common.PREDATION_KNOWN["prey0"], common.PREDATION_KNOWN["predator0"]]
    return Problem(lines, rates, "X", lambda x, p: x[0], 3.0, start, [0.5, 0.0025, 0.3], 2.0, None)


def oscillator() -> Problem:
    """A gene that represses itself after a delay of six stages."""

    def rates(x: Any, p: Any) -> list[Any]:
        return [
            p[0] / (1 + (x[7] / p[1]) ** p[2]),
            *(p[3] * x[i] for i in range(6)),
            p[4] * x[6],
            p[5] * x[6],
            p[6] * x[7],
        ]

    stages = [f"D{i} -> {f'D{i + 1}' if i < 5 else 'R'}; p3*D{i}" for i in range(6)]
    lines = ["-> D0; p0/(1 + (P/p1)^p2)", *stages, "R -> ; p4*R", "R -> R + P; p5*R", "P -> ; p6*P"]
    start, truth = [10.0] * 6 + [40.0, 1000.0], [200, 1000, 5, 8, 1.4, 25, 1.5, 0.1]
    return Problem(lines, rates, "p7*P", lambda x, p: p[7] * x[7], 2.0, start, truth, 0.5, (48, 96))


def chain(count: int) -> Problem:
    """Conversions that saturate, with a rate for each."""

    def rates(x: Any, p: Any) -> list[Any]:
        return [100.0, *(p[i] * x[i] / (1 + x[i] / 500) for i in range(count))]

    steps = [f"X{i} -> {f'X{i + 1}' if i + 1 < count else ''}; p{i}*X{i}/(1 + X{i}/500)" for i in range(count)]
    return Problem(
        ["-> X0; 100", *steps],
        rates,
        f"X{count - 1}",
        lambda x, p: x[-1],
        2.0,
        [50.0] * count,
        [1.0] * count,
        1.0,
        (16, 10),
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {"Lotka-Volterra": predation, "oscillator": oscillator} | {
    f"chain of {count}": functools.partial(chain, count) for count in (5, 10, 20, 40)
}
