"""Opening an SBML file, and refusing what a reaction network cannot express."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

from ...errors import ModelError, quote
from .converter import Converter

_LARGEST_FILE = 100_000_000
_COSMETIC_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


def convert_to_text(path: str | os.PathLike[str]) -> str:
    try:
        import libsbml
    except ImportError:
        raise ModelError("Reading SBML needs python-libsbml. Install it with: pip install python-libsbml") from None
    try:
        document = _read_document(libsbml, Path(path))
        _refuse_unsupported(document)
        _refuse_repeats(document.getModel())
        return "\n".join(Converter(libsbml, document.getModel()).lines())
    except RecursionError:
        raise ModelError(f"{os.fspath(path)}: its assignments are defined in terms of one another.") from None
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}: {error}") from None


def _read_document(libsbml: Any, path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise ModelError(f"it cannot be opened: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE:
        raise ModelError(f"it is larger than the limit of {_LARGEST_FILE:,} bytes.")
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace").strip()
    if "<!ENTITY" in text or "\0" in text:
        raise ModelError("it is not plain SBML: it declares XML entities, or is not text.")
    text = text.partition("?>")[2] if text.startswith("<?xml") else text  # the declared encoding no longer holds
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


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    plugins = [document.getPlugin(index).getPackageName() for index in range(document.getNumPlugins())]
    unknown = [document.getUnknownPackagePrefix(index) for index in range(document.getNumUnknownPackages())]
    references = [(each, part) for each in model.reactions for part in (*each.reactants, *each.products)]
    assigned = {rule.getVariable() for rule in model.rules} | {each.getSymbol() for each in model.initial_assignments}
    parts = {
        "events": [each.getId() or "unnamed" for each in model.events],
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
        "packages": [name for name in plugins + unknown if name not in _COSMETIC_PACKAGES],
    }
    if found := [f"{kind} ({quote(names, 3)})" for kind, names in parts.items() if names]:
        hint = " An event that changes a rate at a set time can be written with piecewise." if parts["events"] else ""
        raise ModelError(f"it uses {' and '.join(found)}, which are not supported.{hint}")
