"""The plant and its stimulation as an SBML Level 3 model. Time is in seconds."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from t4exp.errors import import_extra
from t4exp.plants.equations.document import Sbml
from t4exp.plants.thyroid.fast import can_average
from t4exp.plants.thyroid.model import Thyroid
from t4exp.settings import Array
from t4exp.world.actuator import Actuator, BurstActuator

_NAMES = {
    "alpha1": "greatest promoter production",
    "K": "field at half activation",
    "n": "Hill exponent of the promoter",
    "gamma1": "promoter decay",
    "a": "rate of each delay stage",
    "alpha": "NKX2.1 production",
    "beta": "NKX2.1 decay",
    "c": "basal NKX2.1 production",
    "kappa": "greatest synthesis rate constant",
    "K2": "NKX2.1 at half activation",
    "h": "Hill exponent of synthesis",
    "alpha_I": "iodide supply",
    "gamma_I": "iodide loss",
    "alpha_Tg": "thyroglobulin supply",
    "gamma_Tg": "thyroglobulin loss",
    "gamma_int": "loss of T4 inside the cells",
    "omega": "release of T4",
    "gamma_ext": "loss of T4 from the medium",
}
_NO_RATES = ("K", "n", "K2", "h")
_ONE = "1 dimensionless"
_DRIVE = f"alpha1 * (field / K)^n / ({_ONE} + (field / K)^n)"


def plant_sbml(plant: Thyroid, actuator: Actuator, amplitudes: Array) -> str:
    """Return the model's XML, with one of `amplitudes` in each window.

    With no amplitudes, `field` is a constant for the reader to set.
    """
    builder = _Builder()
    train = actuator.train
    averaged = can_average(train, plant.a, plant.N)
    duty = train.burst_s / train.cycle_s if averaged else 1.0
    for name in plant.nominal:
        unit = "dimensionless" if name in _NO_RATES else "per_second"
        builder.parameter(name, _NAMES[name], getattr(plant, name), unit)
    builder.parameter("field", "the field that drives the promoter", 0, constant=False)
    _add_cells(builder, plant.N, plant.initial_state(plant.cultures())[0])
    if not len(amplitudes):
        return builder.text()

    assert isinstance(actuator, BurstActuator)
    builder.parameter("pulse_duty", "micro-pulse duty", actuator.pulse_duty)
    builder.parameter("burst_duty", "share of the on-time that bursts fill", duty)
    builder.parameter("amplitude", "amplitude", amplitudes[0], constant=False)
    builder.parameter("on", "1 while the field is on", 1, constant=False)
    # The steady field whose drive is the mean drive of the bursts.
    power = "(amplitude * pulse_duty / K)^n"
    mean_power = f"burst_duty * {power} / ({_ONE} + ({_ONE} - burst_duty) * {power})"
    builder.rule("field", f"on * K * ({mean_power})^({_ONE} / n)")
    lead_s = actuator.gap_s / 2 if averaged else 0.0
    _add_schedule(builder, actuator, amplitudes, averaged, lead_s)
    # The mean drive starts half a gap before time 0; the promoter begins with that much.
    builder.start("u_f", f"{lead_s!r} second * {_DRIVE}")
    return builder.text()


def fitted_sbml(plant: Thyroid, actuator: Actuator) -> tuple[str, str, str]:
    """Return the XML of a plant whose start follows its values, its input and its output."""
    libsbml = import_extra("libsbml", "sbml")
    document = libsbml.readSBMLFromString(plant_sbml(plant, actuator, np.empty(0)))
    start = document.getModel().createInitialAssignment()
    fill(start, Symbol="u_NK", Math=libsbml.parseL3Formula("c / beta"))
    return libsbml.writeSBMLToString(document), "field", "T4_ext"


def _add_cells(builder: "_Builder", stages: int, state: Array) -> None:
    chain = [f"u_{i}" for i in range(1, stages + 1)]
    species = {
        "I": "iodide",
        "T4_int": "T4 inside the cells",
        "Tg": "thyroglobulin",
        "T4_ext": "T4 in the medium",
        "u_f": "promoter activity",
        **{name: f"delay stage {number}" for number, name in enumerate(chain, 1)},
        "u_NK": "NKX2.1",
    }
    for (name, label), amount in zip(species.items(), state, strict=True):
        builder.species(name, label, amount)

    nkx = "(abs(u_NK) / K2)^h"
    builder.reaction("activation", [], ["u_f"], _DRIVE)
    for before, stage in pairwise(["u_f", *chain]):
        builder.reaction(f"{stage}_production", [], [stage], f"a * {before}", [before])
    builder.reaction("NKX_production", [], ["u_NK"], f"alpha * {chain[-1]} + c", chain[-1:])
    builder.reaction("iodide_supply", [], ["I"], "alpha_I")
    builder.reaction("thyroglobulin_supply", [], ["Tg"], "alpha_Tg")
    builder.reaction(
        "synthesis", ["I", "Tg"], ["T4_int"], f"kappa * {nkx} / ({_ONE} + {nkx}) * I * Tg", ["u_NK"]
    )
    builder.reaction("release", ["T4_int"], ["T4_ext"], "omega * T4_int")
    losses = {
        "u_f": "gamma1",
        **dict.fromkeys(chain, "a"),
        "u_NK": "beta",
        "I": "gamma_I",
        "Tg": "gamma_Tg",
        "T4_int": "gamma_int",
        "T4_ext": "gamma_ext",
    }
    for name, rate in losses.items():
        builder.reaction(f"{name}_loss", [name], [], f"{rate} * {name}")


def _add_schedule(
    builder: "_Builder", actuator: BurstActuator, amplitudes: Array, averaged: bool, lead_s: float
) -> None:
    """An event for each window. Averaged bursts act as one long one; slow ones come one by one."""
    train = actuator.train
    span_s = train.bursts * train.cycle_s if averaged else train.burst_s
    builder.parameter("on_span", "how long the field stays on", span_s, "second")
    builder.parameter("on_since", "when the field came on", -lead_s, "second", constant=False)
    builder.event("field_off", "time >= on_since + on_span", {"on": "0 dimensionless"}, priority=2)
    restart = {"on": _ONE}
    if not averaged:
        builder.parameter("cycle", "time from burst to burst", train.cycle_s, "second")
        builder.parameter(
            "bursts_left", "bursts left in this window", train.bursts - 1, constant=False
        )
        again = restart | {"on_since": "on_since + cycle", "bursts_left": f"bursts_left - {_ONE}"}
        builder.event(
            "next_burst",
            "time >= on_since + cycle && bursts_left > 0 dimensionless",
            again,
            priority=1,
        )
        restart["bursts_left"] = f"{train.bursts - 1} dimensionless"
    for window, amplitude in enumerate(amplitudes[1:].tolist(), 1):
        start = f"{window * actuator.window_s - lead_s!r} second"
        values = restart | {"on_since": start, "amplitude": f"{amplitude!r} dimensionless"}
        builder.event(f"window_{window}", f"time >= {start}", values, priority=0)


class _Builder:
    """The few libSBML calls that the model needs. Arbitrary units are dimensionless."""

    def __init__(self) -> None:
        self.library: Sbml = import_extra("libsbml", "sbml")
        self.document = self.library.SBMLDocument(3, 1)
        self.model = fill(
            self.document.createModel(),
            Id="thyroid_cells",
            TimeUnits="second",
            Name="Electrically stimulated thyroid cells (Dey, Zlobina, Rondoni and Gomez)",
            SubstanceUnits="dimensionless",
            ExtentUnits="dimensionless",
        )
        unit = fill(self.model.createUnitDefinition(), Id="per_second").createUnit()
        fill(unit, Kind=self.library.UNIT_KIND_SECOND, Exponent=-1, Scale=0, Multiplier=1)
        fill(
            self.model.createCompartment(),
            Id="culture",
            Name="culture",
            Size=1,
            SpatialDimensions=3,
            Units="dimensionless",
            Constant=True,
        )

    def parameter(
        self, key: str, name: str, value: float, unit: str = "dimensionless", constant: bool = True
    ) -> None:
        fill(
            self.model.createParameter(),
            Id=key,
            Name=name,
            Value=float(value),
            Units=unit,
            Constant=constant,
        )

    def species(self, key: str, name: str, amount: float) -> None:
        fill(
            self.model.createSpecies(),
            Id=key,
            Name=name,
            Compartment="culture",
            InitialAmount=float(amount),
            SubstanceUnits="dimensionless",
            HasOnlySubstanceUnits=True,
            BoundaryCondition=False,
            Constant=False,
        )

    def reaction(
        self, key: str, used: list[str], made: list[str], rate: str, modifiers: Sequence[str] = ()
    ) -> None:
        reaction = fill(
            self.model.createReaction(),
            Id=key,
            Name=key.replace("_", " "),
            Reversible=False,
            Fast=False,
        )
        for name in used:
            fill(reaction.createReactant(), Species=name, Stoichiometry=1, Constant=True)
        for name in made:
            fill(reaction.createProduct(), Species=name, Stoichiometry=1, Constant=True)
        for name in modifiers:
            fill(reaction.createModifier(), Species=name)
        fill(reaction.createKineticLaw(), Math=self._math(rate))

    def event(self, key: str, trigger: str, values: Mapping[str, str], priority: int) -> None:
        event = fill(self.model.createEvent(), Id=key, UseValuesFromTriggerTime=True)
        fill(event.createTrigger(), Math=self._math(trigger), InitialValue=False, Persistent=True)
        fill(event.createPriority(), Math=self._math(f"{priority} dimensionless"))
        for name, formula in values.items():
            fill(event.createEventAssignment(), Variable=name, Math=self._math(formula))

    def rule(self, key: str, formula: str) -> None:
        fill(self.model.createAssignmentRule(), Variable=key, Math=self._math(formula))

    def start(self, key: str, formula: str) -> None:
        fill(self.model.createInitialAssignment(), Symbol=key, Math=self._math(formula))

    def text(self) -> str:
        return str(self.library.writeSBMLToString(self.document))

    def _math(self, formula: str) -> Sbml:
        return self.library.parseL3Formula(formula)


def fill(element: Sbml, **attributes: object) -> Sbml:
    """Call an element's setter for each attribute, and return the element."""
    for name, value in attributes.items():
        status = getattr(element, f"set{name}")(value)
        if status != 0:
            raise RuntimeError(f"libSBML refused {name}={value!r} with status {status}")
    return element
