"""What happened in a batch of runs: to all channels, or to one pair of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from t4exp.settings import Array, Columns, Indices, Pair
from t4exp.world.dose import Delivery

# Any other column with an axis of channels has the outputs along it.
COLUMNS_OF_INPUTS = ("amplitude", "is_rationed", "dose")


@dataclass(frozen=True)
class Trace:
    """Of one input and one output."""

    sample_times_h: Array
    samples: Columns  # each (members, samples)
    times_h: Array
    output: Array  # the true one, (members, times)
    delivery: Delivery


@dataclass(frozen=True)
class Traces:
    """Of all channels."""

    sample_times_h: Array
    samples: Columns  # each (members, channels, samples), or (members, samples) if it has none
    times_h: Array
    output: Array  # the true ones, (members, outputs, times)
    deliveries: Sequence[Delivery]  # of each input
    states: Sequence[Array] = ()  # at each sample, (members, states)
    solving_ns: int = 0  # the solver's effort on the true cultures

    @property
    def amplitudes(self) -> Array:
        """Those that were given, with the shape (members, samples, inputs)."""
        return self.samples["amplitude"].mT

    @property
    def one_loop(self) -> Trace:
        """The trace of a plant with one input and one output."""
        assert self.output.shape[1] == len(self.deliveries) == 1
        return self.of_pair(Pair())

    def of_pair(self, pair: Pair) -> Trace:
        """Return the trace of one input and one output."""
        samples = dict(self.samples)
        for name, values in samples.items():
            if values.ndim == 3:
                samples[name] = values[:, pair.input if name in COLUMNS_OF_INPUTS else pair.output]
        output = self.output[:, pair.output]
        return Trace(
            self.sample_times_h, samples, self.times_h, output, self.deliveries[pair.input]
        )

    def of_members(self, rows: Indices) -> "Traces":
        """Return these members, without their states."""
        samples = {name: values[rows] for name, values in self.samples.items()}
        deliveries = [
            replace(own, inputs=own.inputs[rows], delays_s=own.delays_s[rows])
            for own in self.deliveries
        ]
        return Traces(self.sample_times_h, samples, self.times_h, self.output[rows], deliveries)

    def thinned(self, members: int, stride: int) -> "Traces":
        """Return the first members, as copies, since a view would keep them all in memory."""
        return Traces(
            sample_times_h=self.sample_times_h,
            samples={name: values[:members].copy() for name, values in self.samples.items()},
            times_h=self.times_h[::stride],
            output=self.output[:members, :, ::stride].copy(),
            deliveries=[delivery.of_first(members) for delivery in self.deliveries],
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the members of all these parts."""
        first = parts[0]
        deliveries = [
            replace(
                own[0],
                inputs=np.vstack([delivery.inputs for delivery in own]),
                delays_s=np.vstack([delivery.delays_s for delivery in own]),
            )
            for own in zip(*(part.deliveries for part in parts), strict=True)
        ]
        samples = {
            name: np.vstack([part.samples[name] for part in parts]) for name in first.samples
        }
        output = np.vstack([part.output for part in parts])
        return replace(first, samples=samples, output=output, deliveries=deliveries)
