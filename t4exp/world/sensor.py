"""The sensor."""

import numpy as np
from scipy.special import ndtri

from t4exp.settings import Array, NonNegative, Number, Settings, Share

DRAWS_PER_READING = 4


class Sensor(Settings):
    bias: Number
    bias_spread: NonNegative
    noise_sd: NonNegative
    drift_per_h: Number
    dropout_probability: Share
    outlier_probability: Share
    outlier_size: NonNegative
    noise_cv: NonNegative = 0.0

    def noise_at(self, level: Array) -> Array:
        return np.hypot(self.noise_sd, self.noise_cv * level)

    def read(self, level: Array, bias: Array, time_h: float, draws: Array) -> Array:
        """One reading a member, from uniform draws. A missing reading is NaN."""
        noise, dropout, outlier, side = draws.T
        reading = level + bias + self.drift_per_h * time_h + self.noise_at(level) * ndtri(noise)
        jump = np.where(side < 0.5, -self.outlier_size, self.outlier_size)
        reading = np.where(outlier < self.outlier_probability, reading + jump, reading)
        return np.where(dropout < self.dropout_probability, np.nan, reading)
