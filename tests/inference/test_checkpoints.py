import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, level_data
from damage import assert_read_whole_or_refused

import aggjax as aj
from aggjax.cli import commands
from aggjax.findings.record import Finding
from aggjax.inference.sampling.checkpoint import Checkpoint
from aggjax.io.checkpoint_file import unpack_checkpoint
from aggjax_command import main

pytestmark = pytest.mark.filterwarnings("ignore::aggjax.InferenceWarning")  # the runs are short

STORED = Path(__file__).parent / "stored"
DATA = level_data([[5.3, 4.7, 6.3, 5.2, 3.9, 5.7], [7.6, 6.9, 3.6, 2.5, 3.8, 5.1]])
PARAMS = {
    "nuts": {"level": aj.Free(3, -np.inf), "s": aj.Population(dist.LogNormal(0, 1), dist.HalfNormal(0.5))},
    "mh": {"level": dist.Normal(0, 10), "s": dist.HalfNormal(5)},
}


def run(sampler, draws, path=None, **options):
    options |= {"chains": 2, "warmup": 60, "progress": False}
    return aj.sample(LEVEL, DATA, PARAMS[sampler], sampler=sampler, draws=draws, checkpoint=path, **options)


def copy_of(name, folder, version=1):
    """The stored ones were interrupted after 50 draws."""
    return shutil.copy(STORED / f"checkpoint-{name}-v{version}.npz", folder / "checkpoint.npz")


@pytest.mark.slow
def test_more_draws_take_more_steps_and_lengthen_a_random_walk(tmp_path):
    short, long = (run("mh", draws, tmp_path / "run.npz") for draws in (1000, 3000))
    assert long.stats["n_steps"].sum() == 3 * short.stats["n_steps"].sum()
    unbroken = run("mh", 3000)
    np.testing.assert_equal((long.draws, long.stats), (unbroken.draws, unbroken.stats))


@pytest.mark.parametrize(("sampler", "draws"), [("nuts", 100), ("mh", 2000)])
def test_version_1_goes_on_to_the_draws_that_it_would_have_had(sampler, draws, tmp_path):
    path = copy_of(sampler, tmp_path)
    resumed, expected = run(sampler, draws, path), json.loads((STORED / "expected-checkpoints.json").read_text())
    np.testing.assert_allclose(resumed.draws["s"][:, [0, 49, 50, 59]], expected[sampler], rtol=1e-5)
    longer = run(sampler, 3 * draws, path)
    np.testing.assert_allclose(longer.draws["s"][:, :draws], resumed.draws["s"], rtol=1e-14)  # to rounding
    if sampler == "nuts":
        energy, depth, steps = (longer.stats[name] for name in ("energy", "tree_depth", "n_steps"))
        assert np.isnan(energy[:, :50]).all()
        assert np.isfinite(energy[:, 50:]).all()
        assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all()


def test_version_1_keeps_its_thinning_when_it_is_lengthened(tmp_path):
    path = copy_of("mh", tmp_path)
    with pytest.raises(aj.DataError, match="another sampler setting"):
        run("mh", 6000, path, thin=6)
    assert (run("mh", 6000, path).stats["n_steps"] == 3).all()


@pytest.mark.slow
def test_a_version_1_study_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "_use_compilation_cache", lambda: None)
    copy_of("study", tmp_path)
    assert main(["sample", str(STORED / "study-v1.toml"), "--out", str(tmp_path)]) == 0
    posterior = aj.load(tmp_path / "posterior.nc")
    assert (posterior.stats["n_steps"] == 3).all()  # a new run would take 6
    assert posterior.draws["level"].mean() == pytest.approx(DATA.values.mean(), abs=0.1)


def test_checks_are_carried_as_strict_json(tmp_path, monkeypatch):
    path, save, seen = copy_of("mh", tmp_path), Checkpoint.save, []
    checks = [Finding("bias", "passed", "NaN", np.nan, np.float64("inf"), ("level",))]

    def add_checks(self, state, force=False):
        seen.append(state.findings)
        save(self, state._replace(findings=checks), force)

    monkeypatch.setattr(Checkpoint, "save", add_checks)
    run("mh", 50, path)
    run("mh", 50, path)
    np.testing.assert_equal(seen, [[], checks])
    with np.load(path) as file:
        assert json.loads(str(file["header"]), parse_constant=pytest.fail)["aggjax_checkpoint"] == 3


@pytest.mark.parametrize(("sampler", "version"), [("nuts", 2), ("mh", 2), ("nuts", 3)])
def test_later_versions_go_on_to_the_draws_that_they_would_have_had(sampler, version, tmp_path):
    path = copy_of(sampler, tmp_path, version)
    expected = json.loads((STORED / f"expected-checkpoints-v{version}.json").read_text())[sampler]
    resumed = run(sampler, 100, path)
    np.testing.assert_allclose(resumed.draws["s"][:, [0, 49, 50, 59]], expected["draws"], rtol=1e-5)
    assert set(expected["checks"]) <= set(resumed.checks.index)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_damaged_checkpoint_is_read_whole_or_refused(version, tmp_path):
    path = copy_of("mh", tmp_path, min(version, 2))
    if version == 3:
        run("mh", 50, path)
    assert unpack_checkpoint(path)[0]["aggjax_checkpoint"] == version
    assert_read_whole_or_refused(path, unpack_checkpoint)


@pytest.mark.parametrize("member", ["arr_0", "header"])
def test_a_checkpoint_that_was_changed_and_packed_again_is_refused(member, tmp_path):
    path = copy_of("mh", tmp_path, version=2)
    run("mh", 50, path)
    with np.load(path) as file:
        members = dict(file)
    changed = {"arr_0": members["arr_0"] + 1, "header": str(members["header"]).replace('"done": 110', '"done": 100')}
    np.savez(path, **members | {member: changed[member]})
    with pytest.raises(aj.DataError, match="is damaged"):
        run("mh", 50, path)


@pytest.mark.parametrize(("call", "number"), [("fsync", errno.ENOSPC), ("replace", errno.EACCES)])
def test_a_checkpoint_that_cannot_be_written_does_not_end_the_run(call, number, tmp_path, monkeypatch):
    path, save, original, saves = copy_of("mh", tmp_path, version=2), Checkpoint.save, getattr(os, call), []

    def fail(*_):
        raise OSError(number, os.strerror(number))

    def fail_twice(self, state, force=False):
        saves.append(state.run.done)
        monkeypatch.setattr(os, call, fail if len(saves) <= 2 else original)
        save(self, state, force=True)
        monkeypatch.setattr(os, call, original)

    monkeypatch.setattr(Checkpoint, "save", fail_twice)
    with pytest.warns(RuntimeWarning, match="checkpoint.npz") as caught:
        posterior = run("mh", 300, path)
    assert [each.category for each in caught].count(RuntimeWarning) == 1
    assert posterior.draws["s"].shape == (2, 300)
    assert unpack_checkpoint(path)[0]["done"] == 360
    assert os.listdir(tmp_path) == ["checkpoint.npz"]
