"""plant=expression: stimulated gene expression in a culture whose growth may stop.

It needs no file: its System is written out below. docs/plants.md has the same equations.
"""

from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from t4exp.plants.equations.plant import EquationPlant
from t4exp.plants.equations.system import TIME_S, System, input_symbol, state_symbol
from t4exp.plants.equations.terms import ZERO, apply, symbol
from t4exp.settings import Count, KeyValueError, require_known
from t4exp.units import SECONDS_PER_HOUR

_POSITIVE = ("K", "n", "a", "growth_stop_h", "growth_fade_h")
_NAMES = ("alpha", "c", "dilution", "gamma", "initial_level", *_POSITIVE)


class Expression(EquationPlant):
    """A Hill drive, some delay stages and a product. conf/plant/expression.yaml has the values."""

    stages: Annotated[Count, Field(le=100)]

    delay_parameter: ClassVar[str | None] = "a"
    input_parameter: ClassVar[str | None] = "K"
    exponents: ClassVar[tuple[str, ...]] = ("n",)

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_known("parameters", self.parameters, _NAMES)
        for name in _NAMES:
            value = self.parameters.get(name)
            if name in _POSITIVE and (value is None or value <= 0):
                raise KeyValueError(f"parameters.{name}", value, "must be greater than 0")
            if value is None or value < 0:
                raise KeyValueError(f"parameters.{name}", value, "must be 0 or more")
        return self

    @property
    def nominal(self) -> dict[str, float]:
        return {name: self.parameters[name] for name in _NAMES}

    @cached_property
    def system(self) -> System:
        return _system(self.stages)

    def values_for(self, duration_h: float) -> list[dict[str, float]]:
        """Return rates that suit the log's length, with and without an end to growth."""
        dilution = 8 / duration_h
        growing = {
            "a": 40 / duration_h,
            "dilution": dilution,
            "gamma": 0.4 / duration_h,
            "alpha": 100 * dilution,
            "c": 10 * dilution,
            "initial_level": 10,
        }
        stopping = growing | {"growth_stop_h": duration_h / 3, "growth_fade_h": duration_h / 12}
        return [growing, stopping]


@lru_cache
def _system(stages: int) -> System:
    value = {name: symbol(name) for name in _NAMES}
    chain = [state_symbol(index) for index in range(stages)]
    product = state_symbol(stages)

    activation = (input_symbol(0) / value["K"]) ** value["n"]
    drive = activation / (1.0 + activation)
    rates_per_h = [value["a"] * (source - stage) for source, stage in pairwise([drive, *chain])]

    since_stop_h = TIME_S / SECONDS_PER_HOUR - value["growth_stop_h"]
    activity = 1.0 / (1.0 + apply("exp", since_stop_h / value["growth_fade_h"]))
    net_production = value["alpha"] * chain[-1] + value["c"] - value["dilution"] * product
    rates_per_h.append(activity * net_production - value["gamma"] * product)

    named = {f"stage_{number}": stage for number, stage in enumerate(chain, 1)}
    return System(
        parameters=dict.fromkeys(_NAMES, 1.0),
        state_names=[*named, "product"],
        initial=[ZERO] * stages + [value["initial_level"]],
        rates_per_s=[rate * (1 / SECONDS_PER_HOUR) for rate in rates_per_h],
        outputs=[product],
        output_names=("Product",),
        named=named | {"product": product, "activity": activity},
        signed=[False] * (stages + 1),
    )
