"""Refuses a model with too many states from its text, before a parser spends minutes on it."""

import re
from collections.abc import Mapping

from t4exp.errors import InputError

MAX_STATES = 500
_MARGIN = 2  # The text gives only a rough count. Near the limit, the reader's own decides.
_NAME = re.compile(r"(?<![\w.])[A-Za-z_][\w.]*")
_RATE_RULE = re.compile(r"(?<![\w.])([\w.]+)\s*'\s*=")
_ARROW = re.compile(r"[-=]>")
_HELD = re.compile(r"\$\s*([\w.]+)|(?<![\w.])([\w.]+)\s*:=")


def check_states(count: int) -> None:
    """Refuse so many states if they pass the limit."""
    if count > MAX_STATES:
        raise InputError(f"it has {count:,} states; the limit is {MAX_STATES}")


class StateCount:
    """The names that a file's text shows to be states."""

    def __init__(self) -> None:
        self._reacting: set[str] = set()
        self._ruled: set[str] = set()
        self._held: set[str] = set()

    def add_statement(self, statement: str) -> None:
        """Take one statement of Antimony."""
        self._ruled.update(_RATE_RULE.findall(statement))
        self._held.update(name for names in _HELD.findall(statement) for name in names)
        if statement.split()[:1] == ["const"]:
            self._held.update(_NAME.findall(statement))
        if _ARROW.search(statement):
            self._reacting.update(_NAME.findall(statement.rpartition(":")[2]))

    def add_element(self, name: str, attributes: Mapping[str, str]) -> None:
        """Take one element of SBML."""
        kind = name.rpartition(":")[2]
        flags = {attributes.get("boundaryCondition"), attributes.get("constant")}
        if kind == "speciesReference":
            self._reacting.add(attributes.get("species", ""))
        elif kind == "rateRule":
            self._ruled.add(attributes.get("variable", ""))
        elif kind == "assignmentRule":
            self._held.add(attributes.get("variable", ""))
        elif kind == "species" and flags & {"true", "1"}:
            self._held.add(attributes.get("id", ""))

    def check(self) -> None:
        """Refuse a count that is far past the limit."""
        count = len((self._reacting - self._held) | self._ruled)
        if count > _MARGIN * MAX_STATES:
            check_states(count)
