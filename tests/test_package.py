"""The package's promises: its layers, and its public names."""

import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path
from types import FunctionType

import pytest

import aggjax as aj

ROOT = Path(aj.__file__).parent
LAYERS = {
    "": "cli report extend filtering inference mcmc surrogate methods simulation native propagation io model data "
    "matrices sealed compiling tracers reversible modules randomness workers progress leaves findings errors",
    "inference": "design approximation compare predictive estimates load sample posterior fit planning diagnostics "
    "sampling results uncertainty optimisation density",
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


# Each private member that another module uses, with the reason why it is not public.
EXCUSED = {
    "_checks": "users get a result's checks as a table; the verbs that make or load the result fill them in",
    "_source": "the plots draw readings beside trajectories, but what those were computed from is not promised",
    "_for_cells": "binding lies below the package that defines ByGroup and Population, and users never call it",
    "_support": "NumPyro has no public way to ask whether a mixture was given its support",
    "_loop": "diffrax gives an adjoint of one's own no other way into its integration loop",
    "_getframe": "Python's own name, by which a warning finds the user's line",
}
# Python documents these. Their underscore only keeps them apart from a named tuple's fields.
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def foreign_privates(text):
    """The private names that a module uses, as an attribute, an import or a keyword, and does not define itself."""
    nodes = list(ast.walk(ast.parse(text)))
    classes = [node for node in nodes if isinstance(node, ast.ClassDef)]
    members = [member for each in classes for member in each.body]
    own = {each.name for each in members if isinstance(each, ast.FunctionDef)}
    own |= {each.target.id for each in members if isinstance(each, ast.AnnAssign)}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own |= {each.attr for each in attributes if isinstance(each.ctx, ast.Store) and ast.unparse(each.value) == "self"}
    used = [each.attr for each in attributes] + [node.arg or "" for node in nodes if isinstance(node, ast.keyword)]
    used += [node.args[1].value for node in nodes if is_lookup_by_name(node)]
    imported = [node.name for node in nodes if isinstance(node, ast.alias)]
    foreign = [name for name in used if name not in own | OF_NAMED_TUPLES] + imported
    return [name for name in foreign if re.match(r"_[^_]", name)]


def is_lookup_by_name(node):
    is_lookup = isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr")
    return is_lookup and isinstance(node.args[1], ast.Constant)


def test_a_leading_underscore_is_private_to_its_module():
    uses = [(name, module) for module, path in MODULES.items() for name in foreign_privates(path.read_text())]
    assert [use for use in uses if use[0] not in EXCUSED] == []
    assert {name for name, _ in uses} == set(EXCUSED)
    assert len(uses) <= 30, uses


def test_that_check_sees_every_kind_of_use():
    text = "from .a import _b\nclass C:\n  _own: int\n  def f(self, x): g(x._c, self._own, hasattr(x, '_d'), _e=1)"
    assert sorted(foreign_privates(text)) == ["_b", "_c", "_d", "_e"]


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


def test_every_public_member_is_documented_by_itself_its_class_or_a_base():
    for name, thing in (*public_things(), *returned_things()):
        for member, _ in public_members(thing):
            kinds = [kind for kind in thing.__mro__ if kind.__module__.startswith("aggjax")]
            versions = [vars(kind).get(member) for kind in kinds]
            has_its_own = any(
                isinstance(each, FunctionType | property | classmethod) and each.__doc__ for each in versions
            )
            in_a_class = any(re.search(rf"`[\w.]*\b{member}\b", kind.__doc__ or "") for kind in kinds)
            assert has_its_own or in_a_class, f"{name}.{member}"


if __name__ == "__main__":
    lines = list(interface())
    assert set(PINNED.read_text().splitlines()) <= set(lines), "A released line would change. Edit the file by hand."
    PINNED.write_text("\n".join(lines) + "\n")
