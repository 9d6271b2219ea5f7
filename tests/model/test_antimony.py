import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import aggjax as aj
from aggjax.cli.study import Study

antimony = pytest.importorskip("antimony")
pytest.importorskip("libsbml")
load = aj.ReactionNetwork.from_antimony

TINY = """model tiny()
  // nuclear import, in µM
  J1: $Source -> P; nuclear_import*Source
  J2: P -> ; d*P
  Source = 5; nuclear_import = 2; d = 1; P = 0
end"""


def moments(network, species, time):
    course = aj.moments(aj.Model(network), {}, [time])[species]
    return course.mean.item(), course.sd.item() ** 2


def test_births_and_deaths_are_poisson():
    assert moments(load(TINY), "P", 1) == pytest.approx([10 * (1 - np.exp(-1))] * 2)


def test_modules_are_flattened_and_net_rates_split():
    network = load("""
        function net(a, b) a - b end
        model flip(x, y)
          J: x -> y; k*net(x, y); k = 1
        end
        model *whole()
          species A = 40, B = 0
          one: flip(A, B); two: flip(A, B); two.k = 3
        end
        model unused()
          Z -> ; Z
        end
    """)
    assert network.stoichiometry.shape == (2, 4)
    assert moments(network, "B", 0.1)[0] == pytest.approx(20 * (1 - np.exp(-0.8)))
    assert moments(network, "B", 9) == pytest.approx((20, 10))


def test_the_arrow_decides_only_where_the_rate_does_not():
    assert load("-> G; k*(1 - G)").stoichiometry.shape == (1, 1)
    assert load("=> X; k*(N - X)").stoichiometry.shape == (1, 1)
    with pytest.warns(aj.InferenceWarning, match="'J' has the reversible arrow"):
        assert load("J: -> X; k*(N - X)").stoichiometry.shape == (1, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> B; k*A\n\nk = 1 +* 2", r"line 3, 'k = 1 \+\* 2'"),
        ("A -> B; k*A\r\nµ = 1", "line 2, 'µ = 1'"),
        ("A -> B; k*A\0\nB -> ; B", "line 1"),
        ("A -> ; k*A\nk' = 1; k = 0", r"rate rules.*aj\.SDE"),
        ("A -> ; A\nat (A < 1): A = 3", "events"),
        ("", "no reaction"),
        (None, "as text"),
    ],
)
def test_errors(text, message):
    with pytest.raises(aj.ModelError, match=message):
        load(text)


@pytest.mark.parametrize("form", ['import "{}"', '/* */import"{}"', 'k = 1; import \\\n"{}"', "import ```{}```"])
def test_no_file_is_read(tmp_path, form):
    (tmp_path / "other.txt").write_text(TINY)
    with pytest.raises(aj.ModelError, match="import is not allowed"):
        load(form.format(tmp_path / "other.txt"))


def test_models_stay_apart():
    antimony.loadAntimonyString("model own()\nQ -> ; Q\nend")
    with ThreadPoolExecutor(3) as pool:
        networks = list(pool.map(load, [f"model m()\nX{i} -> ; X{i}\nend" for i in range(3)]))
    assert [each.species for each in networks] == [("X0",), ("X1",), ("X2",)]
    assert antimony.getMainModuleName() == "own"
    with pytest.raises(aj.ModelError, match="line 1"):
        load("part: own()")


def test_a_study_file(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(f"[model]\nantimony = '''{TINY}'''", encoding="utf-8")
    assert repr(Study(path).model.dynamics) == repr(load(TINY))
    path.write_text("[model]\nantimony = 'X => ; X'\nreactions = 'X -> ; X'")
    with pytest.raises(aj.ModelError, match="exactly one"):
        _ = Study(path).model


def test_without_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(aj.ModelError, match=r"pip install.*antimony"):
        load(TINY)


@pytest.mark.parametrize(
    "text", [TINY, "$S -> P; k*S", "A -> ; k*A // decay", "species A = 3\nA -> ; A", "A -> ; k*A\nk' = 1"]
)
def test_pasted_antimony_is_pointed_to_its_reader(text):
    with pytest.raises(aj.ModelError, match="from_antimony"):
        aj.ReactionNetwork(text)


def test_reaction_text_may_use_its_keywords():
    assert aj.ReactionNetwork("model -> end; species*model  # $1 // each").species == ("model", "end")
    with pytest.raises(aj.ModelError, match=r"no rate[^$]*k\*A\*B'\.$"):
        aj.ReactionNetwork("model -> end  # $S")
