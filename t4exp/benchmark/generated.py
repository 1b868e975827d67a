"""Small plants, drawn from a seed, for tests of what must hold for every plant.

Each is a chain of one to four states from the input u, between 0 and 1, to the output y. One plant
can be written in many forms that all mean the same.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t4exp.config.build import build_experiment
from t4exp.config.compose import compose
from t4exp.plants.equations.document import UNITS_S
from t4exp.simulation.loop import run_loop
from t4exp.units import SECONDS_PER_HOUR

KINDS = ("stable", "integrating", "unstable", "oscillating", "wrong way first", "slow")
CULTURE_KINDS = ("batch", "fed batch", "chemostat")  # whose cells y use up a substrate
JUMP_KINDS = ("none", "dose", "wash", "division", "pulse", "threshold", "delayed")
HORIZON_H = 12.0
WINDOW_MIN = 30.0
PROTOCOL = ("actuator=hold", f"actuator.window_min={WINDOW_MIN}", f"horizon_h={HORIZON_H}")
USUAL_INPUT = 0.6


class Form(NamedTuple):
    """How a plant is written down."""

    output_unit: float = 1.0  # numbers of each state for one of the plain form's
    input_unit: float = 1.0
    time_unit: str = "h"
    prefix: str = ""  # of each name
    is_reversed: bool = False  # the order of the statements
    has_unused_value: bool = False


@dataclass(frozen=True)
class Generated:
    """A plant's statements, in which S, U and H stand for its units of state, input and time."""

    kind: str
    jump: str
    statements: list[str]
    values: dict[str, float]  # the rates, per hour
    holding: float  # the one input at which y can rest, or else a usual one

    def text(self, form: Form) -> str:
        """Return the plant in Antimony."""
        per_h = UNITS_S[form.time_unit] / SECONDS_PER_HOUR
        lines = [*self.statements, "u = 0"]
        lines += [f"{name} = {value * per_h!r}" for name, value in self.values.items()]
        if form.has_unused_value:
            lines.append("unused = 7")
        if form.is_reversed:
            lines.reverse()
        text = "\n".join(lines)
        for sign, unit in {"S": form.output_unit, "U": form.input_unit, "H": 1 / per_h}.items():
            text = re.sub(rf"\b{sign}\b", repr(unit), text)
        return re.sub(r"\b(x\d|k\d|gain|rate|y|u)\b", rf"{form.prefix}\1", text)

    def keys(self, path: Path, form: Form) -> list[str]:
        """Write the plant to a file, and return the overrides that run it."""
        path.write_text(self.text(form))
        return [
            f"plant={path}",
            f"plant.input={form.prefix}u",
            f"plant.output={form.prefix}y",
            f"plant.time_unit={form.time_unit}",
            f"actuator.amplitude_max={form.input_unit!r}",
            *PROTOCOL,
        ]

    def target(self, path: Path, form: Form) -> float:
        """Write the plant to a file, and return a level of y that is within reach."""
        keys = self.keys(path, form)
        if self.kind == "unstable":
            return 0.5 * form.output_unit
        steady = f"controller.amplitude={USUAL_INPUT * form.input_unit!r}"
        experiment = build_experiment(
            compose([*keys, "uncertainty=none", "controller=open_loop", steady])
        )
        output = run_loop(experiment, np.arange(1)).output[0, 0]
        return float(f"{output[len(output) // 2 :].mean():.3g}")


def generate(
    seed: int, kinds: Sequence[str] = KINDS, jumps: Sequence[str] = JUMP_KINDS
) -> Generated:
    """Return the plant of this seed, of one of these kinds and with one of these jumps."""
    generator = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(f"{np.exp(generator.uniform(np.log(low), np.log(high))):.3g}")

    kind = kinds[seed % len(kinds)]
    jump = jumps[int(generator.integers(len(jumps)))]
    drive = "S*(u/U)"
    half = None
    if generator.random() < 0.5:
        half = between(0.3, 1)
        drive = f"S*(u/U)*{1 + half}/({half} + u/U)"
    statements = []
    values = {}
    for stage in range(generator.integers(0, 3)):
        values[f"k{stage}"] = between(2, 1e4 if generator.random() < 0.2 else 8)
        statements += [f"x{stage}' = k{stage}*({drive} - x{stage})", f"x{stage} = 0"]
        drive = f"x{stage}"

    values["rate"] = between(0.005, 0.02) if kind == "slow" else between(0.25, 0.6)
    values["gain"] = between(0.7, 1.4)
    if kind in CULTURE_KINDS:
        output_rate, others = _culture(kind, drive, monod_constant=between(1e-9, 1e-2))
    else:
        output_rate, others = _output_stage(kind, drive)
    further_rate, events = _jump(jump, hour=between(2, 9), level=between(0.3, 0.9))
    statements += [f"y' = {output_rate}{further_rate}", *others, *events]
    resting_drive = {"integrating": 0.5, "unstable": 1.0}.get(kind, 0) * values["rate"]
    resting_drive /= values["gain"]
    holding = half * resting_drive / (1 + half - resting_drive) if half else resting_drive
    return Generated(kind, jump, statements, values, holding or USUAL_INPUT)


def _output_stage(kind: str, drive: str) -> tuple[str, list[str]]:
    """The rate of y, and the statements that go with it."""
    if kind == "integrating":
        return f"gain*{drive} - 0.5*rate*S", ["y = 0.1*S"]
    if kind == "unstable":
        return f"(rate - gain*{drive}/S)*y", ["y = 0.2*S"]
    if kind == "oscillating":
        swing = f"x8' = 4*(gain*{drive}/rate/3 - y)*rate - 0.5*rate*x8"
        return "2*rate*x8", [swing, "x8 = 0", "y = 0.1*S"]
    if kind == "wrong way first":
        lag = f"x8' = 2*rate*({drive} - x8)"
        return f"gain*(3*x8 - {drive} + 0.2*S - y)", [lag, "x8 = 0", "y = 0.2*S"]
    return f"gain*{drive} - rate*y", ["y = 0.1*S"]


def _culture(kind: str, drive: str, monod_constant: float) -> tuple[str, list[str]]:
    """The same, for cells that grow on x8. Their demand soon passes any supply."""
    growth = f"2*(rate + gain*{drive}/S)*y*x8/({monod_constant}*S + x8)"
    supply = {
        "batch": "",
        "fed batch": f"0.2*rate*{drive}",
        "chemostat": "0.2*rate*(2*S - x8)",
    }
    washed_out = " - 0.2*rate*y" if kind == "chemostat" else ""
    return growth + washed_out, [f"x8' = {supply[kind]} - 2*{growth}", "x8 = 2*S", "y = 0.05*S"]


def _jump(jump: str, hour: float, level: float) -> tuple[str, list[str]]:
    """A further rate of y, and events."""
    at_hour = f"{hour + 0.0037}*H"  # off the grid of minutes
    further_rates = {
        "pulse": f" + piecewise(50*S/H, abs(time - {at_hour}) < 0.004*H, 0)",
        "threshold": f" - piecewise(0.3*(y - {level}*S)/H, y > {level}*S, 0)",
    }
    events = {
        "dose": [f"at (time > {at_hour}): y = y + {level}*S"],
        "wash": [f"at (time >= {at_hour}): y = y/10"],
        "division": [f"at (y > {level}*S): y = y/2"],
        "delayed": [f"at 0.71*H after (y > {level}*S): y = {level / 3}*S"],
    }
    return further_rates.get(jump, ""), events.get(jump, [])
