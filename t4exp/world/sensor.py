"""The sensor, and how it may fail."""

from typing import Literal

import numpy as np
from scipy.special import ndtri

from t4exp.settings import Array, NonNegative, Number, PerOutput, Positive, Settings, Share
from t4exp.units import ROUNDING_H

DRAWS_PER_READING = 4


class Sensor(Settings):
    """Reads each true level with a bias and noise, as in the paper's Section 5.

    It may also drift, lose a reading or give an outlier. Sizes are in the output's units.
    """

    bias: PerOutput[Number]
    bias_spread: PerOutput[NonNegative]
    noise_sd: PerOutput[NonNegative]
    drift_per_h: PerOutput[Number]
    dropout_probability: PerOutput[Share]
    outlier_probability: PerOutput[Share]
    outlier_size: PerOutput[NonNegative]
    noise_cv: PerOutput[NonNegative]

    def noise_at(self, level: Array) -> Array:
        """Return the standard deviation of one reading at each true level."""
        return np.hypot(self.noise_sd, self.noise_cv * level)

    def read(self, level: Array, bias: Array, time_h: float, draws: Array) -> Array:
        """Return one reading of each level, or NaN where it is lost.

        `level` and `bias` have the shape (members, outputs). `draws` holds uniform numbers, with a
        further axis of DRAWS_PER_READING.
        """
        noise_draw, dropout_draw, outlier_draw, side_draw = draws.transpose(2, 0, 1)
        drift = self.drift_per_h * time_h
        noise = self.noise_at(level) * ndtri(noise_draw)
        reading = level + bias + drift + noise

        jump = np.where(side_draw < 0.5, -self.outlier_size, self.outlier_size)
        reading = np.where(outlier_draw < self.outlier_probability, reading + jump, reading)
        return np.where(dropout_draw < self.dropout_probability, np.nan, reading)


class Fault(Settings):
    """A spell in which a sensor reads 0, repeats itself, is off by a factor, or gives nothing."""

    kind: PerOutput[Literal["zero", "frozen", "factor", "silent"] | None] = None
    from_h: PerOutput[NonNegative] = 0.0
    spread_h: PerOutput[NonNegative] = 0.0
    duration_h: Positive | None = None
    factor: PerOutput[Number] = 0.5

    @property
    def is_set(self) -> bool:
        """Whether any sensor fails."""
        return any(np.ravel(np.array(self.kind)))

    def onsets_h(self, draws: Array) -> Array:
        """Return when it begins, from uniform draws of the shape (members, outputs)."""
        return self.from_h + self.spread_h * draws

    def spoiled(self, reading: Array, last: Array, since_onset_h: Array) -> Array:
        """Return the readings (members, outputs) as they come out. `last` is the one before."""
        kind = np.array(self.kind)
        faulty = {
            "zero": np.zeros_like(reading),
            "frozen": np.where(np.isnan(last), reading, last),
            "factor": self.factor * reading,
            "silent": np.full_like(reading, np.nan),
        }
        has_begun = since_onset_h > -ROUNDING_H
        is_on = has_begun & (since_onset_h < (self.duration_h or np.inf) - ROUNDING_H)
        return np.select(
            [is_on & (kind == name) for name in faulty], list(faulty.values()), reading
        )
