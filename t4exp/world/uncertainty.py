"""How true cultures scatter around the nominal plant."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain, zip_longest
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator
from scipy.special import ndtri

from t4exp.plants.base import Plant
from t4exp.plants.culture import IMPERFECTIONS, OF_INPUTS, OF_OUTPUTS, Cultures
from t4exp.settings import (
    Array,
    Columns,
    KeyValueError,
    NonNegative,
    Number,
    Pair,
    PerInput,
    PerOutput,
    Positive,
    Settings,
    ShareBelowOne,
    require_known,
)
from t4exp.units import SECONDS_PER_MINUTE
from t4exp.world.course import Course
from t4exp.world.randomness import Randomness, Stream
from t4exp.world.sensor import Fault, Sensor

MAX_STEPS = 100


def drawn_names(plant: Plant) -> tuple[str, ...]:
    """Return what each member has one uniform draw for. The order is part of what a seed means."""
    factors = [f"{name}_factor" for name in plant.nominal]
    by_channel = zip_longest(*_imperfections(plant).values())
    return (*factors, "delay_factor", *filter(None, chain(*by_channel)))


def draws_of(plant: Plant, random: Randomness) -> Array:
    """Return the uniform numbers (members, drawn names). Each channel has its own stream."""
    of_first_channels = len(plant.nominal) + 1 + len(IMPERFECTIONS)
    parts = [random.uniform(Stream.CULTURE, 0, of_first_channels)]
    for channel in range(1, max(len(plant.inputs), len(plant.outputs))):
        draws = random.uniform(Stream.CULTURE + Stream.CHANNEL * channel, 0, len(IMPERFECTIONS))
        parts.append(draws[:, [len(own) > channel for own in _imperfections(plant).values()]])
    return np.hstack(parts)


def _imperfections(plant: Plant) -> Mapping[str, Sequence[str]]:
    """The drawn names of each. One of several channels adds its own, as in sensor_bias.LacI."""
    return _imperfections_of(plant.inputs, plant.outputs)


@lru_cache
def _imperfections_of(inputs: tuple[str, ...], outputs: tuple[str, ...]) -> dict[str, list[str]]:
    channels = dict.fromkeys(OF_INPUTS, inputs) | dict.fromkeys(OF_OUTPUTS, outputs)
    names = {}
    for kind in IMPERFECTIONS:
        own = channels.get(kind, ())
        names[kind] = [f"{kind}.{channel}" for channel in own] if len(own) > 1 else [kind]
    return names


def _side_by_side(columns: Columns, names: Iterable[str]) -> Array:
    """As np.column_stack, which is too slow for the scenarios that RAPID draws at every sample."""
    return np.array([columns[name] for name in names]).T


def _signed(draws: Array) -> Array:
    return 2 * draws - 1


class CellDelay(Settings):
    """The true mean delay over the model's."""

    factor: Positive
    spread: ShareBelowOne


class Disturbance(Settings):
    """The paper's d₄: an offset and a sine, each drawn up to its largest size; and any steps."""

    offset_max: PerOutput[NonNegative]
    amplitude_max: PerOutput[NonNegative]
    period_min: PerOutput[Positive]
    steps: PerOutput[
        Annotated[list[tuple[NonNegative, Number]], Field(max_length=MAX_STEPS)] | None
    ] = None

    @property
    def additions(self) -> Sequence[tuple[float, float | Array]]:
        """The hour of each step, and what it adds to all outputs or to each."""
        if not isinstance(self.steps, np.ndarray):
            return self.steps or []
        by_output = zip(self.steps, np.eye(len(self.steps)), strict=True)
        return [(hour, change * unit) for steps, unit in by_output for hour, change in steps or []]

    @property
    def rad_per_s(self) -> float:
        """The sine's angular frequency."""
        return 2 * np.pi / (SECONDS_PER_MINUTE * self.period_min)


