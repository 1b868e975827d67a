"""Problems whose model is a formula, so that their answers are known exactly."""

from dataclasses import dataclass, replace

import numpy as np

from t4exp.fitting.descent import descend
from t4exp.fitting.intervals import covariance_at
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import NORMAL, Expected, Readings
from t4exp.lab.cells import EXACT


@dataclass
class Formula:
    """`model` takes a column (rows, 1) for each parameter, and returns the mean and the sd."""

    model: object
    count: int
    rollouts = 1
    work = 1

    def expected(self, values):
        shape = (len(values), self.count)
        mean, sd = self.model(*values.T[..., None])
        return Expected(np.broadcast_to(mean, shape).copy(), np.broadcast_to(sd, shape).copy())


def problem_of(parameters, model, measured, **changes):
    """One series of exact readings with normal noise, but for the `changes` to its Readings."""
    count = len(measured)
    readings = Readings(
        measured=np.array(measured, float),
        times=np.arange(count, dtype=float),
        experiments=np.zeros(count, int),
        outputs=np.zeros(count, int),
        sides=np.full(count, EXACT),
        distributions=np.full(count, NORMAL),
        log_bases=np.zeros(count),
        weights=np.ones(count),
    )
    return Problem(parameters, replace(readings, **changes), Formula(model, count), ["only"], ["y"])


def optimum_of(problem):
    """The best point, and the linear covariance there."""
    (best,) = descend(problem, problem.coordinates.start[None], fall=1e-10)
    (sensitivities,) = problem.sensitivities(best.point[None])
    return best.point, covariance_at(problem, best.point, sensitivities)
