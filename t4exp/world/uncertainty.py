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
from t4exp.world.course import Course
from t4exp.world.sensor import Sensor

MAX_STEPS = 100


def drawn_names(plant: Plant) -> tuple[str, ...]:
    """One uniform draw each. The order is part of what a seed means: never change it."""
    return (*(f"{name}_factor" for name in plant.nominal), "delay_factor", *IMPERFECTIONS)


class CellDelay(Settings):
    """The true mean delay over the model's."""

    factor: Positive
    spread: ShareBelowOne


class Disturbance(Settings):
    offset_max: NonNegative
    amplitude_max: NonNegative
    period_min: Positive
    steps: Annotated[list[tuple[NonNegative, Number]], Field(max_length=MAX_STEPS)] = []

    @property
    def rad_per_s(self) -> float:
        return 2 * np.pi / (60 * self.period_min)


class ActuatorMismatch(Settings):
    gain_error_max: ShareBelowOne


class Timing(Settings):
    delay_max_s: NonNegative
    jitter_max_s: NonNegative


class FittedSpread(Settings):
    """The joint log-normal spread of parameters that were fitted to a log."""

    names: list[str]
    log_covariance: list[list[Number]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        size, rows = len(self.names), self.log_covariance
        square = size > 0 and [len(row) for row in rows] == [size] * size
        if not square or np.linalg.eigvalsh(rows).min() <= 0:
            allowed = "must be positive definite, with a row and a column for each name"
            raise KeyValueError("log_covariance", rows, allowed)
        return self

    def factors(self, draws: Columns) -> Columns:
        normal = [ndtri(draws[f"{name}_factor"]) for name in self.names]
        root = np.linalg.cholesky(self.log_covariance)
        return {
            f"{name}_factor": np.exp(sum(weight * z for weight, z in zip(row, normal, strict=True)))
            for name, row in zip(self.names, root, strict=True)
        }


class Uncertainty(Settings):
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
        """Refuse what names a value that this plant does not have."""
        spread = [name for name, width in self.parameters.items() if width]
        require_known("parameters", spread, plant.nominal)
        require_known("trend_per_h", self.trend_per_h, plant.nominal)
        require_known("steps", self.steps, plant.nominal)
        require_known("fitted.names", self.fitted.names if self.fitted else [], plant.nominal)
        require_known("fixed", self.fixed, drawn_names(plant))
        if plant.delay_parameter is None and (self.delay.factor != 1 or self.delay.spread):
            allowed = "this plant names no delay; vary one of its rates in uncertainty.parameters"
            raise KeyValueError("delay.factor", self.delay.factor, allowed)

    def course(self, resolution: float = np.inf) -> Course:
        trends = {name: rate for name, rate in self.trend_per_h.items() if rate}
        return Course(trends, self.steps, self.disturbance.steps, resolution)

    def values(self, plant: Plant, draws: Array) -> Columns:
        """Turn uniform draws, a row a member and a column for each drawn name, into values."""
        unit = dict(zip(drawn_names(plant), draws.T, strict=True))
        signed = {name: 2 * draw - 1 for name, draw in unit.items()}
        values = {
            f"{name}_factor": 1 + self.parameters.get(name, 0.0) * signed[f"{name}_factor"]
            for name in plant.nominal
        }
        factors = dict(values)
        values |= {
            "delay_factor": self.delay.factor * (1 + self.delay.spread * signed["delay_factor"]),
            "disturbance_offset": self.disturbance.offset_max * signed["disturbance_offset"],
            "disturbance_amplitude": self.disturbance.amplitude_max * unit["disturbance_amplitude"],
            "disturbance_phase": 2 * np.pi * unit["disturbance_phase"],
            "gain_error": self.actuator.gain_error_max * signed["gain_error"],
            "delay_s": self.timing.delay_max_s * unit["delay_s"],
            "jitter_bound_s": self.timing.jitter_max_s * unit["jitter_bound_s"],
            "sensor_bias": self.sensor.bias + self.sensor.bias_spread * signed["sensor_bias"],
        }
        values |= factors  # A plant's own value may be named delay.
        if self.fitted:
            values |= self.fitted.factors(unit)
        return values | {name: np.full(len(draws), value) for name, value in self.fixed.items()}

    def cultures(self, plant: Plant, draws: Array) -> Cultures:
        values, cultures = self.values(plant, draws), plant.cultures(len(draws))
        for name in plant.nominal:
            cultures[name] *= values[f"{name}_factor"]
        if plant.delay_parameter:
            cultures[plant.delay_parameter] /= values["delay_factor"]
        for name in IMPERFECTIONS:
            cultures[name] = values[name]
        cultures["disturbance_rad_per_s"] = self.disturbance.rad_per_s
        return cultures

    def varying(self, plant: Plant) -> list[str]:
        """The drawn values that differ between members."""
        probe = self.values(plant, np.full((2, len(drawn_names(plant))), [[0.25], [0.75]]))
        names = [name for name, (low, high) in probe.items() if low != high]
        if not probe["disturbance_amplitude"].any() and "disturbance_phase" in names:
            names.remove("disturbance_phase")
        return names

    def classes(self) -> list[str]:
        """The kinds of uncertainty that are switched on."""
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
