"""How true cultures scatter around the nominal plant."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtri

from t4exp.plants.base import Plant
from t4exp.plants.culture import IMPERFECTIONS, Cultures
from t4exp.settings import (
    Array,
    Columns,
    KeyValueError,
    NonNegative,
    Number,
    Positive,
    Settings,
    ShareBelowOne,
    require_known,
)
from t4exp.units import SECONDS_PER_MINUTE
from t4exp.world.course import Course
from t4exp.world.sensor import Sensor

MAX_STEPS = 100


def drawn_names(plant: Plant) -> tuple[str, ...]:
    """Return what each member has one uniform draw for. The order is part of what a seed means."""
    factors = [f"{name}_factor" for name in plant.nominal]
    return (*factors, "delay_factor", *IMPERFECTIONS)


class CellDelay(Settings):
    """The true mean delay over the model's."""

    factor: Positive
    spread: ShareBelowOne


class Disturbance(Settings):
    """The paper's d₄: an offset and a sine, each drawn up to its largest size; and any steps."""

    offset_max: NonNegative
    amplitude_max: NonNegative
    period_min: Positive
    steps: Annotated[list[tuple[NonNegative, Number]], Field(max_length=MAX_STEPS)] = []

    @property
    def rad_per_s(self) -> float:
        """The sine's angular frequency."""
        return 2 * np.pi / (SECONDS_PER_MINUTE * self.period_min)


class ActuatorMismatch(Settings):
    """The largest share by which a stimulator is too strong or too weak: the paper's g_A."""

    gain_error_max: ShareBelowOne


class Timing(Settings):
    """The bursts' lasting delay τ_A, and the bound σ_A of their jitter in each window."""

    delay_max_s: NonNegative
    jitter_max_s: NonNegative


