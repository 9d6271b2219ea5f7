import numpy as np
import pytest
import sympy as sp
from outside import SHARED, shared

import aggjax as aj
from aggjax.model.scope import Scope
from benchmarks.dsmts import scores

libsbml = pytest.importorskip("libsbml")
formula = libsbml.parseL3Formula


def document(law, level=3, reversible=False):
    """A -> B in a compartment of size 2, with A as a concentration."""
    document = libsbml.SBMLDocument(level, 1 if level == 3 else 4)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(2), cell.setConstant(True)
    for name, amount in (("A", 15), ("B", 0), ("Source", 7)):
        species = model.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setConstant(False)
        species.setHasOnlySubstanceUnits(name != "A"), species.setBoundaryCondition(name == "Source")
        species.setInitialConcentration(amount) if name == "A" else species.setInitialAmount(amount)
    for name, value in (("kf", 3), ("kr", 1), ("t", 5)):
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(False)
    reaction = model.createReaction()
    reaction.setId("flip"), reaction.setReversible(reversible), reaction.setFast(False)
    for reference, name in (
        (reaction.createReactant(), "A"),
        (reaction.createReactant(), "Source"),
        (reaction.createProduct(), "B"),
    ):
        reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
    reaction.createKineticLaw().setMath(formula(law))
    return document


@pytest.fixture
def load(tmp_path):
    def load(document):
        (tmp_path / "model.xml").write_text(libsbml.writeSBMLToString(document))
        return aj.ReactionNetwork.from_sbml(tmp_path / "model.xml")

    return load


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize("law", ["cell*kf*A - kr*B", "cell*(kf*A - kr*B/cell)", "-kr*B + 2*kf*A", "6*A*(1 - B/(6*A))"])
def test_a_reversible_law_is_split_and_so_has_binomial_noise(load, law, level):
    network = load(document(law, level, reversible=True))
    assert network.species == ("A", "B")
    paths = aj.moments(aj.Model(network), {}, [0, 50])
    np.testing.assert_allclose(paths.mean[0], [[30, 0], [7.5, 22.5]], rtol=1e-4)
    assert paths.cov[0, 1, 0, 0] == pytest.approx(30 * 0.25 * 0.75, rel=1e-3)


@pytest.mark.parametrize("level", [2, 3])
def test_functions_rules_assignments_and_local_parameters(load, level):
    source = document("twice(kf)*A*speed", level)
    model = source.getModel()
    function = model.createFunctionDefinition()
    rule = model.createAssignmentRule()
    assignment = model.createInitialAssignment()
    function.setId("twice"), function.setMath(formula("lambda(x, 2*x)"))
    speed = model.createParameter()
    speed.setId("speed"), speed.setConstant(False)
    rule.setVariable("speed"), rule.setMath(formula("Source/7*log10(100)*root(3, 8)*time"))
    assignment.setSymbol("B"), assignment.setMath(formula("t*A"))
    law = model.getReaction(0).getKineticLaw()
    local = law.createLocalParameter() if level == 3 else law.createParameter()
    local.setId("kf"), local.setValue(0.1)
    model = aj.Model(load(source))
    left = 30 * np.exp(-0.2)
    np.testing.assert_allclose(aj.moments(model, {}, [1]).mean[0, 0], [left, 105 - left], rtol=1e-4)
    np.testing.assert_allclose(aj.moments(model, {"flip_kf": 0.0, "t_": 1.0}, [1]).mean[0, 0], [30, 15])


def test_a_one_way_law_with_a_minus_stays_whole(load):
    assert load(document("kf*A*(A - 1)", level=2, reversible=True)).stoichiometry.shape == (2, 1)


