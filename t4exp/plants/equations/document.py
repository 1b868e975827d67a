"""Opens an SBML or Antimony file, and refuses what the solver would get wrong."""

import codecs
import re
import threading
from itertools import accumulate
from typing import Any
from xml.parsers import expat

from t4exp.errors import InputError, import_extra, one_line

MAX_BYTES = 10_000_000
MAX_DEPTH = 200
MAX_FORMULA_SIGNS = 2000
ANTIMONY_SUFFIXES = (".ant", ".antimony")
SBML_SUFFIXES = (".xml", ".sbml")
UNITS_S = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
_ANTIMONY = threading.Lock()  # The library holds one model for the whole process.


def read_document(content: bytes, is_antimony: bool) -> Any:
    libsbml = import_extra("libsbml", "sbml")
    text = _decode(content)
    text = _from_antimony(text) if is_antimony else re.sub(r"\A\s*<\?xml[^>]*>", "", text)
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    for problem in map(document.getError, range(document.getNumErrors())):
        if problem.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise InputError(f"line {problem.getLine()}: {one_line(problem.getShortMessage())}")
    if (model := document.getModel()) is None:
        raise InputError("holds no SBML model")
    for plugin in map(model.getPlugin, range(model.getNumPlugins())):
        if (
            plugin.getPackageName() not in _HARMLESS_PACKAGES
            and plugin.getListOfAllElements().getSize()
        ):
            raise InputError(
                f"it uses the SBML package {plugin.getPackageName()}, which is not supported"
            )
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise InputError(
            "it has an algebraic rule, which is not supported; solve it for one symbol"
        )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"it has the fast reaction {reaction.getId()}, which is not supported")
    return document


def declared_time_unit_s(model: Any) -> float | None:
    """Only where the file says so itself: SBML's default of seconds is seldom what was meant."""
    libsbml = import_extra("libsbml", "sbml")
    name = model.getTimeUnits() if model.getLevel() >= 3 else "time"
    if (definition := model.getUnitDefinition(name)) is None:
        return 1.0 if name == "second" else None
    unit = definition.getUnit(0)
    if definition.getNumUnits() != 1 or unit.getKind() != libsbml.UNIT_KIND_SECOND:
        return None
    return (
        float(unit.getMultiplier() * 10.0 ** unit.getScale()) if unit.getExponent() == 1 else None
    )


def check_formula(text: str) -> None:
    """The parsers recurse, and would crash on a formula that is very long or deep."""
    depth = max(accumulate((sign == "(") - (sign == ")") for sign in text), default=0)
    if depth > MAX_DEPTH or len(re.findall(r"[-+*/^!&|]", text)) > MAX_FORMULA_SIGNS:
        limits = f"{MAX_FORMULA_SIGNS:,} operators and {MAX_DEPTH} nested brackets"
        raise InputError(f"a formula passes the limits of {limits}")


def _decode(content: bytes) -> str:
    is_wide = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    # Symbols are ASCII, so bytes of another code page can be in comments and titles only.
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    return re.sub(r"\r\n?", "\n", text).replace("\ufffd", "?").rstrip("\0\x1a")


def _from_antimony(text: str) -> str:
    antimony = import_extra("antimony", "sbml")
    code = re.sub(r'"[^"\n]*"|```.*?```|/\*.*?\*/|(//|#)[^\n]*', " ", text, flags=re.DOTALL)
    if re.search(r"\bimport\b", code):
        raise InputError("it imports another file, which is not supported; paste that model in")
    if "\0" in text:
        raise InputError("is not text")
    for statement in re.split(r"[;\n]", code.replace("\\\n", " ")):
        check_formula(statement)
    with _ANTIMONY:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(text.replace("\u00a0", " ") + "\n") < 0:
            raise InputError(one_line(antimony.getLastError())[:300])
        sbml = antimony.getSBMLString(antimony.getMainModuleName())
    return re.sub(r"\A\s*<\?xml[^>]*>", "", sbml or "")


def _check_xml(text: str) -> None:
    depth = 0

    def enter(*_: object) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            raise InputError(f"its XML is nested deeper than the limit of {MAX_DEPTH}")

    def leave(*_: object) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entities(*_: object) -> None:
        raise InputError("it has a DOCTYPE, which SBML does not use")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = refuse_entities
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"is not SBML ({error}); an Antimony file must end in .ant") from error
