"""Opening an SBML file, and refusing what a reaction network cannot express."""

import os
from collections import Counter
from typing import Any
from xml.etree import ElementTree

from ...errors import ModelError, quote
from .converter import Converter

_LARGEST_FILE = 100_000_000
_COSMETIC_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
# Of other packages: what their declaration brings with it, and what only describes.
_INERT_PARTS = ("required", "strict", "port", "charge", "chemicalFormula")


def read_document(path: str | os.PathLike[str]) -> str:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise ModelError(f"{os.fspath(path)}: it cannot be opened: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE:
        raise ModelError(f"{os.fspath(path)}: it is larger than the limit of {_LARGEST_FILE:,} bytes.")
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace").strip()


def convert_to_text(sbml: str, source: str, is_antimony: bool) -> str:
    """`source` names it in errors."""
    try:
        import libsbml
    except ImportError:
        raise ModelError("Reading SBML needs python-libsbml. Install it with: pip install python-libsbml") from None
    sbml = sbml.partition("?>")[2] if sbml.startswith("<?xml") else sbml  # the declared encoding no longer holds
    try:
        document = _parse_document(libsbml, sbml)
        _refuse_unsupported(document, _list_packages_in_use(document, sbml))
        _refuse_repeats(document.getModel())
        return "\n".join(Converter(libsbml, document.getModel(), is_antimony).lines())
    except RecursionError:
        raise ModelError(f"{source}: its assignments are defined in terms of one another.") from None
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


def _parse_document(libsbml: Any, text: str) -> Any:
    if "<!ENTITY" in text or "\0" in text:
        raise ModelError("it is not plain SBML: it declares XML entities, or is not text.")
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.isFatal() or (fault.isError() and (fault.isXML() or "math" in fault.getShortMessage().lower())):
            raise ModelError(f"it is not valid SBML (line {fault.getLine()}: {fault.getShortMessage()}).")
    if document.getModel() is None or document.getLevel() not in (2, 3):
        raise ModelError("it holds no model in SBML level 2 or 3.")
    return document


def _refuse_repeats(model: Any) -> None:
    elements = (*model.compartments, *model.species, *model.parameters, *model.reactions, *model.function_definitions)
    assigned = [rule.getVariable() for rule in model.rules] + [each.getSymbol() for each in model.initial_assignments]
    for names, verb in (([each.getId() for each in elements], "declared"), (assigned, "assigned")):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ModelError(f"it is not valid SBML: {quote(repeated)} is {verb} more than once.")


def _is_formula(element: Any) -> bool:
    return element is not None and not (element.isSetMath() and element.getMath().isNumber())


def _list_packages_in_use(document: Any, sbml: str) -> list[str]:
    """Going by the XML itself, since libsbml does not know every package.

    Many programs declare some by habit.
    """
    declared = {
        each.getURI(): each.getPackageName() for each in map(document.getPlugin, range(document.getNumPlugins()))
    }
    for index in range(document.getNumUnknownPackages()):
        declared[document.getUnknownPackageURI(index)] = document.getUnknownPackagePrefix(index)
    declared = {uri: name for uri, name in declared.items() if name not in _COSMETIC_PACKAGES}
    try:
        elements = [ElementTree.fromstring(sbml)] if declared else []
    except ElementTree.ParseError as error:
        raise ModelError(f"it is not valid SBML ({error}).") from None
    used = set()
    while elements:
        element = elements.pop()
        if element.tag.rpartition("}")[2] in ("annotation", "notes", *_INERT_PARTS):
            continue
        elements += element
        for uri, _, part in (name.removeprefix("{").rpartition("}") for name in (element.tag, *element.attrib)):
            if part not in _INERT_PARTS and not part.startswith("listOf"):
                used.add(uri)
    return [name for uri, name in declared.items() if uri in used]


def _refuse_unsupported(document: Any, packages: list[str]) -> None:
    model = document.getModel()
    references = [(each, part) for each in model.reactions for part in (*each.reactants, *each.products)]
    assigned = {rule.getVariable() for rule in model.rules} | {each.getSymbol() for each in model.initial_assignments}
    parts = {
        "rate rules": [rule.getVariable() for rule in model.rules if rule.isRate()],
        "algebraic rules": [rule.getFormula() for rule in model.rules if rule.isAlgebraic()],
        "constraints": [each.getMetaId() or "unnamed" for each in model.constraints],
        "fast reactions": [each.getId() for each in model.reactions if each.isSetFast() and each.getFast()],
        "conversion factors": [
            each.getConversionFactor() for each in (model, *model.species) if each.isSetConversionFactor()
        ],
        "computed stoichiometries": [
            each.getId()
            for each, part in references
            if _is_formula(part.getStoichiometryMath()) or part.getId() in assigned - {""}
        ],
        "packages": packages,
    }
    if found := [f"{kind} ({quote(names, 3)})" for kind, names in parts.items() if names]:
        hint = ""
        if parts["rate rules"]:
            hint = " A rate rule is a differential equation: write the model as aj.SDE(drift={'X': ...})."
        raise ModelError(f"it uses {' and '.join(found)}, which are not supported.{hint}")
