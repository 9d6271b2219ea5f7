"""Trees of dividing cells."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from window_cases import assert_matches, assert_standard_normal

import aggjax as aj
from aggjax.model.oversights import find_oversights

Normal = aj.noise.Normal
SLOW = pytest.mark.slow
TEXT = "-> X; a\nX -> ; g*X\nat division: X = binomial(X, 0.5)"
MODEL = aj.Model(aj.ReactionNetwork(TEXT), initial={"X": 80}, observe={"y": aj.Integral("k*X", Normal("s"))})
PARAMS = {"a": 60.0, "g": 0.3, "k": 2.0, "s": 1.5}
EXACT = aj.LNA(restart=False)


def grow(cells=2, generations=3, model=MODEL, params=PARAMS, cycle=1.0, **options):
    times = np.arange(1, 4 * generations + 1) / 4
    return aj.simulate(model, params, times, exposure=0.25, cells=cells, cycle=cycle, **options)


@pytest.mark.parametrize("backend", ["native", pytest.param("diffrax", marks=SLOW)])
def test_the_value_and_gradient_are_those_of_a_dense_gaussian(backend):
    assert_matches("lineage", aj.LNA(restart=False, backend=backend))


def draw_pedigree(rng):
    """Each cell lives for one unit of time. Sisters are lost at random."""
    parents = {}
    births = {"a": 0}
    for _ in range(3):
        for mother in [name for name in births if births[name] == max(births.values())]:
            for side in rng.permutation(2)[: 1 + (rng.random() < 0.75)]:
                parents[f"{mother}{side}"] = mother
                births[f"{mother}{side}"] = births[mother] + 1
    return parents, births


@pytest.mark.parametrize(
    ("seed", "backend"), [(0, "native"), *(pytest.param(x, y, marks=SLOW) for x, y in [(1, "native"), (2, "diffrax")])]
)
def test_the_smoother_is_that_of_a_dense_gaussian_on_a_random_tree(seed, backend):
    """With no decay, each state is a weighted sum of independent increments and partition errors."""
    rng = np.random.default_rng(seed)
    parents, births = draw_pedigree(rng)
    names = list(births)
    means, loadings = {}, {}
    for index, name in enumerate(names):
        mean, loading = 80.0, np.zeros((len(names), 3))
        if mother := parents.get(name):
            mean, loading = means[mother][-1] / 2, loadings[mother][-1] / 2
            loading[names.index(mother), 2] = (-1) ** int(name[-1]) * np.sqrt(mean / 2)
        means[name] = mean + 30.0 * np.arange(1, 3)
        loadings[name] = np.stack([loading, loading])
        loadings[name][:, index, :2] = np.sqrt(30.0) * np.tri(2)
    seen = [name for name in rng.permutation(names) if name != "a0" or "a0" not in parents.values()]
    mean = np.concatenate([means[name] for name in seen])
    factor = np.concatenate([loadings[name].reshape(2, -1) for name in seen])
    values = mean + factor @ rng.normal(size=factor.shape[1]) + 3 * rng.normal(size=len(mean))
    is_read = rng.random(len(mean)) > 0.2
    cov = factor @ factor.T
    of_readings = cov[is_read][:, is_read] + 9 * np.eye(is_read.sum())
    gain = np.linalg.solve(of_readings, cov[is_read]).T

    model = aj.Model(MODEL.dynamics, initial={"X": 80}, observe={"y": aj.Snapshot("X", Normal(3))})
    times = np.array([births[name] + np.array([0.5, 1]) for name in seen])
    readings = np.where(is_read, values, np.nan).reshape(-1, 2)
    data = aj.Data(readings, times, cells=seen, parents=parents, start=births)
    paths = aj.smooth(model, data, {"a": 60.0, "g": 0.0}, method=aj.LNA(restart=False, backend=backend))
    expected = stats.multivariate_normal(mean[is_read], of_readings).logpdf(values[is_read])
    assert np.sum(paths.log_likelihood) == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(paths.mean.ravel(), mean + gain @ (values - mean)[is_read], atol=1e-3)
    np.testing.assert_allclose(paths.sd.ravel() ** 2, np.diag(cov - gain @ cov[is_read]), atol=1e-3)


@pytest.mark.parametrize("simulator", ["gillespie", "tau_leap", "langevin", "lna"])
@SLOW
def test_simulated_trees_have_the_joint_moments_that_the_filter_predicts(simulator):
    data = grow(600, simulator=simulator).data
    assert len(data) == 7 * len(data.lineages) == 4200
    residuals = aj.filter(MODEL, data, PARAMS, method=EXACT).residuals[..., 0]
    places = {name: place for place, name in enumerate(data.cells)}
    by_tree = np.array([residuals[[places[name] for name in cells]].ravel() for cells in data.lineages.values()])
    assert_standard_normal(by_tree[:, np.isfinite(by_tree[0])])


@SLOW
def test_simulated_sisters_share_out_their_mothers_molecules():
    parents = {"b": "a", "c": "a", "d": "c", "e": "c"}
    times = [[1], [2], [2], [3], [3]]
    model = aj.Model(MODEL.dynamics, initial={"X": 80}, observe={"y": aj.Snapshot("X", Normal(1))})
    found = aj.simulate(model, {"a": 0.0, "g": 0.0}, times, cells=list("abcde"), parents=parents, start=0)
    a, b, c, d, e = found.states[:, 0, 0]
    assert a == b + c == 80
    assert 0 < d < c == d + e


@SLOW
def test_a_line_of_only_daughters_is_one_cell_with_events():
    data = grow(1).data
    line = data[data.cells[-1]]
    assert len(line) == 3
    order = np.argsort(line.times.ravel())[:12]
    events = {"division": aj.Event([1, 2])}
    cell = aj.Data(line.values.ravel()[order], line.times.ravel()[order], exposure=0.25, events=events)
    assert aj.log_likelihood(MODEL, line, PARAMS) == pytest.approx(aj.log_likelihood(MODEL, cell, PARAMS))


@SLOW
def test_a_measured_share_goes_to_the_daughter_in_whose_row_it_stands():
    dynamics = aj.ReactionNetwork(TEXT.replace("0.5", "division"))
    model = aj.Model(dynamics, initial={"X": 80}, observe={"y": aj.Snapshot("X", Normal(1))})
    events = {"division": aj.Event([[], [], [1]], [[], [], [0.3]])}
    options = {"cells": list("abc"), "parents": {"b": "a", "c": "a"}, "events": events, "start": 0}
    data = aj.Data(np.full((3, 1), np.nan), [[1], [2], [2]], **options)
    np.testing.assert_allclose(aj.filter(model, data, {"a": 0.0, "g": 0.0}).predicted.ravel(), [80, 56, 24])
    np.testing.assert_allclose(aj.filter(model, data["b"], {"a": 0.0, "g": 0.0}).predicted.ravel(), [56, 80, 24])


@pytest.mark.parametrize(
    ("parents", "times", "message"),
    [
        ({"a": "b", "b": "a"}, [1, 2, 2, 2], "circle.*'a'"),
        ({"b": "a", "c": "a", "d": "a"}, [1, 2, 2, 2], "'a' has the daughters 'b', 'c', 'd'"),
        ({"b": "a"}, [3, 2, 2, 2], "'b' begins.*mother 'a'"),
        ({"x": "y"}, [1, 2, 2, 2], "Use the names"),
    ],
)
def test_an_impossible_pedigree_is_refused_with_its_cells(parents, times, message):
    with pytest.raises(aj.DataError, match=message):
        aj.Data(np.ones((4, 1)), np.array(times)[:, None], exposure=1, cells=list("abcd"), parents=parents)


@pytest.mark.parametrize("method", [aj.FSP({"X": 200}), aj.Hybrid({"X": 200})])
def test_a_method_that_cannot_take_a_tree_names_one_that_can(method):
    with pytest.raises(aj.ModelError, match="LNA"):
        aj.log_likelihood(MODEL, grow().data, PARAMS, method=method)


@SLOW
@pytest.mark.parametrize("method", [aj.LNA(), aj.MomentClosure(), aj.EP(iterations=0), aj.EP(), aj.Particle(5000)])
def test_every_other_method_agrees_on_trees(method):
    params = PARAMS | {"s": 4.0}
    data = grow(params=params, cycle=dist.Uniform(0.7, 1.5)).data
    expected = aj.smooth(MODEL, data, params, method=EXACT)
    found = aj.smooth(MODEL, data, params, method=method)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1)
    assert np.nanmax(np.abs((found.mean - expected.mean) / expected.sd)) < 0.7


@SLOW
def test_every_verb_takes_the_lineage_as_its_unit(tmp_path):
    data = grow(12, params=PARAMS | {"a": aj.Population(60.0, 0.2)}, cycle=dist.Uniform(0.7, 1.5)).data
    free = {"k": aj.Free(1.0), "s": aj.Free(1.0), "g": 0.3}
    varied = aj.fit(MODEL, data, free | {"a": aj.Population(aj.Free(40.0), aj.Free(0.1))})
    assert abs(varied.params["k"] - 2) < 3.5 * varied.standard_errors["k"]
    assert len(varied.params["a"]) == 12
    assert not varied.warnings
    with pytest.warns(aj.InferenceWarning):
        same = aj.fit(MODEL, data, free | {"a": aj.Free(40.0)})
    assert same.robust().standard_errors["a"] > 1.5 * same.standard_errors["a"]
    assert "varied" in str(aj.compare({"varied": varied, "same": same}))
    varied.save(tmp_path / "fit")
    loaded = aj.load(tmp_path / "fit")
    assert loaded.data.parents == data.parents
    np.testing.assert_allclose(aj.smooth(loaded.model, loaded.data, loaded).mean, aj.smooth(MODEL, data, varied).mean)
    aj.write_report(varied, tmp_path / "report.html")
    assert 'id="lineage"' in (tmp_path / "report.html").read_text()
    priors = {"a": dist.LogNormal(4, 1), "k": dist.LogNormal(0, 1)}
    posterior = aj.sample(MODEL, grow(6).data, PARAMS | priors, draws=300, warmup=200)
    assert abs(np.mean(posterior.draws["k"]) - 2) < 3.5 * np.std(posterior.draws["k"])
    aj.write_report(posterior, tmp_path / "posterior.html")
    posterior.save(tmp_path / "posterior")
    assert aj.load(tmp_path / "posterior").data.lineages == posterior.data.lineages


def test_a_label_that_differs_within_a_lineage_cannot_part_its_parameters():
    data = grow(1, 2).data.labelled({"kind": ["old", "new", "new"]})
    with pytest.raises(aj.DataError, match="differs within a lineage"):
        aj.fit(MODEL, data, PARAMS | {"a": aj.ByGroup(aj.Free(50.0), "kind")})


def test_values_for_each_cell_must_agree_within_a_lineage():
    data = grow(2, 2).data
    gains = {cell: 2.0 + index for index, cells in enumerate(data.lineages.values()) for cell in cells}
    expected = aj.log_likelihood(MODEL, data, PARAMS | {"k": [2.0, 3.0]}, method=EXACT)
    for given in (gains, [gains[cell] for cell in data.cells]):
        assert aj.log_likelihood(MODEL, data, PARAMS | {"k": given}, method=EXACT) == expected
    with pytest.raises(aj.ModelError, match="differs within the lineage of 'cell_2'"):
        aj.log_likelihood(MODEL, data, PARAMS | {"k": gains | {"cell_2.1": 1.0}})


@pytest.mark.parametrize("generations", [1, 2])
def test_a_ragged_value_is_refused_by_name(generations):
    data = grow(2, generations).data
    with pytest.raises(aj.ModelError, match=r"params\['k'\] must be a number"):
        aj.log_likelihood(MODEL, data, PARAMS | {"k": [[1.0], *[2.0] * (len(data) - 1)]})


def test_divisions_that_only_the_model_or_only_the_data_have_are_named():
    data = grow(2, 2).data
    whole = aj.Model(aj.ReactionNetwork("-> X; a\nX -> ; g*X"), initial={"X": 80}, observe=MODEL.equations.observe)
    unrelated = aj.Data(data.values[:2, :4], data.times[:2, :4], exposure=0.25)
    codes = [[x.code for x in find_oversights(*given)] for given in ((whole, data), (MODEL, unrelated), (MODEL, data))]
    assert codes == [["unused_event"], ["no_divisions"], []]


@SLOW
def test_a_plot_has_a_line_for_each_cell_of_a_tree():
    paths = aj.smooth(MODEL, grow().data, PARAMS, method=EXACT)
    axes = np.ravel(aj.plot.lineage(paths))
    assert len(axes[-1].lines) >= 7
