"""Any plant as an SBML model whose input follows the amplitudes of a PEtab condition."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from t4exp.errors import import_extra
from t4exp.fitting.logs.names import BIAS, INPUT_SCALE, OUTPUT_SCALE
from t4exp.plants.base import Plant
from t4exp.plants.equations.document import UNITS_S, Sbml, declared_time_unit_s, read_document
from t4exp.plants.equations.expression import Expression
from t4exp.plants.equations.file import FilePlant
from t4exp.plants.equations.modules import open_model, read_files
from t4exp.plants.equations.system import TIME_S, System
from t4exp.plants.equations.terms import Term
from t4exp.plants.thyroid.model import Thyroid
from t4exp.settings import Array
from t4exp.studies.thyroid.export import fill, fitted_sbml
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.actuator import Actuator

SENSED = "sensed_level"  # The output is a rule, since PEtab's formulas are not written as SBML's.

_FORMULAS = {  # of the operations in plant=expression
    "add": "({} + {})",
    "sub": "({} - {})",
    "mul": "({} * {})",
    "div": "({} / {})",
    "pow": "({} ^ {})",
    "exp": "exp(min(500, {}))",  # Other solvers stop at an overflow.
}


@dataclass(frozen=True)
class ExportedModel:
    """A libSBML document, and the plant's keys in its terms."""

    document: Sbml
    input: str
    output: str
    unit_s: float
    states: Sequence[str]
    field: str = "{amplitude}"  # the input under an amplitude, in the model's units

    def text(self, changes_s: Array, values: Mapping[str, float]) -> str:
        """Return the XML, with amplitude_k in force from changes_s[k] on."""
        libsbml = import_extra("libsbml", "sbml")
        model = self.document.getModel()
        model.removeRule(self.input)
        model.removeInitialAssignment(self.input)
        for event in model.getListOfEvents():
            event.removeEventAssignment(self.input)
        driven = model.getElementBySId(self.input)
        driven.setConstant(False)
        if model.getSpecies(self.input):
            driven.setBoundaryCondition(True)

        steps = [f"amplitude_{k}" for k in range(len(changes_s))]
        for name in (*steps, INPUT_SCALE, OUTPUT_SCALE, BIAS, SENSED):
            value = values.get(name, 0.0)
            fill(model.createParameter(), Id=name, Value=value, Constant=name != SENSED)
        amplitude = f"({_stepped(steps, (changes_s / self.unit_s).tolist())}/{INPUT_SCALE})"
        formulas = {self.input: self.field.format(amplitude=amplitude), SENSED: self.output}
        for name, formula in formulas.items():
            fill(model.createAssignmentRule(), Variable=name, Math=_math(model, formula))
        return str(libsbml.writeSBMLToString(self.document))


def exported_model(plant: Plant, actuator: Actuator, values: Mapping[str, float]) -> ExportedModel:
    """Return the plant's model, with these values."""
    if isinstance(plant, FilePlant):
        document = open_model(read_files(Path(plant.file))).document
        unit_s = UNITS_S.get(plant.time_unit or "") or declared_time_unit_s(document.getModel())
        states = [name for name in plant.state_names if name in values]
        exported = ExportedModel(document, str(plant.input), str(plant.output), unit_s or 1, states)
        values = plant.parameters | plant.initial | dict(values)
    elif isinstance(plant, Thyroid):
        text, driven, output = fitted_sbml(plant, actuator)
        document = read_document(text.encode(), is_antimony=False).document
        exported = ExportedModel(document, driven, output, 1.0, [], _mean_field(actuator))
    else:
        assert isinstance(plant, Expression)
        document = _document_of(plant.system)
        exported = ExportedModel(document, "input", "product", SECONDS_PER_HOUR, [])
    _set_values(document, values)
    return exported


def _document_of(system: System) -> Sbml:
    """A System with no events, as rules on parameters. Its time is in hours."""
    document = import_extra("libsbml", "sbml").SBMLDocument(3, 2)
    model = document.createModel()
    for name in ("input", *system.parameters, *system.named):
        fill(model.createParameter(), Id=name, Value=0.0, Constant=name in system.parameters)
    names = {term: name for name, term in system.named.items()}
    names |= {system.inputs[0]: "input", TIME_S: f"({SECONDS_PER_HOUR} * time)"}

    def formula(term: Term) -> str:
        parts = [names.get(part) or formula(part) for part in term.arguments]
        return _FORMULAS[term.operation].format(*parts) if parts else str(term.value)

    states = zip(system.state_names, system.initial, system.rates_per_s, strict=True)
    for name, start, rate_per_s in states:
        fill(model.createInitialAssignment(), Symbol=name, Math=_math(model, formula(start)))
        rate_per_h = formula(SECONDS_PER_HOUR * rate_per_s)
        fill(model.createRateRule(), Variable=name, Math=_math(model, rate_per_h))
    for name, term in system.named.items():
        if name not in system.state_names:
            fill(model.createAssignmentRule(), Variable=name, Math=_math(model, formula(term)))
    return document


def _math(model: Sbml, formula: str) -> Sbml:
    return import_extra("libsbml", "sbml").parseL3FormulaWithModel(formula, model)


def _stepped(names: Sequence[str], starts: Sequence[float]) -> str:
    """A formula that halves the steps at each level, so that a long log nests it but little."""
    if len(names) == 1:
        return names[0]
    half = len(names) // 2
    earlier = _stepped(names[:half], starts[:half])
    later = _stepped(names[half:], starts[half:])
    return f"piecewise({earlier}, time < {starts[half]!r}, {later})"


def _mean_field(actuator: Actuator) -> str:
    """The steady field with the mean drive of the bursts, for as long as they last in a window."""
    train = actuator.train
    duty = train.burst_s / train.cycle_s
    power = f"({{amplitude}} * {actuator.pulse_duty!r} / K)^n"
    field = f"K * ({duty!r} * {power} / (1 + {1 - duty!r} * {power}))^(1 / n)"
    into_window = f"time - {actuator.window_s!r} * floor(time / {actuator.window_s!r})"
    return f"piecewise({field}, {into_window} < {train.bursts * train.cycle_s!r}, 0)"


def _set_values(document: Sbml, values: Mapping[str, float]) -> None:
    libsbml = import_extra("libsbml", "sbml")
    options = libsbml.ConversionProperties()
    options.addOption("promoteLocalParameters", True)  # It names them as the reader does.
    document.convert(options)
    model = document.getModel()
    for name, value in values.items():
        element = model.getElementBySId(name)
        model.removeInitialAssignment(name)
        if model.getParameter(name):
            element.setValue(value)
        elif model.getCompartment(name):
            element.setSize(value)
        elif not model.getSpecies(name):
            element.setStoichiometry(value)
        elif element.getHasOnlySubstanceUnits():
            element.setInitialAmount(value)
        else:
            element.setInitialConcentration(value)
