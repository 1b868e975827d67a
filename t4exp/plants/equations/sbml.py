"""The equations of an SBML model.

It takes a libSBML model, with the user's choice of input, output and unit of time. It emits a
System, in which rules and reactions are written out in terms of the states, the parameters, the
input and the time.

A symbol has two meanings: its start, which is its value at time 0, and its value at any later time.
A species that reactions change is kept as its amount, which a changing volume leaves alone. The
meanings are those of SBML Level 3 Version 2 Core, Sections 4.6 to 4.11.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from t4exp.errors import InputError, import_extra, one_line
from t4exp.plants.culture import SURROUNDS
from t4exp.plants.equations.document import Sbml, check_formula
from t4exp.plants.equations.mathml import Lookup, Scope, Translator
from t4exp.plants.equations.sbml_events import Target, assigned_by, read_event
from t4exp.plants.equations.signs import with_signs
from t4exp.plants.equations.sizes import check_states
from t4exp.plants.equations.system import TIME_S, Event, System, input_symbol, state_symbol
from t4exp.plants.equations.terms import (
    ONE,
    ZERO,
    Term,
    evaluate,
    in_order,
    is_truth,
    number,
    symbol,
    symbols_in,
    total,
)
from t4exp.wording import first_few_and_count

MAX_PARAMETERS = 3000
START_TIME = symbol("#start_time")  # the parameter that says when the first period begins
_MOST_CANDIDATES = 60  # that a message lists


class _Participation(NamedTuple):
    """One place at which a species stands in a reaction."""

    reaction: Sbml
    reference: Sbml
    sign: float  # -1 for a reactant, and 1 for a product


def input_candidates(model: Sbml) -> str:
    """Return the symbols that might be the input, the likeliest first, for a message."""
    names = [rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()]
    for event in model.getListOfEvents():
        names += [assignment.getVariable() for assignment in event.getListOfEventAssignments()]
    names += [one.getId() for one in model.getListOfSpecies() if one.getBoundaryCondition()]
    names += [parameter.getId() for parameter in model.getListOfParameters()]
    return first_few_and_count(dict.fromkeys(names), _MOST_CANDIDATES)


def output_candidates(model: Sbml) -> str:
    """Return the symbols that might be the output, for a message."""
    names = [species.getId() for species in model.getListOfSpecies()]
    names += [rule.getVariable() for rule in model.getListOfRules()]
    return first_few_and_count(dict.fromkeys(names), _MOST_CANDIDATES)


class Reader:
    """Reads one model.

    `driven` names the inputs, `unit_s` the seconds in the model's unit of time, and `changed`
    holds other values for the file's own. The values in `free` become parameters whatever they are:
    a 0, a volume, or the start of a state. Those in `reserved` never do.

    With `in_periods`, values are given later and may change in mid-run. So each value that is
    derived at the start becomes a parameter of its own, which such a change leaves alone.
    """

    def __init__(
        self,
        model: Sbml,
        driven: Collection[str],
        unit_s: float,
        changed: Mapping[str, float],
        free: Collection[str] = (),
        reserved: Collection[str] = SURROUNDS,
        in_periods: bool = False,
    ) -> None:
        self._in_periods = in_periods
        self._free = free
        self._reserved = reserved
        self._model = model
        self._unit_s = unit_s
        self._changed = changed
        self._translator = Translator(_by_id(model.getListOfFunctionDefinitions()))
        self._now = Scope(self._value, self._symbol_rate, TIME_S / unit_s)
        self._at_start = Scope(self._start, _no_rate_at_start, START_TIME if in_periods else ZERO)

        self._species = _by_id(model.getListOfSpecies())
        self._reactions = _by_id(model.getListOfReactions())
        self._quantities = (
            _by_id(model.getListOfCompartments())
            | self._species
            | _by_id(model.getListOfParameters())
        )
        self._participations: dict[str, list[_Participation]] = {}
        self._elements = dict(self._quantities)  # and the stoichiometries that have a name
        for participation in _participations(model):
            reference = participation.reference
            self._participations.setdefault(reference.getSpecies(), []).append(participation)
            if reference.isSetId():
                self._elements[reference.getId()] = reference

        self._driven = sorted(driven, key=self._place_of)

        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self._assignment_rules = {
            rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()
        }
        self._rate_rules = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self._initial_assignments = {
            assignment.getSymbol(): assignment.getMath()
            for assignment in model.getListOfInitialAssignments()
            if assignment.isSetMath()
        }

        self._events = list(model.getListOfEvents())
        assigned = [name for event in self._events for name in assigned_by(event)]
        self._set_by_events = [name for name in dict.fromkeys(assigned) if name not in driven]

        self._notices: list[str] = []
        for name in self._driven:
            if name in assigned:
                notice = f"The plant file's events for {name} give way to the actuator."
                self._notices.append(notice)
            self._give_way(name)
        self._states = self._state_symbols()

        self._counts: set[str] = set()
        self._parameters: dict[str, float] = {START_TIME.value: 0.0} if in_periods else {}
        self._known: dict[tuple[str, str], Term | None] = {}  # None while it is being worked out
        self._written_in: list[str] = []
        self.declared: dict[str, Term] = {}  # what the file makes of each value that was freed
        self._check_changed()

    @property
    def values(self) -> dict[str, float]:
        """Each parameter that any term so far has used, with its value."""
        return self._parameters

    def value_of(self, name: str) -> Term:
        """Return what one of the model's symbols means."""
        return self._value(name)

    def start_of(self, name: str) -> Term:
        """Return what one of the model's symbols means at the start."""
        return self._start(name)

    def volume_of(self, state: str) -> Term:
        """Return a state as it is kept, over what its symbol means."""
        return self._amount_factor(state, self._now)

    def system(
        self, outputs: Mapping[str, str], signed: Collection[str] = (), aimed: Collection[str] = ()
    ) -> System:
        """Return the model's equations, with these formulas, by their names, as the outputs.

        The inputs in `signed` may be negative. The channels take the file's order, with the `aimed`
        outputs first, so that no result depends on how a user lists them.
        """
        names = sorted(outputs, key=lambda own: (own not in aimed, self._place_of(outputs[own])))
        for name in list(self._states):
            self._rate(name)
        measured = [self.term_of(outputs[name], "plant.output") for name in names]
        needed = {name for kind, name in self._known if kind == "value"}
        named = {name: self._value(name) for name in self._shown(needed)}
        events = self._needed_events()
        initial = [self._kept_at_start(name) for name in self._states]
        system = System(
            parameters={},
            state_names=list(self._states),
            initial=initial,
            rates_per_s=[self._rate(name) / self._unit_s for name in self._states],
            outputs=measured,
            input_names=tuple(self._driven) or ("input",),
            output_names=tuple(names),
            signed_inputs=tuple(name in signed for name in self._driven) or (False,),
            time_unit_s=self._unit_s,
            named=named,
            signed=[],
            events=events,
            counts=frozenset(self._counts),
            written_in=tuple(self._written_in),
            notices=self._notices,
        )
        if any(_tests_time_for_equality(event.trigger) for event in events):
            self._notices.append(
                "An event waits for time == a value. It fires here, as SBML defines;"
                " some other solvers step over it."
            )
        if self._model.getNumConstraints():
            self._notices.append("The plant file's constraints are not checked.")

        parameters = self._parameters_in([*system.terms, *initial, *named.values()])
        for name, start in zip(self._states, evaluate(initial, parameters), strict=True):
            if not math.isfinite(start) and not self._in_periods:
                raise InputError(f"the initial value of {name} is {start}")
        may_be_signed = [
            name in self._rate_rules or name not in self._species for name in self._states
        ]
        return with_signs(replace(system, parameters=parameters), may_be_signed)

    def term_of(self, formula: str, key: str) -> Term:
        """Return the term of a user's formula, which they gave under this key."""
        libsbml = import_extra("libsbml", "sbml")
        check_formula(formula)
        settings = libsbml.L3ParserSettings()
        settings.setModel(self._model)
        settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_ERROR)  # log(x) could be either logarithm
        node = libsbml.parseL3FormulaWithSettings(formula, settings)
        if node is None:
            raise InputError(f"{key}: {one_line(libsbml.getLastParseL3Error())}")
        return self._translator.term(node, self._now)

    def _place_of(self, formula: str) -> tuple[list[int], str]:
        """Where the file declares each symbol of a formula."""
        places = {name: place for place, name in enumerate(self._elements)}
        return [places.get(word, -1) for word in re.findall(r"\w+", formula)], formula

    def _parameters_in(self, terms: list[Term]) -> dict[str, float]:
        used = symbols_in(terms)
        parameters = {name: value for name, value in self._parameters.items() if name in used}
        if len(parameters) > MAX_PARAMETERS:
            raise InputError(
                f"it has {len(parameters):,} parameters; the limit is {MAX_PARAMETERS:,}"
            )
        return parameters

    def _needed_events(self) -> list[Event]:
        """The events that set a state. Reading one may show that more values are states."""
        term_of = partial(self._translator.term, scope=self._now)
        while True:
            names = list(self._states)
            targets = {
                name: Target(index, self._amount_factor(name, self._now))
                for index, name in enumerate(names)
            }
            volumes = {
                index: self._value(self._species[name].getCompartment())
                for index, name in enumerate(names)
                if self._is_kept_as_concentration(name)
            }
            events = [
                read_event(event, term_of, targets, volumes, self._unit_s)
                for event in self._events
                if not targets.keys().isdisjoint(assigned_by(event))
            ]
            if len(self._states) == len(names):
                return events

    def _is_kept_as_concentration(self, name: str) -> bool:
        is_concentration = (
            name in self._species and not self._species[name].getHasOnlySubstanceUnits()
        )
        return is_concentration and name in self._rate_rules and bool(self._events)

    def _state_symbols(self) -> dict[str, Term]:
        """A state is what reactions, a rate rule or an event change.

        Beside an input, what events alone change becomes a state only once something reads it. So
        the events that only served the input fall away.
        """
        reacting = [
            name
            for name, species in self._species.items()
            if name in self._participations and not _is_held(species)
        ]
        set_by_events = [] if self._driven else self._set_by_events
        names = [
            name
            for name in dict.fromkeys([*reacting, *self._rate_rules, *set_by_events])
            if name not in self._driven and name not in self._assignment_rules
        ]
        check_states(len(names))
        return {name: state_symbol(index) for index, name in enumerate(names)}

    def _shown(self, needed: set[str]) -> list[str]:
        """The symbols of states.csv. A rule that nothing needs may rest on an ignored event."""
        shown = []
        for name in self._quantities:
            is_needed_rule = name in needed and name in self._assignment_rules
            if name in self._states or name in self._species or is_needed_rule:
                shown.append(name)
        if not self._driven or not self._events:
            shown += [name for name in self._assignment_rules if name in self._quantities]
        return shown

    def _give_way(self, driven: str) -> None:
        """Take from the input whatever else in the file would set it."""
        if driven not in self._elements:
            raise InputError(
                f"plant.input={driven} is not in it; choose from {input_candidates(self._model)}"
            )
        if driven in self._assignment_rules or driven in self._rate_rules:
            if driven in self._assignment_rules:  # It still says what the input was at the start.
                self._initial_assignments[driven] = self._assignment_rules.pop(driven)
            self._rate_rules.pop(driven, None)
            self._notices.append(f"The plant file's rule for {driven} gives way to the actuator.")
        elif driven in self._participations and not self._species[driven].getBoundaryCondition():
            self._notices.append(
                f"The actuator holds {driven}, so the file's reactions do not change it."
            )

    def _check_changed(self) -> None:
        local_names = [
            f"{name}_{parameter.getId()}"
            for name, reaction in self._reactions.items()
            for parameter in _local_parameters(reaction)
        ]
        settable = [
            name
            for name in (*self._elements, *local_names)
            if name not in self._driven and name not in self._assignment_rules
        ]
        unsettable = [name for name in (*self._changed, *self._free) if name not in settable]
        if unsettable:
            name = unsettable[0]
            cause = "is set by a rule or the actuator" if name in self._elements else "is not in it"
            key = f"plant.parameters.{name}" if name in self._changed else name
            raise InputError(f"{key} {cause}; choose from {first_few_and_count(settable, 80)}")

    def _once(self, kind: str, name: str, work_out: Lookup) -> Term:
        """Work out each meaning of a symbol once, and notice a circular definition."""
        if (kind, name) not in self._known:
            self._known[kind, name] = None
            self._known[kind, name] = work_out(name)
        term = self._known[kind, name]
        if term is None:
            raise InputError(f"{name} is defined in terms of itself")
        return term

    def _value(self, name: str) -> Term:
        """What a symbol means at any time."""
        return self._once("value", name, self._work_out_value)

    def _start(self, name: str) -> Term:
        """What a symbol means at time 0."""
        return self._once("start", name, self._work_out_start)

    def _rate(self, name: str) -> Term:
        """How fast a state changes, in the file's unit of time."""
        return self._once("rate", name, self._work_out_rate)

    def _work_out_value(self, name: str) -> Term:
        if name in self._driven:
            return input_symbol(self._driven.index(name))
        if name in self._assignment_rules:
            return self._translator.term(self._assignment_rules[name], self._now)
        if name in self._reactions:
            return self._flux(name, self._now)
        if name in self._set_by_events:
            self._states.setdefault(name, state_symbol(len(self._states)))
        if name in self._states:
            return self._states[name] / self._amount_factor(name, self._now)
        amount = self._kept_at_start(name)
        if not self._volume_changes(name):
            return self._start(name)
        if self._in_periods:  # A period may give it another amount.
            amount = self._states.setdefault(name, state_symbol(len(self._states)))
        return amount / self._amount_factor(name, self._now)

    def _work_out_start(self, name: str) -> Term:
        if name in self._reactions:
            return self._flux(name, self._at_start)
        if name not in self._elements:
            raise InputError(
                f"{name} is not a symbol of it; it has {output_candidates(self._model)}"
            )
        if name in self._assignment_rules:
            return self._translator.term(self._assignment_rules[name], self._at_start)
        if name in self._initial_assignments and name not in self._changed:
            start = self._translator.term(self._initial_assignments[name], self._at_start)
        else:
            start = self._stated(name)
            if name in self._states and name not in self._reserved:
                self._written_in.append(name)
        is_derived = start.operation != "number" and name not in self._states
        is_freed = name in self._free or (is_derived and self._in_periods)
        if not is_freed or start is symbol(name):
            return start
        self.declared[name] = start
        (value,) = evaluate([start], self._parameters)
        return self._parameter(name, float(value))

    def _work_out_rate(self, name: str) -> Term:
        if name in self._rate_rules:
            return self._translator.term(self._rate_rules[name], self._now)
        species = self._species.get(name)
        if name not in self._participations or not species or _is_held(species):
            return ZERO
        changes = []
        for reaction, reference, sign in self._participations[name]:
            count = self._stoichiometry(reaction, reference)
            if count.operation == "symbol":
                self._counts.add(count.value)
            changes.append(sign * count * self._value(reaction.getId()))
        factor = self._species[name].getConversionFactor() or self._model.getConversionFactor()
        if factor:
            return total(changes) * self._value(factor)
        return total(changes)

    def _stoichiometry(self, reaction: Sbml, reference: Sbml) -> Term:
        if reference.isSetStoichiometryMath():
            return self._translator.term(reference.getStoichiometryMath().getMath(), self._now)
        if reference.isSetId():
            return self._value(reference.getId())
        if math.isnan(reference.getStoichiometry()):
            raise InputError(
                f"the reaction {reaction.getId()} has no stoichiometry for {reference.getSpecies()}"
            )
        return number(reference.getStoichiometry() / reference.getDenominator())

    def _stated(self, name: str) -> Term:
        """The start of a symbol that no formula sets."""
        element = self._elements[name]
        kind = element.getElementName()
        if name in self._changed:
            value = self._changed[name]
        elif kind == "species" and (
            element.isSetInitialAmount() or element.isSetInitialConcentration()
        ):
            return self._stated_species(element)
        elif kind == "parameter" and element.isSetValue():
            value = element.getValue()
        elif kind == "compartment":
            value = element.getSize() if element.isSetSize() else 1.0
        elif kind == "speciesReference" and not math.isnan(element.getStoichiometry()):
            value = element.getStoichiometry()
        elif name in self._driven:
            value = 0.0
        else:
            raise InputError(
                f"{name} has no value; give it one in the file, or as plant.parameters.{name}"
            )
        is_changed_later = name in self._states or name in self._set_by_events
        if kind == "parameter" and name not in self._driven and not is_changed_later:
            return self._parameter(name, value)
        return number(value)

    def _stated_species(self, species: Sbml) -> Term:
        """The file may state an amount where the symbol means a concentration, or the reverse."""
        volume = self._start(species.getCompartment())
        means_amount = species.getHasOnlySubstanceUnits()
        if species.isSetInitialAmount():
            amount = number(species.getInitialAmount())
            return amount if means_amount else amount / volume
        concentration = number(species.getInitialConcentration())
        return concentration * volume if means_amount else concentration

    def _parameter(self, name: str, value: float) -> Term:
        """A value that may differ between cultures. A factor cannot move 0, so that is a number."""
        is_freed = name in self._free or name in self.declared
        is_idle_zero = value == 0 and not is_freed
        if is_idle_zero and name not in self._reserved:
            self._written_in.append(name)
        is_usable = math.isfinite(value) or (is_freed and self._in_periods)
        if is_idle_zero or not is_usable or name in self._reserved:
            return number(value)
        self._parameters[name] = value
        return symbol(name)

    def _amount_factor(self, name: str, scope: Scope) -> Term:
        """What is kept, over what the symbol means: the volume, for most concentrations."""
        species = self._species.get(name)
        if species is None or name in self._rate_rules or species.getHasOnlySubstanceUnits():
            return ONE
        return scope.value_of(species.getCompartment())

    def _kept_at_start(self, name: str) -> Term:
        return self._start(name) * self._amount_factor(name, self._at_start)

    def _volume_changes(self, name: str) -> bool:
        return self._amount_factor(name, self._now) is not self._amount_factor(name, self._at_start)

    def _flux(self, name: str, scope: Scope) -> Term:
        """A reaction's rate. Its local parameter k is known outside as reaction_k."""
        reaction = self._reactions[name]
        if not reaction.isSetKineticLaw():
            raise InputError(f"the reaction {name} has no rate law")
        local_values = {local.getId(): local.getValue() for local in _local_parameters(reaction)}

        def value_of(symbol_name: str) -> Term:
            if symbol_name not in local_values:
                return scope.value_of(symbol_name)
            outside_name = f"{name}_{symbol_name}"
            value = local_values[symbol_name]
            if outside_name in self._elements:  # That name is taken.
                return number(value)
            return self._parameter(outside_name, self._changed.get(outside_name, value))

        formula = reaction.getKineticLaw().getMath()
        return self._translator.term(formula, scope._replace(value_of=value_of))

    def _symbol_rate(self, name: str) -> Term:
        """SBML's rateOf."""
        is_local = any(
            parameter.getId() == name
            for reaction in self._reactions.values()
            for parameter in _local_parameters(reaction)
        )
        is_set_elsewhere = name in self._assignment_rules or name in self._driven
        if is_set_elsewhere or is_local or self._volume_changes(name):
            raise InputError(f"it has rateOf({name}), which is not supported for that symbol")
        if name not in self._states:
            return ZERO
        return self._rate(name) / self._amount_factor(name, self._now)


def _tests_time_for_equality(trigger: Term) -> bool:
    equalities = [term for term in in_order([trigger]) if term.operation == "eq"]
    sides = [side for term in equalities for side in term.arguments if not is_truth(side)]
    return TIME_S in in_order(sides)


def _is_held(species: Sbml) -> bool:
    return bool(species.getBoundaryCondition() or species.getConstant())


def _no_rate_at_start(name: str) -> Term:
    raise InputError(f"it has rateOf({name}) in an initial value, which is not supported")


def _by_id(elements: Sbml) -> dict[str, Sbml]:
    return {element.getId(): element for element in elements}


def _participations(model: Sbml) -> Iterator[_Participation]:
    for reaction in model.getListOfReactions():
        for reference in reaction.getListOfReactants():
            yield _Participation(reaction, reference, -1.0)
        for reference in reaction.getListOfProducts():
            yield _Participation(reaction, reference, 1.0)


def _local_parameters(reaction: Sbml) -> list[Sbml]:
    law = reaction.getKineticLaw()
    if law is None:
        return []
    return [law.getParameter(index) for index in range(law.getNumParameters())]
