"""A fit for another study to build on, with no held-out test and no profiles."""

from typing import NamedTuple

from t4exp.config.overrides import Config
from t4exp.fitting.logs.causes import doubt_of_logs
from t4exp.fitting.logs.fit import LogFit, fit_logs, result_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.result import Effort
from t4exp.studies.base import Job
from t4exp.studies.calibration.configs import fitted_groups


class QuickFit(NamedTuple):
    """The fit, the keys that describe it, and why it is not trusted, if it is not."""

    fit: LogFit
    groups: Config
    doubt: str | None


def quick_fit(job: Job, source: Source) -> QuickFit:
    """Fit the source of the job's log."""
    effort = Effort(None, True, "none", job.options.seed)
    fit = fit_logs(source, effort)
    result = result_of(fit, effort)
    return QuickFit(fit, fitted_groups(job, fit, result), doubt_of_logs(fit, result))
