import dataclasses
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import numpyro.distributions as dist
import pytest
from common import LEVEL, level_data
from damage import assert_read_whole_or_refused

import aggjax as aj
from aggjax.inference.results.encoding import Unstored, decode, encode
from aggjax.inference.sampling import checkpoint as checkpoints
from aggjax.io.netcdf import read_result

DATA = level_data(np.random.default_rng(0).normal(5, 2, (2, 6)))
FLAT = {"level": aj.Free(1, lower=-np.inf), "s": aj.Free(1)}
STORED = Path(__file__).parent / "stored"


@pytest.mark.slow
def test_a_fit_comes_back_whole(tmp_path):
    network = aj.ReactionNetwork("make: -> P; rate\nP -> ; d*P\nrate := cell*u\nd = 0.5; P = 2*cell")
    model = aj.Model(
        network,
        observe={
            "a/b": aj.Integral("P", aj.noise.Camera("max(g, 0.1)", 1)),
            "spot": aj.Snapshot("P", aj.noise.Normal(2)),
        },
    )
    values = {"spot": [[21, np.nan, 20], [8, 11]], "a/b": [[10.2, 9.7, 10.5], [5.1, 4.6]]}
    data = aj.Data(
        values,
        [[1, 2, 3], [1.5, 2.5]],
        exposure=0.5,
        start=0,
        inputs={"u": aj.Input([0, 2], [1, 1.1])},
        cells=["<b>", "Zelle ü"],
    )
    fit = aj.fit(
        model,
        data,
        {"cell": aj.PerCell(dist.TruncatedNormal(8, 5, low=0)), "g": [0.2, 0.3]},
        method=aj.LNA(rtol=1e-5),
        seed=7,
    )
    fit.save(tmp_path / "fit.nc")
    loaded = aj.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    assert (repr(loaded), repr(loaded.data), repr(loaded.method), loaded.model) == (
        repr(fit),
        repr(data),
        repr(fit.method),
        model,
    )
    assert loaded.priors["cell"].prior.log_prob(3.0) == fit.priors["cell"].prior.log_prob(3.0)
    assert aj.log_likelihood(loaded.model, loaded.data, loaded.params) == pytest.approx(fit.log_likelihood)
    assert os.listdir(tmp_path) == ["fit.nc"]


def test_a_posterior_comes_back_whole_in_arviz_layout(tmp_path):
    import xarray as xr

    posterior = aj.sample(LEVEL, DATA, FLAT, progress=False)
    posterior.save(tmp_path / "posterior.nc")
    loaded = aj.load(tmp_path / "posterior.nc")
    assert loaded.summary().equals(posterior.summary())
    np.testing.assert_equal((loaded.draws, loaded.stats), (posterior.draws, posterior.stats))
    with xr.open_datatree(tmp_path / "posterior.nc") as tree:
        assert tree["posterior"]["s"].dims == tree["sample_stats"]["diverging"].dims == ("chain", "draw")


def test_arviz_joins_and_tabulates_cells_that_were_sampled_apart(tmp_path):
    arviz = pytest.importorskip("arviz")
    stored = aj.load(STORED / "posterior-v1.nc")
    diverging = np.zeros((*stored.stats["lp"].shape, len(stored.data)), bool)
    diverging[0, 1, -1] = True
    dataclasses.replace(stored, stats=stored.stats | {"diverging": diverging}).save(tmp_path / "apart.nc")
    loaded, theirs = aj.load(tmp_path / "apart.nc"), arviz.from_netcdf(tmp_path / "apart.nc")
    np.testing.assert_array_equal(loaded.stats["diverging"], diverging)
    assert loaded.summary().equals(stored.summary())
    assert np.argwhere(theirs.sample_stats["diverging"].values).tolist() == [[0, 1]]
    assert {"created_at", "inference_library_version"} <= set(theirs.posterior.attrs)
    if hasattr(theirs, "to_dataframe"):  # before ArviZ 1
        assert len(theirs.to_dataframe()) == stored.stats["lp"].size


def test_the_record_is_strict_json(tmp_path):
    aj.fit(LEVEL, DATA, FLAT).save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        json.loads(file.attrs["aggjax_record"], parse_constant=pytest.fail)
    level = aj.load(tmp_path / "fit.nc").priors["level"]
    assert (level.lower, level.upper) == (-np.inf, np.inf)


def test_a_result_does_not_replace_a_table(tmp_path):
    (tmp_path / "cells.CSV").write_text("mine")
    with pytest.raises(aj.DataError, match="to_csv"):
        aj.load(STORED / "fit-v1.nc").save(tmp_path / "cells.CSV")
    assert (tmp_path / "cells.CSV").read_text() == "mine"


