"""Opens an SBML or Antimony file, and refuses what the solver would get wrong.

It takes the file's bytes, and emits a libSBML document. Antimony is first translated to SBML, so
that one reader serves both. The parsers are C++ libraries that recurse, so sizes are checked before
they see anything.
"""

import codecs
import re
import threading
from itertools import accumulate
from typing import Any, NamedTuple
from xml.parsers import expat

from t4exp.errors import InputError, import_extra, one_line
from t4exp.plants.equations.sizes import StateCount

MAX_BYTES = 10_000_000
MAX_DEPTH = 200
MAX_FORMULA_SIGNS = 2000
ANTIMONY_SUFFIXES = (".ant", ".antimony")
SBML_SUFFIXES = (".xml", ".sbml")
UNITS_S = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DRAWING_PACKAGES = ("layout", "render", "groups")
_HARMLESS_PACKAGES = (*_DRAWING_PACKAGES, "l3v2extendedmath")
_PACKAGE_BEFORE_LEVEL_3 = re.compile(r"The L3 package '(\w+)' cannot be used")
_REMARKS = ("notes", "annotation", "listOfLayouts", "listOfGroups", "message")
# By SBML's numbers: the syntax of metaid, sboTerm, name and units; lists empty or out of order.
_HARMLESS_ERRORS = (10307, 10308, 10309, 10311, 10312, 20202, 20203, 20409, 21102, 21103, 21123)
_HARMLESS = re.compile(
    r"required attribute '(fast|reversible|constant)' is missing"
    r"|Attribute '(sboTerm|metaid|name)' is not part"
)
_ANTIMONY = threading.Lock()  # The library holds one model for the whole process.
_BLANKS = bytes(byte if byte == ord("\n") else ord(" ") for byte in range(256))
_XML_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")  # It names an encoding that no longer holds.
_STRINGS_AND_COMMENTS = re.compile(r'"[^"\n]*"|```.*?```|/\*.*?\*/|(//|#)[^\n]*', re.DOTALL)

# An object of libSBML, such as a document, a model or a formula. The library has no type stubs.
Sbml = Any


class Opened(NamedTuple):
    """Keep the document for as long as its model is in use."""

    document: Sbml
    notices: list[str]


def read_document(content: bytes, is_antimony: bool) -> Opened:
    """Return the libSBML document of a file. Errors that leave its mathematics alone pass."""
    libsbml = import_extra("libsbml", "sbml")
    text = decoded(content).replace("\ufffd", "?").rstrip("\0\x1a")
    text = re.sub(r"\r\n?", "\n", text)
    if is_antimony:
        text = _from_antimony(text)
    text = _XML_DECLARATION.sub("", text)
    without_remarks = _checked_without_remarks(text)
    document = libsbml.readSBMLFromString(text)
    notices = []
    if _errors(document):
        notices.append(
            f"The plant file is not valid SBML ({_described(_errors(document)[0])}),"
            " but its mathematics is not affected."
        )
        document = libsbml.readSBMLFromString(without_remarks)
    for error in _errors(document):
        if not _is_harmless(error, text):
            raise InputError(_described(error))
    if document.getModel() is None:
        raise InputError("holds no SBML model")
    return Opened(document, notices)


def _errors(document: Sbml) -> list[Sbml]:
    problems = [document.getError(index) for index in range(document.getNumErrors())]
    return [problem for problem in problems if problem.isError() or problem.isFatal()]


def _is_harmless(error: Sbml, text: str) -> bool:
    misplaced = _PACKAGE_BEFORE_LEVEL_3.search(error.getMessage())
    package = misplaced[1] if misplaced else error.getPackage()
    if package in _DRAWING_PACKAGES:
        return True
    if misplaced:  # By SBML's rule, a package that is not required cannot change the mathematics.
        return bool(re.search(rf"""\b{package}:required\s*=\s*["'](false|0)["']""", text))
    return error.getErrorId() in _HARMLESS_ERRORS or bool(_HARMLESS.search(error.getMessage()))


