"""The equations of an SBML model. A species that reactions change is kept as its amount."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from t4exp.errors import InputError, import_extra, one_line
from t4exp.plants.culture import SURROUNDS
from t4exp.plants.equations.document import check_formula
from t4exp.plants.equations.mathml import Translator
from t4exp.plants.equations.system import INPUT, TIME_S, System, state_symbol
from t4exp.plants.equations.terms import (
    ONE,
    ZERO,
    Term,
    evaluate,
    number,
    symbol,
    symbols_in,
    total,
)

MAX_STATES = 500
MAX_PARAMETERS = 3000


def candidates(model: Any, for_input: bool) -> str:
    rules = [rule.getVariable() for rule in model.getListOfRules()]
    species = model.getListOfSpecies()
    if for_input:
        set_by_events = [
            x.getVariable() for e in model.getListOfEvents() for x in e.getListOfEventAssignments()
        ]
        assigned = [rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()]
        held = [s.getId() for s in species if s.getBoundaryCondition()]
        names = [
            *assigned,
            *set_by_events,
            *held,
            *(p.getId() for p in model.getListOfParameters()),
        ]
    else:
        names = [*(s.getId() for s in species), *rules]
    names = list(dict.fromkeys(names))
    return ", ".join(names[:60]) + (f" and {len(names) - 60} more" if len(names) > 60 else "")


class Reader:
    """`driven` is the input's symbol, and `changed` holds other values for the file's own."""

    def __init__(
        self, model: Any, driven: str | None, unit_s: float, changed: Mapping[str, float]
    ) -> None:
        self._library = import_extra("libsbml", "sbml")
        self._model, self._driven, self._unit_s, self._changed = model, driven, unit_s, changed
        self._translator = Translator(self._library, _by_id(model.getListOfFunctionDefinitions()))
        self._species = _by_id(model.getListOfSpecies())
        self._reactions = _by_id(model.getListOfReactions())
        self._elements = (
            _by_id(model.getListOfCompartments())
            | self._species
            | _by_id(model.getListOfParameters())
        )
        self._shown = list(self._elements)
        self._changes: dict[str, list[tuple[Any, Any, float]]] = {}  # reaction, reference and sign
        for reaction in self._reactions.values():
            for sign, references in (
                (-1.0, reaction.getListOfReactants()),
                (1.0, reaction.getListOfProducts()),
            ):
                for reference in references:
                    self._changes.setdefault(reference.getSpecies(), []).append(
                        (reaction, reference, sign)
                    )
                    self._elements |= {reference.getId(): reference} if reference.isSetId() else {}

        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self._assigned = {r.getVariable(): r.getMath() for r in rules if r.isAssignment()}
        self._rated = {r.getVariable(): r.getMath() for r in rules if r.isRate()}
        self._started = {
            x.getSymbol(): x.getMath() for x in model.getListOfInitialAssignments() if x.isSetMath()
        }
        self.notices: list[str] = []
        if driven is not None:
            self._give_way(driven)
        reacting = [
            name
            for name, species in self._species.items()
            if name in self._changes
            and not (species.getBoundaryCondition() or species.getConstant())
        ]
        moving = [
            name
            for name in dict.fromkeys([*reacting, *self._rated])
            if name != driven and name not in self._assigned
        ]
        if len(moving) > MAX_STATES:
            raise InputError(f"it has {len(moving):,} states; the limit is {MAX_STATES}")
        self._states = {name: state_symbol(index) for index, name in enumerate(moving)}
        self._parameters: dict[str, float] = {}
        self._known: dict[tuple[str, str], Term | None] = {}
        self._check_changed()

    def system(self, output: str) -> System:
        rates = [self._rate(name) / self._unit_s for name in self._states]
        initial = [
            self._start(name) * self._amount_factor(name, self._start) for name in self._states
        ]
        measured = self._term(self._parse(output), self._value)
        used = symbols_in([*rates, *initial, measured])
        needed = {name for kind, name in self._known if kind == "value"}
        self._check_events(needed)
        if self._driven is not None and INPUT.value not in used:
            raise InputError(f"plant.input={self._driven} acts on nothing in it")
        shown = [
            n
            for n in self._shown
            if n in self._states or (n in needed and n in self._assigned) or n in self._species
        ]
        shown += [n for n in self._assigned if n in self._shown and not self._model.getNumEvents()]
        named = {name: self._value(name) for name in shown}
        used |= symbols_in([*named.values()])
        parameters = {name: value for name, value in self._parameters.items() if name in used}
        if len(parameters) > MAX_PARAMETERS:
            raise InputError(
                f"it has {len(parameters):,} parameters; the limit is {MAX_PARAMETERS:,}"
            )
        starts = evaluate(initial, parameters)
        for name, start in zip(self._states, starts, strict=True):
            if not math.isfinite(start):
                raise InputError(f"the initial value of {name} is {start}")
        if self._model.getNumConstraints():
            self.notices.append("The plant file's constraints are not checked.")
        return System(
            parameters=parameters,
            initial=initial,
            rates_per_s=rates,
            output=measured,
            named=named,
            signed=[
                name in self._rated or x < 0 for name, x in zip(self._states, starts, strict=True)
            ],
            follows_clock=TIME_S.value in symbols_in([*rates, measured]),
            notices=self.notices,
        )

    def _give_way(self, driven: str) -> None:
        if driven not in self._elements:
            raise InputError(
                f"plant.input={driven} is not in it; choose from {candidates(self._model, True)}"
            )
        if [self._assigned.pop(driven, None), self._rated.pop(driven, None)] != [None, None]:
            self.notices.append(f"The plant file's rule for {driven} gives way to the actuator.")
        elif driven in self._changes and not self._species[driven].getBoundaryCondition():
            self.notices.append(
                f"The actuator holds {driven}, so the file's reactions do not change it."
            )

    def _check_events(self, needed: set[str]) -> None:
        """An event may go only if it served the input alone: nothing else reads what it sets."""
        events = list(self._model.getListOfEvents())
        for number_, event in enumerate(events, 1):
            names = {x.getVariable() for x in event.getListOfEventAssignments()} - {self._driven}
            if self._driven is None or names & (needed | self._states.keys()):
                raise InputError(
                    f"it has the event {event.getId() or number_}, which sets"
                    f" {', '.join(sorted(names)) or 'nothing'};"
                    " events are not supported, but for those that set plant.input"
                )
        if events:
            self.notices.append(
                f"The plant file's events for {self._driven} give way to the actuator."
            )

    def _check_changed(self) -> None:
        local = [f"{r.getId()}_{p.getId()}" for r in self._reactions.values() for p in _locals(r)]
        settable = [
            n for n in (*self._elements, *local) if n != self._driven and n not in self._assigned
        ]
        for name in self._changed.keys() - set(settable):
            cause = "is set by a rule or the actuator" if name in self._elements else "is not in it"
            raise InputError(
                f"plant.parameters.{name} {cause}; choose from {', '.join(settable[:80])}"
            )

    def _parse(self, formula: str) -> Any:
        check_formula(formula)
        settings = self._library.L3ParserSettings()
        settings.setModel(self._model)
        settings.setParseLog(self._library.L3P_PARSE_LOG_AS_ERROR)
        if (node := self._library.parseL3FormulaWithSettings(formula, settings)) is None:
            raise InputError(f"plant.output: {one_line(self._library.getLastParseL3Error())}")
        return node

    def _term(self, node: Any, value_of: Callable[[str], Term], at_start: bool = False) -> Term:
        if at_start:
            return self._translator.term(node, value_of, ZERO, _no_rate_at_start)
        return self._translator.term(node, value_of, TIME_S / self._unit_s, self._symbol_rate)

    def _once(self, kind: str, name: str, work: Callable[[], Term]) -> Term:
        if (kind, name) not in self._known:
            self._known[kind, name] = None
            self._known[kind, name] = work()
        if (term := self._known[kind, name]) is None:
            raise InputError(f"{name} is defined in terms of itself")
        return term

    def _value(self, name: str) -> Term:
        def work() -> Term:
            if name == self._driven:
                return INPUT
            if name in self._assigned:
                return self._term(self._assigned[name], self._value)
            if name in self._reactions:
                return self._flux(name, self._value, at_start=False)
            held = self._states.get(name) or self._start(name) * self._amount_factor(
                name, self._start
            )
            size = self._amount_factor(name, self._value)
            is_unmoved = name not in self._states and size is self._amount_factor(name, self._start)
            return self._start(name) if is_unmoved else held / size

        return self._once("value", name, work)

    def _start(self, name: str) -> Term:
        def work() -> Term:
            if name == self._driven:
                return ZERO
            if name in self._reactions:
                return self._flux(name, self._start, at_start=True)
            if name not in self._elements:
                raise InputError(
                    f"{name} is not a symbol of it; it has {candidates(self._model, False)}"
                )
            formula = self._assigned.get(
                name, None if name in self._changed else self._started.get(name)
            )
            return self._stated(name) if formula is None else self._term(formula, self._start, True)

        return self._once("start", name, work)

    def _stated(self, name: str) -> Term:
        element = self._elements[name]
        kind = element.getElementName()
        if name in self._changed:
            value = self._changed[name]
        elif kind == "species" and (
            element.isSetInitialAmount() or element.isSetInitialConcentration()
        ):
            is_amount, size = element.isSetInitialAmount(), self._size(name, self._start)
            stated = number(
                element.getInitialAmount() if is_amount else element.getInitialConcentration()
            )
            if is_amount == self._means_amount(name):
                return stated
            return stated / size if is_amount else stated * size
        elif kind == "parameter" and element.isSetValue():
            value = element.getValue()
        elif kind == "compartment":
            value = element.getSize() if element.isSetSize() else 1.0
        elif kind == "speciesReference" and not math.isnan(element.getStoichiometry()):
            value = element.getStoichiometry()
        else:
            raise InputError(
                f"{name} has no value; give it one in the file, or as plant.parameters.{name}"
            )
        return (
            self._parameter(name, value)
            if kind == "parameter" and name not in self._states
            else number(value)
        )

    def _parameter(self, name: str, value: float) -> Term:
        """A factor cannot move 0, so that is a plain number."""
        if value == 0 or not math.isfinite(value) or name in SURROUNDS:
            return number(value)
        self._parameters[name] = value
        return symbol(name)

    def _means_amount(self, name: str) -> bool:
        return bool(self._species[name].getHasOnlySubstanceUnits())

    def _size(self, name: str, value_of: Callable[[str], Term]) -> Term:
        return value_of(self._species[name].getCompartment())

    def _amount_factor(self, name: str, value_of: Callable[[str], Term]) -> Term:
        """What is kept or conserved, over what the symbol means."""
        if name not in self._species or name in self._rated or self._means_amount(name):
            return ONE
        return self._size(name, value_of)

    def _flux(self, name: str, value_of: Callable[[str], Term], at_start: bool) -> Term:
        reaction = self._reactions[name]
        if not reaction.isSetKineticLaw():
            raise InputError(f"the reaction {name} has no rate law")
        own = {p.getId(): p.getValue() for p in _locals(reaction)}

        def look_up(symbol_: str) -> Term:
            key = f"{name}_{symbol_}"
            if symbol_ not in own:
                return value_of(symbol_)
            return (
                number(own[symbol_])
                if key in self._elements
                else self._parameter(key, self._changed.get(key, own[symbol_]))
            )

        return self._term(reaction.getKineticLaw().getMath(), look_up, at_start)

    def _rate(self, name: str) -> Term:
        """Of the state, in the file's unit of time."""

        def change(reaction: Any, reference: Any, sign: float) -> Term:
            if reference.isSetStoichiometryMath():
                count = self._term(reference.getStoichiometryMath().getMath(), self._value)
            elif reference.isSetId():
                count = self._value(reference.getId())
            elif math.isnan(reference.getStoichiometry()):
                raise InputError(f"the reaction {reaction.getId()} has no stoichiometry for {name}")
            else:
                count = number(reference.getStoichiometry() / reference.getDenominator())
            return sign * count * self._value(reaction.getId())

        def work() -> Term:
            if name in self._rated:
                return self._term(self._rated[name], self._value)
            factor = self._species[name].getConversionFactor() or self._model.getConversionFactor()
            return total(change(*x) for x in self._changes[name]) * (
                self._value(factor) if factor else ONE
            )

        return self._once("rate", name, work)

    def _symbol_rate(self, name: str) -> Term:
        """SBML's rateOf."""
        size = partial(self._amount_factor, name)
        is_local = any(p.getId() == name for r in self._reactions.values() for p in _locals(r))
        if (
            name in self._assigned
            or name == self._driven
            or is_local
            or size(self._value) is not size(self._start)
        ):
            raise InputError(f"it has rateOf({name}), which is not supported for that symbol")
        return self._rate(name) / size(self._value) if name in self._states else ZERO


def _no_rate_at_start(name: str) -> Term:
    raise InputError(f"it has rateOf({name}) in an initial value, which is not supported")


def _by_id(elements: Any) -> dict[str, Any]:
    return {element.getId(): element for element in elements}


def _locals(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [*map(law.getParameter, range(law.getNumParameters()))] if law is not None else []