def test_arviz_summarises_a_saved_posterior():
    arviz, path = pytest.importorskip("arviz"), STORED / "posterior-v1.nc"
    theirs, ours = arviz.summary(arviz.from_netcdf(path), round_to=10), aj.load(path).summary()
    assert sorted(theirs.index) == sorted(ours.index)
    # `s` sits on its bound in every draw. Its R-hat is 0/0, which we call infinite so that it warns.
    theirs = theirs.loc[ours.index, ["mean", "sd", "r_hat"]].astype(float).fillna({"r_hat": np.inf})
    np.testing.assert_allclose(theirs, ours[theirs.columns], rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("name", ["fit", "posterior"])
def test_format_version_1_still_opens(name):
    result, expected = aj.load(STORED / f"{name}-v1.nc"), json.loads((STORED / "expected.json").read_text())
    np.testing.assert_allclose(result.summary().iloc[:, 0], expected[name])
    assert result.data.cells == ("a", "b", "c")
    assert result.priors["m0"].family == "gamma"
    assert np.isfinite(aj.smooth(result.model, result.data, result, method=result.method, draws=2).mean).all()


@pytest.mark.parametrize("name", ["fit", "posterior"])
def test_format_version_2_still_opens(name):
    result, expected = aj.load(STORED / f"{name}-v2.nc"), json.loads((STORED / "expected-v2.json").read_text())
    np.testing.assert_allclose(result.derive(fold="d_p[drug]/d_p[control]").iloc[0, :2], expected[name])
    assert list(result.data.labels["drug"]) == ["control", "drug"] * 3
    assert result.priors["k"].by == "dish"
    assert not result.checks.empty


@pytest.mark.parametrize("name", ["fit", "posterior"])
def test_format_version_3_still_opens(name):
    result, expected = aj.load(STORED / f"{name}-v3.nc"), json.loads((STORED / "expected-v3.json").read_text())[name]
    np.testing.assert_allclose(result.summary().iloc[:, 0], expected["estimates"])
    failed = result.checks[result.checks["status"] == "failed"]
    assert list(failed["code"]) == expected["failed"]
    assert list(failed["cells"].iloc[0]) == [result.data.cells[2]]
    assert name == "fit" or result.stats["surrogate_acceptance"].shape == (2, 50)


@pytest.mark.parametrize(
    "value",
    [
        dist.Gamma(2, 10),
        dist.Uniform(1, 3),
        dist.LogUniform(1, 3),
        dist.Normal(np.zeros(3), 1),
        dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform()),
        dist.ImproperUniform(dist.constraints.positive, (), ()),
        aj.Population(aj.Free(1), dist.HalfCauchy(1), "gamma"),
        aj.FSP({"X": 3}),
        aj.Particle(10, seed=3),
        aj.EP(iterations=5),
        aj.MomentClosure("lognormal"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_priors_and_methods_survive_json(value):
    record = json.loads(json.dumps(encode(value)))
    assert "unstored" not in str(record)
    assert type(decode(record)) is type(value)


def test_what_cannot_be_stored_is_named_and_nothing_else_is_built():
    class Own(dist.Normal):
        pass

    assert decode(encode(Own())) == Unstored("Own")
    with pytest.raises(aj.DataError, match="does not have"):
        decode({"from": "distribution", "class": "constraints", "arguments": {}})


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "result.nc"
    with pytest.raises(aj.DataError, match="no such file"):
        aj.load(path)
    path.write_bytes((STORED / "fit-v1.nc").read_bytes()[:2000])
    with pytest.raises(aj.DataError, match="damaged"):
        aj.load(path)
    path.write_bytes((STORED / "fit-v1.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["aggjax_format"] = 99
    with pytest.raises(aj.DataError, match="version 99"):
        aj.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("old")

    def full_disk(descriptor):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"no space.*fit\.nc"):
        aj.load(STORED / "fit-v1.nc").save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["fit.nc"])


FULL_DISK = """
import gc, resource, sys
import aggjax as aj

fit = aj.load(sys.argv[1])
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
for size in (0, 15000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        fit.save("again.nc")
    except OSError as error:
        print(error.filename)
    gc.collect()
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
fit.save("again.nc")
"""


@pytest.mark.slow
def test_a_full_disk_is_an_error_and_another_save_works(tmp_path):
    pytest.importorskip("resource")
    environment = os.environ | {"PYTHONPATH": str(Path(aj.__file__).parents[1])}
    command = [sys.executable, "-c", FULL_DISK, STORED / "fit-v2.nc"]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split() == ["again.nc"] * 2
    assert os.listdir(tmp_path) == ["again.nc"]
    assert aj.load(tmp_path / "again.nc").summary().equals(aj.load(STORED / "fit-v2.nc").summary())


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_locked_file_is_tried_again_and_then_the_new_one_is_kept(refusals, tmp_path, monkeypatch):
    path, fit, replace, tries = tmp_path / "fit.nc", aj.load(STORED / "fit-v1.nc"), os.replace, []
    for name in ("fit.nc", "fit-new.nc"):
        (tmp_path / name).write_text("old")

    def locked(source, target):
        tries.append(target)
        if Path(target).name == "fit.nc" and len(tries) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    if refusals == 2:
        fit.save(path)
    else:
        with pytest.raises(PermissionError, match=r"kept as .*fit-new-2\.nc .*locked.*fit\.nc"):
            fit.save(path)
        assert path.read_text() == "old"
        path = tmp_path / "fit-new-2.nc"
    assert aj.load(path).summary().equals(fit.summary())
    assert set(os.listdir(tmp_path)) == {"fit.nc", "fit-new.nc", path.name}


@pytest.fixture
def saved(tmp_path):
    aj.load(STORED / "fit-v2.nc").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_one_wrong_bit_in_an_estimate_is_refused(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(np.float64(aj.load(saved).params["d_p[drug]"]).tobytes()) + 6] ^= 8
    saved.write_bytes(content)
    with pytest.raises(aj.DataError, match="damaged"):
        aj.load(saved)


@pytest.mark.parametrize("name", ["fit", "posterior"])
def test_a_damaged_result_is_read_whole_or_refused(name, tmp_path):
    path = tmp_path / "result.nc"
    aj.load(STORED / f"{name}-v2.nc").save(path)
    assert_read_whole_or_refused(path, read_result)


@pytest.mark.parametrize("place", [5601, 14001])
def test_a_zeroed_stretch_on_which_hdf5_hangs_is_refused_in_version_2(place, tmp_path):
    content = bytearray((STORED / "fit-v2.nc").read_bytes())
    content[place : place + 512] = bytes(512)
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(aj.DataError, match="damaged"):
        aj.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file["observed_data/values"].write_direct(file["observed_data/values"][()] + 1),
        lambda file: file.move("constant_data/exposure", "constant_data/other"),
        lambda file: file.attrs.create("aggjax_record", file.attrs["aggjax_record"].replace("control", "contro1")),
        lambda file: file.attrs.pop("aggjax_checksums"),
    ],
    ids=["array", "name", "record", "checksums"],
)
def test_a_result_that_another_program_changed_is_refused(saved, change):
    with h5py.File(saved, "r+") as file:
        change(file)
    with pytest.raises(aj.DataError, match="damaged"):
        aj.load(saved)


def test_a_result_opens_after_another_program_adds_to_it_or_copies_it(saved):
    import xarray as xr

    expected, copy = aj.load(saved).summary(), saved.with_name("copy.nc")
    xr.Dataset({"dose": ("well", [1.0, 2.0])}).to_netcdf(saved, mode="a", group="notes", engine="h5netcdf")
    with xr.open_datatree(saved) as tree:
        tree.to_netcdf(copy)
    assert aj.load(saved).summary().equals(expected)
    assert aj.load(copy).summary().equals(expected)


KILLED_RUN = """
import os, signal, sys
import numpy as np
import aggjax as aj
from aggjax.inference.sampling.checkpoint import Checkpoint
from common import LEVEL, level_data

path, fatal_write, midway = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "midway"
save, fsync, writes = Checkpoint.save, os.fsync, []

def dying_fsync(descriptor):
    writes.append(descriptor)
    if len(writes) == fatal_write:
        if midway:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(descriptor)

os.fsync, Checkpoint.save = dying_fsync, lambda self, state, force=False: save(self, state, True)
data = level_data(np.random.default_rng(0).normal(5, 2, (2, 6)))
aj.sample(LEVEL, data, {"level": aj.Free(1, lower=-np.inf), "s": aj.Free(1)}, checkpoint=path, progress=False)
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path = tmp_path / "run.npz"
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    reached = []
    for fatal_write, when in [(3, "before"), (4, "midway"), (9, "before")]:
        child = subprocess.run(
            [sys.executable, "-c", KILLED_RUN, path, str(fatal_write), when], env=environment, check=False
        )
        assert child.returncode == -signal.SIGKILL
        reached.append(json.loads(str(np.load(path)["header"]))["done"])
    assert reached[0] < reached[1] < 300 < reached[2] < 1300
    resumed, unbroken = (aj.sample(LEVEL, DATA, FLAT, checkpoint=each, progress=False) for each in (path, None))
    np.testing.assert_equal((resumed.draws, resumed.stats), (unbroken.draws, unbroken.stats))


def test_ctrl_c_keeps_the_draws_and_another_run_is_refused(tmp_path, monkeypatch):
    path, save = tmp_path / "run.npz", checkpoints.Checkpoint.save

    def interrupted(self, state, force=False):
        if state.run.done == 900 and not force:
            raise KeyboardInterrupt
        save(self, state, force)

    with monkeypatch.context() as patch, pytest.warns(aj.InferenceWarning, match="600 draws so far"):
        patch.setattr(checkpoints.Checkpoint, "save", interrupted)
        partial = aj.sample(LEVEL, DATA, FLAT, checkpoint=path, progress=False)
    before = path.read_bytes()
    others = {
        "data": (LEVEL, level_data(DATA.values[..., 0] + 1e-6), FLAT),
        "model": (LEVEL.ignoring_aggregation(), DATA, FLAT),
        "set of priors": (LEVEL, DATA, FLAT | {"s": dist.HalfNormal(3)}),
    }
    for what, given in others.items():
        with pytest.raises(aj.DataError, match=f"another {what}"):
            aj.sample(*given, checkpoint=path, progress=False)
    assert path.read_bytes() == before
    whole = aj.sample(LEVEL, DATA, FLAT, checkpoint=path, draws=1200, progress=False)
    np.testing.assert_array_equal(whole.draws["s"][:, :600], partial.draws["s"])
