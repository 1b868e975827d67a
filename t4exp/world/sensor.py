"""The sensor."""

import numpy as np
from scipy.special import ndtri

from t4exp.settings import Array, NonNegative, Number, Settings, Share

DRAWS_PER_READING = 4


class Sensor(Settings):
    """Reads the true level with a bias and noise, as in the paper's Section 5.

    It may also drift, lose a reading or give an outlier. Sizes are in the output's units.
    """

    bias: Number
    bias_spread: NonNegative
    noise_sd: NonNegative
    drift_per_h: Number
    dropout_probability: Share
    outlier_probability: Share
    outlier_size: NonNegative
    noise_cv: NonNegative

    def noise_at(self, level: Array) -> Array:
        """Return the standard deviation of one reading at each true level."""
        return np.hypot(self.noise_sd, self.noise_cv * level)

    def read(self, level: Array, bias: Array, time_h: float, draws: Array) -> Array:
        """Return one reading for each member, or NaN where it is lost.

        `level` and `bias` have the shape (members,). `draws` holds uniform numbers, with the shape
        (members, DRAWS_PER_READING).
        """
        noise_draw, dropout_draw, outlier_draw, side_draw = draws.T
        drift = self.drift_per_h * time_h
        noise = self.noise_at(level) * ndtri(noise_draw)
        reading = level + bias + drift + noise

        jump = np.where(side_draw < 0.5, -self.outlier_size, self.outlier_size)
        reading = np.where(outlier_draw < self.outlier_probability, reading + jump, reading)
        return np.where(dropout_draw < self.dropout_probability, np.nan, reading)
