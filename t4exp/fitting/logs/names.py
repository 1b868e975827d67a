"""The rows that a log's table has beside the plant's parameters."""

from collections.abc import Sequence

from t4exp.plants.base import Plant

OUTPUT_SCALE = "output_scale"
INPUT_SCALE = "input_scale"
UNITS = (OUTPUT_SCALE, INPUT_SCALE)
BIAS = "sensor_bias"
NOISE_SD = "sensor_noise_sd"
NOISE_CV = "sensor_noise_cv"
NOISES = (NOISE_SD, NOISE_CV)
TREND = "gain_trend_per_h"


def name_of(kind: str, channels: Sequence[str], index: int) -> str:
    """Return one channel's row. One of several adds its own name, as in sensor_bias.LacI."""
    return f"{kind}.{channels[index]}" if len(channels) > 1 else kind


def kind_of(name: str) -> str:
    """Return a row's name without its channel."""
    return name.partition(".")[0]


def names_of(kind: str, plant: Plant, read: Sequence[int]) -> list[str]:
    """Return the rows of one kind: one for each input, or for each output that is `read`."""
    if kind == INPUT_SCALE:
        return [name_of(kind, plant.inputs, index) for index in range(len(plant.inputs))]
    return [name_of(kind, plant.outputs, index) for index in read]
