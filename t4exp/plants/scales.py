"""The scales that a plant declares under plant.scales. world/scales.py measures the others."""

import math
from collections.abc import Mapping
from typing import Any, Literal

from t4exp.errors import InputError
from t4exp.plants.equations.formulas import parse_formula
from t4exp.plants.equations.terms import evaluate, symbols_in
from t4exp.settings import PerInput, PerOutput, Settings

Declared = Any  # a number, a formula of the plant's parameters, or None to have it measured
_SIGNED = ("lowest", "highest")


class DeclaredScales(Settings):
    """In the model's own units. The Scales of world/scales.py say what each means."""

    direction: PerOutput[Literal[1, -1] | None] = None
    output_span: PerOutput[Declared] = None
    lowest: PerOutput[Declared] = None
    highest: PerOutput[Declared] = None
    amplitude_max: PerInput[Declared] = None
    typical_amplitude: PerInput[Declared] = None
    mean_delay_s: PerOutput[Declared] = None
    delay_span_s: PerOutput[Declared] = None
    window_min: Declared = None
    disturbance_gain: PerOutput[Declared] = None
    main_parameters: tuple[str, ...] | None = None
    settles_monotonically: bool = False

    def at(self, parameters: Mapping[str, float], input_unit: float, output_unit: float) -> dict:
        """Return the declared scales by name, with each formula's value, and in these units."""
        declared = self.model_dump(exclude_none=True)
        units = dict.fromkeys(("output_span", *_SIGNED), output_unit)
        units |= dict.fromkeys(("amplitude_max", "typical_amplitude"), input_unit)
        for name in sorted(declared.keys() & QUANTITIES):
            try:
                value = _value_of(str(declared[name]), parameters, name in _SIGNED)
            except InputError as error:
                raise InputError(f"plant.scales.{name}={declared[name]}: {error}") from error
            declared[name] = value * units.get(name, 1.0)
        if declared.get("lowest", -math.inf) >= declared.get("highest", math.inf):
            raise InputError(f"plant.scales.lowest={self.lowest}: must be less than highest")
        return declared


QUANTITIES = [
    name for name, field in DeclaredScales.model_fields.items() if field.annotation is Declared
]


def _value_of(text: str, parameters: Mapping[str, float], is_signed: bool) -> float:
    formula = parse_formula(text)
    unknown = symbols_in([formula]) - parameters.keys()
    if unknown:
        raise InputError(f"uses {min(unknown)}, which is no parameter of the plant")
    (value,) = evaluate([formula], parameters)
    if not math.isfinite(value) or not (is_signed or value > 0):
        raise InputError(f"is {value:g}, but must be {'finite' if is_signed else 'above 0'}")
    return float(value)
