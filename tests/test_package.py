"""The package's promises: its layers, and its public names."""

import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import aggjax as aj

ROOT = Path(aj.__file__).parent
LAYERS = {
    "": "cli report inference simulation filters native propagation io model data "
    "compiling modules randomness workers errors",
    "inference": "checks load sample posterior fit sampling results trust optimisation density",
}
MODULES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}
PINNED = Path(__file__).with_name("public_interface.txt")


def imports_of(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            yield from [source] if source in MODULES else [(*source, each.name) for each in node.names]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "aggjax" not in ast.unparse(node), f"{module}:{node.lineno}"


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_down_the_layers(package):
    order, prefix = ["__init__", *LAYERS[package].split()], tuple(package.split())
    depth = len(prefix)
    members = [module for module in MODULES if module[:depth] == prefix]
    assert {module[depth] for module in members} == set(order)
    for module in members:
        for source in (each for each in imports_of(module) if each[:depth] == prefix):
            assert order.index(source[depth]) >= order.index(module[depth]), f"{module} imports {source}"


def test_no_imports_go_round_in_a_circle():
    order = graphlib.TopologicalSorter({module: set(imports_of(module)) for module in MODULES}).static_order()
    assert set(order) >= set(MODULES)


def test_importing_loads_nothing_heavy():
    heavy = {"matplotlib", "pandas", "xarray", "libsbml", "openpyxl", "blackjax", "diffrax", "llvmlite"}
    code = f"import sys, aggjax; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def public_things():
    for name in aj.__all__:
        thing = getattr(aj, name)
        members = thing.__all__ if inspect.ismodule(thing) else []
        yield from [(name, thing), *((f"{name}.{member}", getattr(thing, member)) for member in members)]


def call_of(function):
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return re.sub(r"LNA\(.*?\)", "LNA()", str(inspect.Signature([each for each in parameters if each.name != "self"])))


def public_members(thing):
    names = (
        {field.name for field in dataclasses.fields(thing)} | set(dir(thing)) if dataclasses.is_dataclass(thing) else ()
    )
    return [(name, getattr(thing, name, None)) for name in sorted(names) if not name.startswith("_")]


def returned_things():
    """Users get these from a call, and never make one."""
    calls = aj.simulate, aj.predictive, aj.check_approximation, aj.Fit.profile
    return [(kind.__name__, kind) for kind in (inspect.signature(call).return_annotation for call in calls)]


def interface():
    results = {"Fit", "Posterior", "Trajectories", *dict(returned_things())}
    for name, thing in (*public_things(), *returned_things()):
        if inspect.ismodule(thing) or name in results or (inspect.isclass(thing) and issubclass(thing, Exception)):
            yield name
        else:
            yield name + call_of(thing.__init__ if inspect.isclass(thing) else thing)
        for member, value in public_members(thing):
            yield f"{name}.{member}{call_of(value) if callable(value) else ''}"


def test_the_public_interface_is_the_pinned_one():
    """Lines may be added to the file, and a call may gain optional arguments. Nothing else may change."""
    assert list(interface()) == PINNED.read_text().splitlines()


def test_every_public_name_is_documented():
    reference = (ROOT.parent / "docs/api.md").read_text()
    for name, thing in public_things():
        assert thing.__doc__, name
        assert f"`{name}" in reference, name


def test_every_public_member_is_documented_by_itself_or_its_class():
    for name, thing in (*public_things(), *returned_things()):
        for member, value in public_members(thing):
            has_its_own = (callable(value) or isinstance(value, property)) and value.__doc__
            assert has_its_own or re.search(rf"`[\w.]*\b{member}\b", thing.__doc__), f"{name}.{member}"
