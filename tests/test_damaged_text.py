"""Whatever is typed, the outcome is a result or one of our own errors. AGGJAX_FUZZ_ROUNDS makes the run longer."""

import os
import random
import re
import warnings
from pathlib import Path

import pytest

import aggjax as aj
from aggjax.cli.study import Study
from aggjax.model.landmarks import find_landmarks

ROUNDS = int(os.environ.get("AGGJAX_FUZZ_ROUNDS", 300))
EXAMPLE = Path(aj.__file__).parent / "cli/example"
NETWORK = """
make: -> 2 A; k*exp(-(t - c)^2)/(1 + (B/K)^n) # a pulse
A + B => C; piecewise(flux, 1 < t && t <= 2, min(A, 3))
C -> ; sqrt(abs(C - 1e-3))*log10(2 + u)
flux := k*A*B**2
k = 1/3; A = 2*K
"""
TABLES = [
    "time,a,b,Background\n0.5,1200.5,2,1\n1,3.25,NA,1\n1.5,5,-6,1\n",
    "A title\n\nZeit;x;x\n0:30:00;1,5;2\n1:00:00;3;4,25\n",
    "track_id\tframe\tlight\n1\t1\t2\n1\t2\t3\n2\t1\t4\n2\t2\t5\n",
    "cell,1,2,3,4\na,5,6,7,8\nb,1,2,3,4\n",
]
PIECES = [
    *"\n\t ,;:=+-*/^()[]{}<>#\"'.0 9é²",
    "->",
    ":=",
    "1e308",
    "1e-320",
    "inf",
    "true",
    "t",
    "time",
    "exp(",
    "[1]",
    "{a=1}",
    '""',
]


def damaged(rng, text):
    parts = re.findall(r'"[^"\n]*"|\w+|.|\n' if rng.random() < 0.3 else r"\w+|.|\n", text)
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(len(parts))
        parts[place : place + rng.randint(0, 2)] = [rng.choice(rng.choice([PIECES, parts]))]
    return "".join(parts)


def network(path):
    model = aj.Model(aj.ReactionNetwork(path.read_text()), initial={"B": 1, "C": 0}, observe={"y": aj.Integral("A")})
    find_landmarks(model.dynamics._rates.trees, model.species, ("u",))
    assert aj.ReactionNetwork(repr(model.dynamics))._is_affine == model.dynamics._is_affine


def study(path):
    parsed = Study(path)
    return parsed.model, parsed.data, parsed.params, parsed.method, parsed.simulation(aj.simulate)


@pytest.mark.parametrize(
    ("parse", "texts"),
    [(network, [NETWORK]), (lambda path: repr(aj.read(path)), TABLES), (study, [(EXAMPLE / "study.toml").read_text()])],
    ids=["network", "table", "study"],
)
def test_a_result_or_our_own_error(parse, texts, tmp_path):
    (tmp_path / "cells.csv").write_text(TABLES[0])
    rng, path, refused = random.Random(0), tmp_path / "typed", 0
    for _ in range(ROUNDS):
        path.write_text(damaged(rng, rng.choice(texts)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", aj.InferenceWarning)
                parse(path)
        except (aj.ModelError, aj.DataError):
            refused += 1
        except Exception as error:
            pytest.fail(f"{error!r} from {path.read_text()!r}")
    assert 0 < refused < ROUNDS