def _described(error: Sbml) -> str:
    return f"line {error.getLine()}: {one_line(error.getShortMessage())}"


def refuse_unsupported(model: Sbml) -> None:
    """Refuse, by name, each part of SBML that the solver does not have."""
    for index in range(model.getNumPlugins()):
        plugin = model.getPlugin(index)
        package = plugin.getPackageName()
        if package not in _HARMLESS_PACKAGES and plugin.getListOfAllElements().getSize():
            raise InputError(f"it uses the SBML package {package}, which is not supported")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise InputError(
            "it has an algebraic rule, which is not supported; solve it for one symbol"
        )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"it has the fast reaction {reaction.getId()}, which is not supported")


def declared_time_unit_s(model: Sbml) -> float | None:
    """Return the seconds in the file's unit of time, or None if the file declares none.

    SBML's default of seconds does not count, since it is seldom what was meant.
    """
    libsbml = import_extra("libsbml", "sbml")
    name = model.getTimeUnits() if model.getLevel() >= 3 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None:
        return 1.0 if name == "second" else None
    if definition.getNumUnits() != 1:
        return None
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml.UNIT_KIND_SECOND or unit.getExponent() != 1:
        return None
    return float(unit.getMultiplier() * 10.0 ** unit.getScale())


def check_formula(text: str) -> None:
    """Refuse a formula that is so long or so deep that it would crash the parsers."""
    steps_down = [1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", text)]
    depth = max(accumulate(steps_down), default=0)
    operators = len(re.findall(r"[-+*/^!&|]", text))
    if depth > MAX_DEPTH or operators > MAX_FORMULA_SIGNS:
        raise InputError(
            f"a formula passes the limits of {MAX_FORMULA_SIGNS:,} operators"
            f" and {MAX_DEPTH} nested brackets"
        )


def decoded(content: bytes) -> str:
    """Return a file's text. Bytes of a legacy code page, harmless in comments, are replaced."""
    is_wide = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def _from_antimony(text: str) -> str:
    antimony = import_extra("antimony", "sbml")
    code = _STRINGS_AND_COMMENTS.sub(" ", text)
    if re.search(r"\bimport\b", code):
        raise InputError("it imports another file, which is not supported; paste that model in")
    if "\0" in text:
        raise InputError("is not text")
    states = StateCount()
    for statement in re.split(r"[;\n]", code.replace("\\\n", " ")):
        check_formula(statement)
        states.add_statement(statement)
    states.check()
    with _ANTIMONY:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(text.replace("\u00a0", " ") + "\n") < 0:
            raise InputError(one_line(antimony.getLastError())[:300])
        return antimony.getSBMLString(antimony.getMainModuleName()) or ""


def _checked_without_remarks(text: str) -> str:
    """Refuse XML that would harm libSBML. Return it without its notes and drawings."""
    content = text.encode()
    open_elements: list[int] = []  # where each begins
    remarks: list[tuple[int, int]] = []
    states = StateCount()

    def enter(name: str, attributes: dict[str, str]) -> None:
        states.add_element(name, attributes)
        open_elements.append(parser.CurrentByteIndex)
        if len(open_elements) > MAX_DEPTH:
            raise InputError(f"its XML is nested deeper than the limit of {MAX_DEPTH}")

    def leave(name: str) -> None:
        start = open_elements.pop()
        end = parser.CurrentByteIndex
        if name.rpartition(":")[2] in _REMARKS:
            if content.startswith(f"</{name}".encode(), end):
                end = content.index(b">", end) + 1
            remarks.append((start, end))

    def refuse_entities(*_: object) -> None:
        raise InputError("it has a DOCTYPE, which SBML does not use")

    parser = expat.ParserCreate()
    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.StartDoctypeDeclHandler = refuse_entities
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        raise InputError(f"is not SBML ({error}); an Antimony file must end in .ant") from error
    states.check()

    blanked = bytearray(content)
    for start, end in remarks:  # Line ends stay, so that errors keep their line numbers.
        blanked[start:end] = content[start:end].translate(_BLANKS)
    return blanked.decode()