@pytest.mark.parametrize(
    ("law", "change", "message"),
    [
        ("kf*tanh(A - B)", lambda model: model.getReaction(0).setReversible(True), "'flip' is reversible"),
        ("kf*delay(A, A - delay(B, 1))", None, "cannot hold another"),
        ("kf*floor(A)", None, "'floor'"),
        ("kf*unknown", None, "'unknown'"),
        ("kf*A", lambda model: model.createEvent().setId("reset"), r"events \('reset'\)"),
        ("kf*A", lambda model: model.createRateRule().setVariable("kr"), r"rate rules.*aj\.SDE"),
        ("kf*A", lambda model: model.getReaction(0).setFast(True), "fast"),
        ("kf*A", lambda model: model.getReaction(0).getProduct(0).setStoichiometry(0.5), "0.5"),
        ("kf*A", lambda model: model.getReaction(0).unsetKineticLaw(), "no formula"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(load, law, change, message):
    source = document(law)
    if change:
        change(source.getModel())
    with pytest.raises(aj.ModelError, match=f"model.xml.*{message}"):
        load(source)


def test_moles_are_not_taken_for_molecules_in_silence(load):
    source = document("kf*A")
    source.getModel().setSubstanceUnits("mole")
    with pytest.warns(aj.InferenceWarning, match="moles"):
        load(source)


@pytest.mark.parametrize("content", ["", "<sbml", "time,a\n1,2", '<!DOCTYPE a [<!ENTITY b "c">]><sbml/>'])
def test_other_files(tmp_path, content):
    (tmp_path / "model.xml").write_text(content)
    with pytest.raises(aj.ModelError, match="SBML"):
        aj.ReactionNetwork.from_sbml(tmp_path / "model.xml")


@pytest.mark.slow
@pytest.mark.parametrize("case", sorted(path.name for path in SHARED.glob("data/dsmts/*.xml")) or ["absent"])
def test_the_stochastic_test_suite(case):
    path = shared(f"data/dsmts/{case}")
    if case.startswith("00033"):  # its event waits for a count
        with pytest.raises(aj.ModelError, match="events"):
            aj.ReactionNetwork.from_sbml(path)
        return
    result = scores(path, runs=512)
    # The suite's ranges are for one comparison, and allow chance failures. These hold for a thousand at once.
    assert np.abs(result.of_mean).max() < 4.5
    assert np.median(np.abs(result.of_variance)) < 5
    assert result.moments_error is None or result.moments_error < 1e-3


def test_a_pairing_that_gives_one_back_stays_whole(load):
    source = document("kf*A*(A - 1)", level=2, reversible=True)
    reaction = source.getModel().getReaction(0)
    reaction.getReactant(0).setStoichiometry(2), reaction.getProduct(0).setSpecies("A")
    np.testing.assert_array_equal(load(source).stoichiometry, [[-1]])


def with_sides(source, reactants, products):
    reaction = source.getModel().getReaction(0)
    reaction.getListOfReactants().clear(), reaction.getListOfProducts().clear()
    for create, side in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
        for name in side:
            reference = create()
            reference.setSpecies(name), reference.setStoichiometry(1), reference.setConstant(True)
    return source


def first_rates(network):
    known = {sp.Symbol(name): value for name, value in network.kinetics.defaults}
    known |= {sp.Symbol(name): Scope(known)(amount.tree) for name, amount in network.kinetics.amounts}
    return [float(Scope(known | {sp.Symbol("t"): 0.0})(tree)) for tree in network.kinetics.rates.trees]


@pytest.mark.parametrize(
    ("reactants", "products", "law", "reversible", "rates"),
    [
        ("A", "B", "kf*(10 - B)", False, [30]),
        ("AA", "AAA", "kf*A*(A - 1)/2", True, [315]),
        ("AA", "", "kf*A*(A - 1/cell)", True, [652.5]),
        ("AA", "", "kf*A^2 - 4", True, [675, 4]),
        ("AA", "AB", "kf*A*A - kr*A*(B + 1)", True, [675, 15]),
        ("A", "", "(kf - kr)*A", True, [30]),
        ("A", "", "kf*(A - 5)", True, [45, 15]),
        ("A", "B", "kf*A + (-(B + 4))/kr", True, [45, 4]),
        ("A", "B", "kf*A + (B + 4)/(-kr)", True, [45, 4]),
        ("A", "B", "kf*A + 2*((-B - 4)/kr)", True, [45, 8]),
        ("A", "B", "(-A)/(-kr) + (-(B + 4))/kr/2", True, [15, 2]),
        ("A", "B", "-(kf*(B + 4 - A))", True, [45, 12]),
        ("A", "B", "(-kf)*(B + 4 - A)/kr", True, [45, 12]),
        ("A", "", "kf*(1 - kr/(kr + A))", True, None),
        ("", "B", "kf - kr", True, None),
    ],
)
def test_only_a_net_rate_is_split(load, reactants, products, law, reversible, rates):
    source = with_sides(document(law, 2, reversible), reactants, products)
    if rates is None:
        with pytest.raises(aj.ModelError, match="not of the form"):
            load(source)
    else:
        assert first_rates(load(source)) == pytest.approx(rates)


def test_a_net_rate_that_is_marked_irreversible_warns(load):
    with pytest.warns(aj.InferenceWarning, match="marked irreversible"):
        assert first_rates(load(document("kf*A - kr*B"))) == [45, 0]


@pytest.mark.parametrize(
    ("law", "rate"),
    [
        ("xor(kf, kr)", 0),
        ("xor(kf, kr, kf)", 1),
        ("and(kf) + or(kf)", 2),
        (" + ".join(["kr"] * 80), 80),
        ("kf*kf*(kf*kr)/kf/kf", 3),
    ],
    ids=range(5),
)
def test_operators(load, law, rate):
    assert first_rates(load(document(law))) == [rate]


@pytest.mark.parametrize(("count", "change"), [("(4/2)", 2), ("3", 3), ("(3/2)", None)])
def test_a_stoichiometry_that_is_a_number_in_mathml(load, count, change):
    source = document("kf*A", 2)
    source.getModel().getReaction(0).getProduct(0).createStoichiometryMath().setMath(formula(count))
    if change is None:
        with pytest.raises(aj.ModelError, match=r"1\.5"):
            load(source)
    else:
        assert load(source).stoichiometry[1, 0] == change


def test_a_held_concentration_in_a_compartment_with_a_rule(load):
    source = document("Source")
    species, rule = source.getModel().getSpecies("Source"), source.getModel().createAssignmentRule()
    species.setHasOnlySubstanceUnits(False), species.setInitialConcentration(7)
    rule.setVariable("cell"), rule.setMath(formula("t"))
    assert first_rates(load(source)) == pytest.approx([7])


def test_a_whole_concentration_in_a_tiny_volume_is_moles(load):
    source = document("kf*A", 2)
    source.getModel().getCompartment(0).setSize(1e-15)
    with pytest.warns(aj.InferenceWarning, match="'A' in moles"):
        load(source)


def test_a_name_that_is_declared_twice(load):
    source = document("kf*A")
    source.getModel().getParameter("kr").setId("kf")
    with pytest.raises(aj.ModelError, match="'kf' is declared more than once"):
        load(source)


def test_the_delay_symbol(load):
    """A is a concentration in a compartment of size 2, in the past as well."""
    network = load(document("kf*delay(A, kr)"))
    paths = aj.moments(aj.Model(network), {}, [0.1], start=0)
    assert paths["B"].mean.item() == pytest.approx(3 * 15 * 0.1, rel=0.02)


@pytest.mark.parametrize(
    ("law", "warning", "moments"),
    [("100 - kr*B", "'flip' is marked irreversible", (100, 100)), ("-(kr*B)", "'flip' has a negative", (0, 0))],
)
def test_an_irreversible_birth_with_a_death_in_its_law(load, law, warning, moments):
    with pytest.warns(aj.InferenceWarning, match=warning):
        network = load(with_sides(document(f"cell*({law})"), "", "B"))
    assert network.stoichiometry[0, -1] == -1
    course = aj.moments(aj.Model(network), {}, [20])["B"]
    assert (course.mean.item(), course.sd.item() ** 2) == pytest.approx(moments)


def test_a_net_rate_behind_a_rule_a_function_and_a_negative_value(load):
    source = document("flux")
    model = source.getModel()
    function, rule, flux = model.createFunctionDefinition(), model.createAssignmentRule(), model.createParameter()
    function.setId("both"), function.setMath(formula("lambda(x, y, x + y)"))
    flux.setId("flux"), flux.setConstant(False)
    rule.setVariable("flux"), rule.setMath(formula("cell*both(kf*A, kr*(B + 2))"))
    model.getParameter("kr").setValue(-1)
    with pytest.warns(aj.InferenceWarning, match="marked irreversible"):
        assert first_rates(load(source)) == [90, 4]


@pytest.mark.parametrize("law", ["cell*kf*(20 - A)", "kf*(1 - A/t)", "cell*kf*A*(t - A)", "kf*(1 - A/(t + A))"])
def test_a_pool_of_concentrations_stays_whole(load, law):
    assert aj.Model(load(with_sides(document(law), "", "A"))).dynamics.stoichiometry.shape == (1, 1)


@pytest.mark.parametrize(
    ("package", "use"),
    [
        ("comp", '<p:listOfSubmodels><p:submodel p:id="s" p:modelRef="m"/></p:listOfSubmodels>'),
        ("fbc", '<p:listOfObjectives><p:objective p:id="o" p:type="maximize"/></p:listOfObjectives>'),
        ("unheard", "<p:thing/>"),
    ],
)
def test_a_package_is_refused_only_if_it_is_used(tmp_path, monkeypatch, package, use):
    declared = f'<sbml xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}/version1" p:required="true" '
    text = libsbml.writeSBMLToString(document("kf*A")).replace("<sbml ", declared)
    (tmp_path / "m.xml").write_text(text)
    monkeypatch.setenv("HOME", str(tmp_path)), monkeypatch.setenv("USERPROFILE", str(tmp_path))
    assert first_rates(aj.ReactionNetwork.from_sbml("~/m.xml")) == [45]
    (tmp_path / "m.xml").write_text(text.replace("</model>", f"{use}</model>"))
    with pytest.raises(aj.ModelError, match="packages"):
        aj.ReactionNetwork.from_sbml("~/m.xml")