class ActuatorMismatch(Settings):
    """The largest share by which a stimulator is too strong or too weak: the paper's g_A."""

    gain_error_max: PerInput[ShareBelowOne]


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
    fault: Fault = Fault()
    blanked: bool = False
    trend_per_h: dict[str, Annotated[Number, Field(ge=-10, le=10)]] = {}
    steps: dict[
        str, Annotated[list[tuple[NonNegative, Positive]], Field(max_length=MAX_STEPS)]
    ] = {}

    @field_validator("fixed", mode="before")
    @classmethod
    def _by_drawn_name(cls, fixed: object) -> object:
        """Hydra makes a mapping of a name with a dot in it."""
        if not isinstance(fixed, dict):
            return fixed
        flat: dict[str, object] = {}
        for name, value in fixed.items():
            if isinstance(value, dict):
                flat |= {f"{name}.{channel}": own for channel, own in value.items()}
            else:
                flat[name] = value
        return flat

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
        require_known("fixed", self.fixed, dict.fromkeys([*drawn_names(plant), *IMPERFECTIONS]))
        if plant.delay_parameter is None and (self.delay.factor != 1 or self.delay.spread):
            allowed = "this plant names no delay; vary one of its rates in uncertainty.parameters"
            raise KeyValueError("delay.factor", self.delay.factor, allowed)

    def of_loop(self, plant: Plant, pair: Pair) -> Self:
        """Return the world of one pair of a plant's channels."""
        fixed = dict(self.fixed)
        for kind, names in _imperfections(plant).items():
            name = names[min(pair.input if kind in OF_INPUTS else pair.output, len(names) - 1)]
            if name in fixed:
                fixed[kind] = fixed[name]
        return self.of_pair(pair).model_copy(update={"fixed": fixed})

    def course(self, resolution: float = np.inf) -> Course:
        """Return the trends and steps. `resolution` is as in Course."""
        trends = {name: rate for name, rate in self.trend_per_h.items() if rate}
        return Course(trends, self.steps, self.disturbance.additions, resolution)

    def values(self, plant: Plant, draws: Array) -> Columns:
        """Turn uniform draws of the shape (members, drawn names) into values, by those names."""
        uniform = dict(zip(drawn_names(plant), draws.T, strict=True))
        widths = {f"{name}_factor": self.parameters.get(name, 0.0) for name in plant.nominal}
        factors = 1 + np.array(list(widths.values())) * _signed(_side_by_side(uniform, widths))
        values = dict(zip(widths, factors.T, strict=True))
        delay_factor = self.delay.factor * (
            1 + self.delay.spread * _signed(uniform["delay_factor"])
        )
        values.setdefault("delay_factor", delay_factor)  # A plant's parameter may be named delay.
        for kind, names in _imperfections(plant).items():
            drawn = self._imperfection(kind, _side_by_side(uniform, names))
            if kind in self.fixed:
                drawn = np.full_like(drawn, self.fixed[kind])
            values |= zip(names, drawn.T, strict=True)
        if self.fitted:
            values |= self.fitted.factors(uniform)
        for name, value in self.fixed.items():
            if name in values:
                values[name] = np.full(len(draws), value)
        return values

    def _imperfection(self, kind: str, draws: Array) -> Array:
        """From uniform draws (members, channels)."""
        match kind:
            case "disturbance_offset":
                return self.disturbance.offset_max * _signed(draws)
            case "disturbance_amplitude":
                return self.disturbance.amplitude_max * draws
            case "disturbance_phase":
                return 2 * np.pi * draws
            case "gain_error":
                return self.actuator.gain_error_max * _signed(draws)
            case "delay_s":
                return self.timing.delay_max_s * draws
            case "jitter_bound_s":
                return self.timing.jitter_max_s * draws
        return self.sensor.bias + self.sensor.bias_spread * _signed(draws)

    def cultures(self, plant: Plant, draws: Array) -> Cultures:
        """Turn uniform draws of the shape (members, drawn names) into a culture for each member."""
        values = self.values(plant, draws)
        cultures = plant.cultures(len(draws))
        for name in plant.nominal:
            cultures[name] *= values[f"{name}_factor"]
        if plant.delay_parameter:
            cultures[plant.delay_parameter] /= values["delay_factor"]
        for kind, names in _imperfections(plant).items():
            cultures[kind] = _side_by_side(values, names).reshape(cultures[kind].shape)
        cultures["disturbance_rad_per_s"] = self.disturbance.rad_per_s
        return cultures

    def varying(self, plant: Plant) -> list[str]:
        """Return the names of the drawn values that differ between members."""
        low_and_high_draws = np.full((2, len(drawn_names(plant))), [[0.25], [0.75]])
        probe = self.values(plant, low_and_high_draws)
        names = [name for name, (low, high) in probe.items() if low != high]
        for phase in _imperfections(plant)["disturbance_phase"]:
            if not probe[phase.replace("phase", "amplitude", 1)].any() and phase in names:
                names.remove(phase)
        return names

    def classes(self) -> list[str]:
        """Return the names of the kinds of uncertainty that are switched on."""
        sensor = self.sensor.model_dump(exclude={"outlier_size"})
        active = {
            "parameters": any(self.parameters.values()) or self.fitted,
            "cell delay": self.delay.spread or self.delay.factor != 1,
            "disturbance": np.any(self.disturbance.offset_max + self.disturbance.amplitude_max),
            "actuator": np.any(self.actuator.gain_error_max),
            "timing": self.timing.delay_max_s or self.timing.jitter_max_s,
            "sensor": any(map(np.any, sensor.values())),
            "sensor fault": self.fault.is_set,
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
