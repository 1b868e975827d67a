"""Binds a problem's formulas to its SBML model.

It takes the model and the Design. It emits one System for all experiments, and terms for what each
period begins with and for what is observed. A parameter of the table of parameters is known by
`table_symbol`, since a parameter of the model with the same name may differ in some period.

The rules are those of PEtab 2.0. The table and the first condition come first, and the model's
initial assignments then follow from them, once. A later period keeps all that it does not set.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from t4exp.errors import InputError
from t4exp.fitting.experiments import output_symbol, placeholder_symbol, table_symbol
from t4exp.fitting.petab.design import Change, Design, Period
from t4exp.fitting.petab.plant import TIME_UNIT_S
from t4exp.fitting.petab.tables import Entry
from t4exp.plants.equations.document import Sbml
from t4exp.plants.equations.formulas import constant_named
from t4exp.plants.equations.mathml import Lookup
from t4exp.plants.equations.sbml import START_TIME, Reader
from t4exp.plants.equations.system import TIME_S
from t4exp.plants.equations.terms import Term, in_order, number, substitute, symbol, symbols_in


class BoundModel:
    """`parameters` are those of the System, and then those that only formulas use."""

    def __init__(self, model: Sbml, design: Design, table: Collection[str]) -> None:
        self._model = model
        self._design = design
        self._table = table
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies()]
        self._symbols = {one.getId() for one in (*elements, *model.getListOfParameters())}
        self._reader = Reader(
            model,
            driven=(),
            unit_s=TIME_UNIT_S,
            changed=self._missing_values(),
            free=self._free_names(),
            reserved=(),
            in_periods=True,
        )
        self.system = self._reader.system({"output": "0"})
        self.observed = {name: self._observed(name) for name in design.observables}
        for periods in design.experiments.values():  # so that each parameter in use is known
            for index in range(len(periods)):
                self._definitions(periods, index)
        self.system = replace(self.system, parameters=self.system.parameters | self._reader.values)

    def beginning(self, periods: Sequence[Period], index: int) -> dict[Term, Term]:
        """Return one period's changes, as a Period has them."""
        system = self.system
        given = self._definitions(periods, index)
        if index == 0 or self._design.version == 1:
            given = _resolved(given, periods[index].changes)
        parameters = {symbol(name): given.get(name, symbol(name)) for name in system.parameters}
        if index == 0:
            return parameters

        # What a symbol means is kept, be that an amount or a concentration, unless it is set.
        names = system.state_names
        volumes = [self._reader.volume_of(name) for name in names]
        meanings = {
            state: given.get(name, state / volume)
            for name, state, volume in zip(names, system.states, volumes, strict=True)
        }
        new_volumes = substitute(volumes, parameters | meanings)
        states = [meanings[state] * new for state, new in zip(meanings, new_volumes, strict=True)]
        return parameters | dict(zip(system.states, states, strict=True))

    def _definitions(self, periods: Sequence[Period], index: int) -> dict[str, Term]:
        """What a period sets, by name."""
        period = periods[index]
        given = {
            name: self._target_value(change, period, is_first=index == 0)
            for name, change in period.changes.items()
        }
        if index == 0:
            own = {name: self._own(name) for name in list(self._reader.values)}
            start = number(period.start if math.isfinite(period.start) else 0.0)
            return own | {START_TIME.value: start} | given
        if self._design.version == 2:
            return given
        # In version 1, a parameter whose cell is empty has the model's own value.
        earlier = [name for name in periods[index - 1].changes if self._model.getParameter(name)]
        own = {name: self._own(name) for name in earlier if name not in self.system.state_names}
        return own | given

    def _target_value(self, change: Change, period: Period, is_first: bool) -> Term:
        if not is_first and self._design.version == 2:
            return self._bound(change.formula, change.entry, change.column, self._reader.value_of)

        def meaning_of(name: str) -> Term:
            meaning = self._reader.start_of(name) if is_first else self._reader.value_of(name)
            if not set(self.system.states).isdisjoint(in_order([meaning])):
                raise change.entry.error(
                    change.column,
                    "rests on a state, whose value before or after the pre-equilibration may be"
                    " meant; name a parameter",
                )
            # A condition's changes are made at once, so none of them sees another.
            return self._own(name) if name in period.changes else meaning

        return self._bound(change.formula, change.entry, change.column, meaning_of)

    def _own(self, name: str) -> Term:
        """A parameter as the table, or else the file says."""
        if name in self._table:
            return table_symbol(name)
        if name not in self._reader.values:
            self._reader.start_of(name)  # which makes it a parameter
        return self._reader.declared.get(name, number(self._reader.values[name]))

    def _changes(self) -> list[tuple[str, Change]]:
        periods = [period for own in self._design.experiments.values() for period in own]
        return [pair for period in periods for pair in period.changes.items()]

    def _missing_values(self) -> dict[str, float]:
        """The file need not give a value that the tables do."""
        everywhere = [set(own[0].changes) for own in self._design.experiments.values()]
        names = {*self._table, *set.intersection(*everywhere)}
        return {
            parameter.getId(): math.nan
            for parameter in self._model.getListOfParameters()
            if parameter.getId() in names and not parameter.isSetValue()
        }

    def _free_names(self) -> list[str]:
        """What the tables set."""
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
        return list(dict.fromkeys(free))

    def _add_to_model(self, name: str) -> None:
        """A condition may set a parameter that only observables use."""
        observables = self._design.observables.values()
        if name not in symbols_in([term for one in observables for term in (one.mean, one.sd)]):
            change = next(change for target, change in self._changes() if target == name)
            raise change.entry.error(change.column, f"sets {name}, which the model does not have")
        parameter = self._model.createParameter()
        parameter.setId(name)
        parameter.setValue(math.nan)  # which fails wherever no condition gives it
        self._symbols.add(name)

    def _observed(self, name: str) -> tuple[Term, Term]:
        observable = self._design.observables[name]
        own = {
            placeholder: placeholder_symbol(placeholder)
            for placeholders in observable.placeholders.values()
            for placeholder in placeholders
        }
        now = self._reader.value_of
        mean = self._bound(observable.mean, observable.entry, "observableFormula", now, own)
        own.setdefault(name, mean)
        sd = self._bound(observable.sd, observable.entry, "noiseFormula", now, own)
        as_outputs = {state: output_symbol(k) for k, state in enumerate(self.system.states)}
        mean, sd = substitute([mean, sd], as_outputs)
        return mean, sd

    def _bound(
        self,
        formula: Term,
        entry: Entry,
        column: str,
        meaning_of: Lookup,
        own: Mapping[str, Term] = {},
    ) -> Term:
        meanings = {}
        for name in sorted(symbols_in([formula])):
            if name in own:
                meaning: Term | None = own[name]
            elif name in self._table and name not in self.system.state_names:
                meaning = table_symbol(name)
            elif name in self._symbols or self._model.getReaction(name):
                meaning = meaning_of(name)
            elif name == "time" or (name == "t" and self._design.version == 1):
                meaning = TIME_S / TIME_UNIT_S
            else:
                meaning = constant_named(name)
            if meaning is None:
                raise entry.error(column, f"uses {name}, which is in neither model nor parameters")
            meanings[symbol(name)] = meaning
        (bound,) = substitute([formula], meanings)
        return bound


def _resolved(definitions: Mapping[str, Term], changes: Mapping[str, Change]) -> dict[str, Term]:
    """The definitions with each written into those that use it."""
    used = {name: symbols_in([term]) & definitions.keys() for name, term in definitions.items()}
    try:
        names = list(TopologicalSorter(used).static_order())
    except CycleError as error:
        circle = error.args[1]
        change = next(changes[name] for name in circle if name in changes)
        cause = f"makes a circle of definitions: {', '.join(circle)}"
        raise change.entry.error(change.column, cause) from None
    resolved: dict[str, Term] = {}
    for name in names:
        known = {symbol(other): resolved[other] for other in used[name]}
        (resolved[name],) = substitute([definitions[name]], known)
    return resolved
