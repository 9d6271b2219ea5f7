"""Other people's data and the reference cases. They live beside the checkout, and tests skip without them."""

import json
from pathlib import Path

import numpy as np
import pytest

import aggjax as aj

SHARED = Path(__file__).resolve().parents[2] / "shared"
CASES = sorted(path.stem for path in SHARED.glob("cases/*.json")) or ["absent"]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is not beside this checkout")
    return SHARED / name


def load_case(name):
    case = json.loads(shared(f"cases/{name}.json").read_text())
    dynamics = (
        aj.ReactionNetwork("\n".join(case["reactions"]))
        if "reactions" in case
        else aj.SDE(case["drift"], case["noise"])
    )
    observe = {
        name: getattr(aj, spec["kind"])(spec["signal"], aj.noise.Normal(spec["sd"]))
        for name, spec in case["observe"].items()
    }
    model = aj.Model(dynamics, initial=case["initial"], initial_sd=case.get("initial_sd"), observe=observe)
    inputs = {name: aj.Input(**spec) for name, spec in case.get("inputs", {}).items()}
    data = aj.Data(case["values"], case["times"], exposure=case["exposure"], start=case["start"], inputs=inputs)
    return model, data, {name: np.array(value, float) for name, value in case["params"].items()}, case["expected"]