class FittedSpread(Settings):
    """The joint log-normal spread of parameters that were fitted to a log."""

    names: list[str]
    log_covariance: list[list[Number]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        size = len(self.names)
        rows = self.log_covariance
        is_square = size > 0 and len(rows) == size and all(len(row) == size for row in rows)
        if not is_square or np.linalg.eigvalsh(rows).min() <= 0:
            allowed = "must be positive definite, with a row and a column for each name"
            raise KeyValueError("log_covariance", rows, allowed)
        return self

    def factors(self, draws: Columns) -> Columns:
        """Turn independent uniform draws into correlated factors, by the same names."""
        keys = [f"{name}_factor" for name in self.names]
        normals = [ndtri(draws[key]) for key in keys]
        root = np.linalg.cholesky(self.log_covariance)
        factors = {}
        for key, weights in zip(keys, root, strict=True):
            parts = [weight * normal for weight, normal in zip(weights, normals, strict=True)]
            factors[key] = np.exp(sum(parts))
        return factors


class Uncertainty(Settings):
    """A world: the classes of the paper's Table 4, and the changes that real cultures show.

    conf/uncertainty/none.yaml explains each key.
    """

    parameters: dict[str, ShareBelowOne]
    delay: CellDelay
    disturbance: Disturbance
    actuator: ActuatorMismatch
    timing: Timing
    sensor: Sensor
    fitted: FittedSpread | None
    fixed: dict[str, Number]
    trend_per_h: dict[str, Annotated[Number, Field(ge=-10, le=10)]] = {}
    steps: dict[
        str, Annotated[list[tuple[NonNegative, Positive]], Field(max_length=MAX_STEPS)]
    ] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, value in self.fixed.items():
            if name.endswith("_factor") and value <= 0:
                raise KeyValueError(f"fixed.{name}", value, "must be greater than 0")
        return self

    def check(self, plant: Plant) -> None:
        """Refuse what names a parameter that this plant does not have."""
        spread = [name for name, width in self.parameters.items() if width]
        require_known("parameters", spread, plant.nominal)
        for name in spread:
            if plant.uncertain is not None and name not in plant.uncertain:
                raise KeyValueError(
                    f"parameters.{name}", self.parameters[name], "is not in plant.uncertain"
                )
        require_known("trend_per_h", self.trend_per_h, plant.nominal)
        require_known("steps", self.steps, plant.nominal)
        require_known("fitted.names", self.fitted.names if self.fitted else [], plant.nominal)
        require_known("fixed", self.fixed, drawn_names(plant))
        if plant.delay_parameter is None and (self.delay.factor != 1 or self.delay.spread):
            allowed = "this plant names no delay; vary one of its rates in uncertainty.parameters"
            raise KeyValueError("delay.factor", self.delay.factor, allowed)

    def course(self, resolution: float = np.inf) -> Course:
        """Return the trends and steps. `resolution` is as in Course."""
        trends = {name: rate for name, rate in self.trend_per_h.items() if rate}
        return Course(trends, self.steps, self.disturbance.steps, resolution)

    def values(self, plant: Plant, draws: Array) -> Columns:
        """Turn uniform draws of the shape (members, drawn names) into values, by those names."""
        uniform = dict(zip(drawn_names(plant), draws.T, strict=True))
        signed = {name: 2 * draw - 1 for name, draw in uniform.items()}
        factors = {
            f"{name}_factor": 1 + self.parameters.get(name, 0.0) * signed[f"{name}_factor"]
            for name in plant.nominal
        }
        disturbance = self.disturbance
        others = {
            "delay_factor": self.delay.factor * (1 + self.delay.spread * signed["delay_factor"]),
            "disturbance_offset": disturbance.offset_max * signed["disturbance_offset"],
            "disturbance_amplitude": disturbance.amplitude_max * uniform["disturbance_amplitude"],
            "disturbance_phase": 2 * np.pi * uniform["disturbance_phase"],
            "gain_error": self.actuator.gain_error_max * signed["gain_error"],
            "delay_s": self.timing.delay_max_s * uniform["delay_s"],
            "jitter_bound_s": self.timing.jitter_max_s * uniform["jitter_bound_s"],
            "sensor_bias": self.sensor.bias + self.sensor.bias_spread * signed["sensor_bias"],
        }
        values = dict(factors)
        for name, column in others.items():
            values.setdefault(name, column)  # A plant's own parameter may be named delay.
        if self.fitted:
            values |= self.fitted.factors(uniform)
        for name, value in self.fixed.items():
            values[name] = np.full(len(draws), value)
        return values

    def cultures(self, plant: Plant, draws: Array) -> Cultures:
        """Turn uniform draws of the shape (members, drawn names) into a culture for each member."""
        values = self.values(plant, draws)
        cultures = plant.cultures(len(draws))
        for name in plant.nominal:
            cultures[name] *= values[f"{name}_factor"]
        if plant.delay_parameter:
            cultures[plant.delay_parameter] /= values["delay_factor"]
        for name in IMPERFECTIONS:
            cultures[name] = values[name]
        cultures["disturbance_rad_per_s"] = self.disturbance.rad_per_s
        return cultures

    def varying(self, plant: Plant) -> list[str]:
        """Return the names of the drawn values that differ between members."""
        low_and_high_draws = np.full((2, len(drawn_names(plant))), [[0.25], [0.75]])
        probe = self.values(plant, low_and_high_draws)
        names = [name for name, (low, high) in probe.items() if low != high]
        if not probe["disturbance_amplitude"].any() and "disturbance_phase" in names:
            names.remove("disturbance_phase")
        return names

    def classes(self) -> list[str]:
        """Return the names of the kinds of uncertainty that are switched on."""
        sensor = self.sensor.model_dump(exclude={"outlier_size"})
        active = {
            "parameters": any(self.parameters.values()) or self.fitted,
            "cell delay": self.delay.spread or self.delay.factor != 1,
            "disturbance": self.disturbance.offset_max or self.disturbance.amplitude_max,
            "actuator": self.actuator.gain_error_max,
            "timing": self.timing.delay_max_s or self.timing.jitter_max_s,
            "sensor": any(sensor.values()),
            "fixed values": self.fixed,
            "trend": any(self.trend_per_h.values()),
            "steps": self.course().steps_h,
        }
        return [name for name, on in active.items() if on]


_NO_SENSOR_ERROR = Sensor.model_construct(None, **dict.fromkeys(Sensor.model_fields, 0.0))
NOMINAL_WORLD = Uncertainty.model_construct(
    parameters={},
    delay=CellDelay.model_construct(factor=1.0, spread=0.0),
    disturbance=Disturbance.model_construct(offset_max=0.0, amplitude_max=0.0, period_min=1.0),
    actuator=ActuatorMismatch.model_construct(gain_error_max=0.0),
    timing=Timing.model_construct(delay_max_s=0.0, jitter_max_s=0.0),
    sensor=_NO_SENSOR_ERROR,
    fitted=None,
    fixed={},
)
