"""Steps a controller through the readings of a real culture."""

import math
from numbers import Real

import numpy as np

from t4exp.control.base import needs_true_state
from t4exp.control.estimator import Belief, Estimator
from t4exp.errors import InputError
from t4exp.experiment import Experiment
from t4exp.lab.log import MAX_TIME_H

_RECENT = 6
_MISFIT_PROBABILITY = 1e-3


class Stepper:
    """An estimator of its own runs beside any controller, to forecast and to watch the fit."""

    def __init__(self, experiment: Experiment, estimator: Estimator, member: int) -> None:
        require_readings_only(experiment)
        self.actuator = experiment.actuator
        self._driver = experiment.driver(np.array([member]))
        self.belief = Belief(estimator, self._driver.context)
        self.surprises: list[tuple[float, float]] = []  # hour, miss in standard deviations

    def step(
        self,
        reading: float | None,
        time_h: float | None = None,
        applied: float | None = None,
        replicates: int = 1,
    ) -> float:
        driver, actuator = self._driver, self.actuator
        if time_h is None:
            time_h = driver.time_h + actuator.window_min / 60 if driver.index else 0.0
        reading = math.nan if reading is None else reading
        if not isinstance(reading, Real) or math.isinf(reading):
            raise InputError(f"reading={reading!r}: must be a number, or None if it is missing")
        earliest_h = np.nextafter(driver.time_h, np.inf) if driver.index else 0.0
        if not (isinstance(time_h, Real) and earliest_h <= time_h <= MAX_TIME_H):
            allowed = f"must follow hour {driver.time_h:g} and be at most {MAX_TIME_H}"
            raise InputError(f"time_h={time_h!r}: {allowed}")
        if applied is not None:
            if not (isinstance(applied, Real) and 0 <= applied <= actuator.amplitude_max):
                raise InputError(f"applied={applied!r}: must be from 0 to {actuator.amplitude_max}")
            driver.amplitude = np.array([float(applied)])

        readings = np.array([float(reading)])
        self.belief.update(driver.sample(float(time_h), readings, replicates))
        if not math.isnan(reading):
            self.surprises.append((time_h, float(self.belief.surprise[0])))
        return float(driver.step(float(time_h), readings, replicates)["amplitude"][0])

    def misfit(self) -> str | None:
        """A warning if the latest readings missed their forecasts by more than chance allows."""
        from scipy.special import chdtrc

        if not (recent := self.surprises[-_RECENT:]):
            return None
        hours, misses = np.transpose(recent)
        if chdtrc(len(misses), np.sum(np.minimum(np.abs(misses), 1e3) ** 2)) > _MISFIT_PROBABILITY:
            return None
        worst = np.abs(misses).argmax()
        return (
            f"the readings no longer fit the model: that of hour {hours[worst]:g} missed its"
            f" forecast by {abs(misses[worst]):.3g} standard deviations. Check the sensor and the"
            " culture, or fit the model with study=calibrate, before you follow this advice"
        )


def require_readings_only(experiment: Experiment) -> None:
    if needs_true_state(experiment.controller):
        raise InputError(
            f"controller={experiment.controller_name}: needs the true state, which readings do not"
            " give; add controller.predict_from=estimator, or choose mpc or fixed_pid"
        )
