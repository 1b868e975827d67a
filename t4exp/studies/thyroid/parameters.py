"""study=parameters: the paper's Tables 1 and 4, beside the values of this run."""

from typing import ClassVar

from t4exp.config.build import scaled
from t4exp.config.compose import default_config
from t4exp.config.overrides import flatten
from t4exp.output.outcome import Block, Outcome, Table
from t4exp.studies.base import Job, ThyroidStudy

_MEANINGS = {
    "disturbance.offset_max": "Offset of the disturbance, uniform within ± this",
    "disturbance.amplitude_max": "Amplitude of its rhythm, uniform from 0 to this",
    "disturbance.period_min": "Period of that rhythm (min)",
    "actuator.gain_error_max": "Gain error of the actuator, uniform within ± this",
    "timing.delay_max_s": "Delay of the field, uniform from 0 to this (s)",
    "timing.jitter_max_s": "Bound of its jitter, uniform from 0 to this (s)",
    "sensor.noise_sd": "Standard deviation of the sensor's noise",
    "sensor.bias": "Bias of the sensor",
}


class Parameters(ThyroidStudy):
    """Two tables, with no simulation."""

    runs_the_loop: ClassVar[bool] = False
    unused_keys: ClassVar[tuple[str, ...]] = ("seed",)

    def run(self, job: Job) -> Outcome:
        paper = flatten(scaled(default_config()))
        ours = flatten(job.settings)
        names = list(job.experiment.plant.nominal)
        keys = [key for key in paper if key.removeprefix("plant.") in (*names, "N")]
        values = [[key, str(paper[key]), str(ours[key])] for key in keys]

        meanings = {
            f"parameters.{name}": f"Factor on {name}, uniform within 1 ± this" for name in names
        }
        ranges = []
        for name, meaning in (meanings | _MEANINGS).items():
            key = f"uncertainty.{name}"
            if paper[key] or ours.get(key):
                ranges.append([key, meaning, paper[key], ours.get(key, 0)])

        blocks: list[Block] = [
            "The paper gives no units. Rates are per second, as in the authors' release.",
            Table("Table 1: nominal values", ["Key", "Paper", "This run"], values),
            Table(
                "Table 4: classes of uncertainty", ["Key", "Meaning", "Paper", "This run"], ranges
            ),
        ]
        metrics = {key: ours[key] for key in keys}
        return Outcome("The plant's values and their uncertainty", metrics, blocks)
