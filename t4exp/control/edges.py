"""How a controller sees the channels: as an axis, by their names, or as one loop."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from t4exp.control.base import ArrayController, Context, Controller, Sample, takes_channels
from t4exp.settings import Array, Pair, of_channel, plain


class AnswerError(Exception):
    """The controller's answer cannot be used. The text goes on from its name."""


class Pairing(NamedTuple):
    """The channels of a controller with one loop, and the amplitudes of the other inputs."""

    pair: Pair = Pair()
    held: tuple[float, ...] = (0.0,)  # of every input


class Edge:
    """For an ArrayController, which sees things as they are inside."""

    def __init__(self, context: Context) -> None:
        self.context = context  # as the controller is told it
        self._whole = context
        self.measured_columns: dict[str, int] = {}  # by name, the output that each stands for

    def shown(self, sample: Sample) -> Sample:
        """Return the sample in the controller's form."""
        return sample

    def amplitudes(self, answer: object) -> Array:
        """Return the controller's answer with the shape (members, inputs)."""
        amplitudes = np.asarray(answer, float)
        shape = (self._whole.size, len(self._whole.inputs))
        return np.full(shape, amplitudes.reshape(-1, shape[1]) if amplitudes.ndim else amplitudes)

    def column(self, value: object) -> Array:
        """Return one of the controller's columns, with a row for each member."""
        return np.array(value, float)


class _OfUsers(Edge):
    """Each value is one number, or one for each member."""

    def column(self, value: object) -> Array:
        given = np.asarray(value, dtype=float)
        if given.shape not in ((), (self._whole.size,)):
            raise AnswerError(f"returned shape {given.shape} for {self._whole.size} member(s)")
        return np.full(self._whole.size, given)


class _OneLoop(_OfUsers):
    def __init__(self, context: Context, pairing: Pairing) -> None:
        super().__init__(context)
        self._pair = pairing.pair
        self._held = np.array(pairing.held)
        if not context.plant.is_one_loop:
            self.context = context.of_loop(context.channels.loop(self._pair, self._held))
        self.measured_columns = {"output_measured": self._pair.output}

    def shown(self, sample: Sample) -> Sample:
        output = self._pair.output
        replicates = sample.replicates
        bolus = sample.last_bolus
        of_pair: dict[str, Any] = {
            "setpoint": float(of_channel(sample.setpoint, output)),
            "reading": sample.reading[:, output],
            "replicates": replicates[:, 0] if isinstance(replicates, np.ndarray) else replicates,
            "last_amplitude": sample.last_amplitude[:, self._pair.input],
            "last_bolus": None if bolus is None else bolus[:, self._pair.input],
            "blank": None if sample.blank is None else sample.blank[:, output],
        }
        return Sample(**vars(sample) | of_pair)

    def amplitudes(self, answer: object) -> Array:
        amplitudes = np.empty((self._whole.size, len(self._held)))
        amplitudes[:] = self._held
        amplitudes[:, self._pair.input] = self.column(answer)
        return amplitudes


class _ByName(_OfUsers):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.measured_columns = {f"{name}_measured": k for k, name in enumerate(context.outputs)}

    def shown(self, sample: Sample) -> Sample:
        inputs = self.context.inputs
        outputs = self.context.outputs
        targets = zip(outputs, plain(np.ravel(sample.setpoint)), strict=True)
        by_name: dict[str, Any] = {
            "setpoint": {name: target for name, target in targets if not np.isnan(target)},
            "reading": _by_name(outputs, sample.reading),
            "last_amplitude": _by_name(inputs, sample.last_amplitude),
            "last_bolus": _by_name(inputs, sample.last_bolus),
            "blank": _by_name(outputs, sample.blank),
        }
        return Sample(**vars(sample) | by_name)

    def amplitudes(self, answer: object) -> Array:
        inputs = self.context.inputs
        if not isinstance(answer, Mapping) or answer.keys() != set(inputs):
            given = ", ".join(map(str, answer)) if isinstance(answer, Mapping) else "no dictionary"
            raise AnswerError(f"must return an amplitude for each of {', '.join(inputs)}: {given}")
        return np.column_stack([self.column(answer[name]) for name in inputs])


def _by_name(names: tuple[str, ...], values: Array | None) -> dict[str, Array] | None:
    return None if values is None else dict(zip(names, values.T, strict=True))


def edge_for(controller: Controller, context: Context, pairing: Pairing) -> Edge:
    """Return the one that suits a controller."""
    if isinstance(controller, ArrayController):
        return Edge(context)
    return _ByName(context) if takes_channels(controller) else _OneLoop(context, pairing)
