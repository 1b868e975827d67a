"""plant=expression: stimulated gene expression in a culture whose growth may stop."""

from functools import cached_property, lru_cache
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from t4exp.plants.equations.plant import EquationPlant
from t4exp.plants.equations.system import INPUT, TIME_S, System, state_symbol
from t4exp.plants.equations.terms import ZERO, apply, symbol
from t4exp.settings import Count, KeyValueError, require_known

_POSITIVE = ("K", "n", "a", "growth_stop_h", "growth_fade_h")
_NAMES = ("alpha", "c", "dilution", "gamma", "initial_level", *_POSITIVE)


class Expression(EquationPlant):
    stages: Annotated[Count, Field(le=100)]

    delay_parameter: ClassVar[str | None] = "a"
    input_parameter: ClassVar[str | None] = "K"
    exponents: ClassVar[tuple[str, ...]] = ("n",)
    main_parameters: ClassVar[tuple[str, ...]] = ("alpha", "dilution", "a", "c")

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_known("parameters", self.parameters, _NAMES)
        for name in _NAMES:
            value = self.parameters.get(name, -1.0)
            if value < 0 or (value == 0 and name in _POSITIVE):
                allowed = "greater than 0" if name in _POSITIVE else "0 or more"
                raise KeyValueError(
                    f"parameters.{name}", self.parameters.get(name), f"must be {allowed}"
                )
        return self

    @property
    def label(self) -> str:
        return "Product"

    @property
    def nominal(self) -> dict[str, float]:
        return {name: self.parameters[name] for name in _NAMES}

    @cached_property
    def system(self) -> System:
        return _system(self.stages)

    def values_for(self, duration_h: float) -> list[dict[str, float]]:
        rates = {"a": 40 / duration_h, "dilution": 8 / duration_h, "gamma": 0.4 / duration_h}
        growing = rates | {
            "alpha": 100 * rates["dilution"],
            "c": 10 * rates["dilution"],
            "initial_level": 10,
        }
        return [
            growing,
            growing | {"growth_stop_h": duration_h / 3, "growth_fade_h": duration_h / 12},
        ]


@lru_cache
def _system(stages: int) -> System:
    alpha, c, dilution, gamma, initial_level, half, n, a, stop_h, fade_h = map(symbol, _NAMES)
    *chain, product = map(state_symbol, range(stages + 1))
    activation = (INPUT / half) ** n
    activity = 1.0 / (1.0 + apply("exp", (TIME_S / 3600 - stop_h) / fade_h))
    sources = [activation / (1.0 + activation), *chain]
    rates_per_h = [a * (source - stage) for source, stage in zip(sources, chain, strict=False)]
    rates_per_h.append(activity * (alpha * chain[-1] + c - dilution * product) - gamma * product)
    named = {f"stage_{i}": stage for i, stage in enumerate(chain, 1)}
    return System(
        parameters=dict.fromkeys(_NAMES, 1.0),
        initial=[*[ZERO] * stages, initial_level],
        rates_per_s=[rate * (1 / 3600) for rate in rates_per_h],
        output=product,
        named=named | {"product": product, "activity": activity},
        signed=[False] * (stages + 1),
        follows_clock=False,
    )
