"""Binds a problem's formulas to its SBML model.

It takes the model and the Design. It emits one System for all experiments, and terms for what each
period begins with and for what is observed. A parameter of the table of parameters is known by
`table_symbol`, since a parameter of the model with the same name may differ in some period.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace

from t4exp.errors import InputError, import_extra
from t4exp.fitting.petab.design import Change, Design, Period
from t4exp.fitting.petab.tables import Entry
from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.formulas import constant_named
from t4exp.plants.equations.sbml import Reader
from t4exp.plants.equations.system import TIME_S
from t4exp.plants.equations.terms import Term, number, substitute, symbol, symbols_in

# The solver counts in seconds. A power of two keeps each of the problem's times exact.
TIME_UNIT_S = 1024.0


def table_symbol(name: str) -> Term:
    """Return the symbol of a parameter in the table of parameters."""
    return symbol(f"#table_{name}")


def placeholder_symbol(name: str) -> Term:
    """Return the symbol of what each measurement fills in."""
    return symbol(f"#placeholder_{name}")


class BoundModel:
    """`parameters` are those of the System, and then those that only formulas use."""

    def __init__(self, model: Sbml, design: Design, table: Collection[str]) -> None:
        self._model = model
        self._design = design
        self._table = table
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies()]
        self._symbols = {one.getId() for one in (*elements, *model.getListOfParameters())}
        missing = self._missing_values()
        self._reader = Reader(model, None, TIME_UNIT_S, missing, self._free_names(), reserved=())
        system = self._reader.system("0")
        self._state_names = system.state_names
        self.observed = {name: self._observed(name) for name in design.observables}
        for _, change in self._changes():  # so that each parameter that they use is known
            self._bound(change.formula, change.entry, change.column)
        parameters = system.parameters | self._reader.values
        self.system = replace(system, parameters=parameters)

    def beginning(self, period: Period, is_first: bool) -> list[Term]:
        """Return the parameters and then the states, of the table and of what came before."""
        system = self.system
        given = {
            name: self._bound(change.formula, change.entry, change.column, is_first)
            for name, change in period.changes.items()
        }
        if is_first:
            parameters = self._afresh(given)
            self._refuse_late_start(period)
            return [*parameters.values(), *substitute(system.initial, parameters)]

        parameters = {symbol(name): given.get(name, symbol(name)) for name in system.parameters}
        if self._design.version == 1:
            parameters = self._afresh(given)
        # What a symbol means is kept, be that an amount or a concentration, unless it is set.
        volumes = [self._reader.volume_of(name) for name in self._state_names]
        meanings = {
            state: given.get(name, state / volume)
            for name, state, volume in zip(self._state_names, system.states, volumes, strict=True)
        }
        new_volumes = substitute(volumes, parameters | meanings)
        states = [meanings[state] * new for state, new in zip(meanings, new_volumes, strict=True)]
        return [*parameters.values(), *states]

    def _changes(self) -> list[tuple[str, Change]]:
        periods = [period for own in self._design.experiments.values() for period in own]
        return [pair for period in periods for pair in period.changes.items()]

    def _missing_values(self) -> dict[str, float]:
        """The file need not give a value that the tables do."""
        everywhere = [set(own[0].changes) for own in self._design.experiments.values()]
        names = {*self._table, *set.intersection(*everywhere)}
        return {
            parameter.getId(): 1.0
            for parameter in self._model.getListOfParameters()
            if parameter.getId() in names and not parameter.isSetValue()
        }

    def _free_names(self) -> list[str]:
        """What the tables set, and each constant that a formula gives once at the start."""
        rules = self._model.getListOfRules()
        ruled = {rule.getVariable() for rule in rules if rule.isAssignment()}
        free = [name for name in self._table if name in self._symbols]
        if ruled.intersection(free):
            raise InputError(
                f"the parameter {min(ruled.intersection(free))} is set by a rule of the model"
            )
        for name, change in self._changes():
            if name in ruled:
                raise change.entry.error(change.column, f"sets {name}, which a rule sets")
            if name in self._table:
                raise change.entry.error(change.column, f"sets {name}, as the parameters do")
            free.append(name)
        for name in set(free) - self._symbols:
            self._add_to_model(name)
        assigned = [one.getSymbol() for one in self._model.getListOfInitialAssignments()]
        free += [name for name in assigned if self._model.getParameter(name) and name not in ruled]
        return list(dict.fromkeys(free))

    def _add_to_model(self, name: str) -> None:
        """A condition may set a parameter that only observables use."""
        observables = self._design.observables.values()
        if name not in symbols_in([term for one in observables for term in (one.mean, one.sd)]):
            change = next(change for target, change in self._changes() if target == name)
            raise change.entry.error(change.column, f"sets {name}, which the model does not have")
        parameter = self._model.createParameter()
        parameter.setId(name)
        parameter.setValue(1.0)
        self._symbols.add(name)

    def _observed(self, name: str) -> tuple[Term, Term]:
        observable = self._design.observables[name]
        own = {
            placeholder: placeholder_symbol(placeholder)
            for placeholders in observable.placeholders.values()
            for placeholder in placeholders
        }
        mean = self._bound(observable.mean, observable.entry, "observableFormula", own=own)
        own.setdefault(name, mean)
        return mean, self._bound(observable.sd, observable.entry, "noiseFormula", own=own)

    def _bound(
        self,
        formula: Term,
        entry: Entry,
        column: str,
        is_first: bool = False,
        own: Mapping[str, Term] = {},
    ) -> Term:
        meanings = {}
        for name in sorted(symbols_in([formula])):
            if name in own:
                meaning: Term | None = own[name]
            elif name in self._table and name not in self._state_names:
                meaning = table_symbol(name)
            elif name in self._symbols or self._model.getReaction(name):
                meaning = self._reader.value_of(name)
            elif name == "time" or (name == "t" and self._design.version == 1):
                meaning = TIME_S / TIME_UNIT_S
            else:
                meaning = constant_named(name)
            if meaning is None:
                raise entry.error(column, f"uses {name}, which is in neither model nor parameters")
            meanings[symbol(name)] = meaning
        (bound,) = substitute([formula], meanings)
        is_plain = is_first or self._design.version == 1
        if is_plain and column not in ("observableFormula", "noiseFormula"):
            nominal = {symbol(name): number(value) for name, value in self._reader.values.items()}
            (bound,) = substitute([bound], nominal)
            if any(name.startswith("#state") for name in symbols_in([bound])):
                raise entry.error(column, "uses a state before the model has started")
        return bound

    def _afresh(self, given: Mapping[str, Term]) -> dict[Term, Term]:
        """Each parameter as the condition, or else the table, or else the file says."""
        terms: dict[Term, Term] = {}
        # The reader met each parameter after those that the file makes it of.
        for name, nominal in self._reader.values.items():
            if name in given:
                terms[symbol(name)] = given[name]
            elif name in self._table:
                terms[symbol(name)] = table_symbol(name)
            else:
                declared = self._reader.declared.get(name, number(nominal))
                (terms[symbol(name)],) = substitute([declared], terms)
        return {symbol(name): terms[symbol(name)] for name in self.system.parameters}

    def _refuse_late_start(self, period: Period) -> None:
        if period.start in (0, -math.inf):
            return
        libsbml = import_extra("libsbml", "sbml")
        assignments = list(self._model.getListOfInitialAssignments())
        formulas = [*assignments, *self._model.getListOfRules()] if assignments else []
        texts = [libsbml.formulaToL3String(one.getMath()) for one in formulas]
        if any(re.search(r"\btime\b", text) for text in texts):
            raise InputError(
                f"an experiment starts at time {period.start:g}, and the model's initial"
                " assignments may depend on the time, which is not supported"
            )
