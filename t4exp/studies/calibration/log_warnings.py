"""What a log's fit has left out, or may have taken in another sense than was meant."""

import numpy as np

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.holdout import Holdout
from t4exp.fitting.logs.rounding import rounding_of
from t4exp.fitting.logs.source import Source
from t4exp.output.outcome import cell_text
from t4exp.studies.base import Job
from t4exp.wording import first_few, first_few_and_count


def warn_of_choices(job: Job, whole: Source, fit: LogFit, holdout: Holdout) -> None:
    """Warn of each, through the job."""
    _warn_of_left_out(job, fit, holdout, list(whole.logs))
    _warn_of_ties(job, fit)
    _warn_of_late_doses(job, whole)
    _warn_of_rounding(job, fit)


def _warn_of_late_doses(job: Job, source: Source) -> None:
    """A table of end points may mean each amplitude to have been given from hour 0."""
    late = [
        name
        for name, log in source.logs.items()
        if len(np.unique(log.reading_at)) <= 2
        and np.nan_to_num(log.amplitudes[log.reading_at.max()]).any()
        and not np.nan_to_num(log.amplitudes[: log.reading_at.max()]).any()
    ]
    if late:
        job.warn(
            f"the fit takes {first_few_and_count(late, 6) or 'the culture'} as unstimulated, since"
            " an amplitude holds from its own row on; for one that was given from hour 0, add a"
            " row at that hour"
        )


def _warn_of_rounding(job: Job, fit: LogFit) -> None:
    """Repeats that are too few to cost the fit its trust may still narrow its intervals."""
    rounding = rounding_of(fit)
    if rounding and not rounding.doubt:
        job.warn(rounding.text)


def _warn_of_ties(job: Job, fit: LogFit) -> None:
    for name, others in fit.added.items():
        if others:
            job.warn(
                f"{name} was fitted too, but {first_few_and_count(others, 6)} in its place would"
                " explain the readings as well, with other values for the rest. If you know that"
                f" {name} was right, list it in study.hold"
            )


def _warn_of_left_out(job: Job, fit: LogFit, holdout: Holdout, cultures: list[str]) -> None:
    names = fit.problem.output_names
    plant = fit.source.simulator.plant
    unread = [name for name in plant.outputs if name not in names]
    if unread:
        job.warn(f"the log has no readings of {', '.join(unread)}")
    for cap in fit.caps:
        job.warn(
            f"the readings{fit.problem.which(cap.output)} stop at"
            f" {cap.level:g} again and again, so those are taken as bounds at the end of the"
            " assay's range"
        )
    readings = holdout.readings
    places = []
    for index in np.flatnonzero(holdout.is_outlier):
        whose = [cultures[readings.experiments[index]]] if len(cultures) > 1 else []
        whose += [names[readings.outputs[index]]] if len(names) > 1 else []
        places.append(f"{readings.times[index]:g}" + (f" ({', '.join(whose)})" if whose else ""))
    if not places:
        return
    text = f"the fit and its scores leave out the outliers of hours {first_few(places, 12)}"
    if (holdout.is_outlier & holdout.is_held_out).any():
        rmses = readings.rmse(holdout.of_plant.mean, holdout.is_held_out)
        text += f"; with them, the held-out RMSE is {' and '.join(map(cell_text, rmses))}"
    job.warn(text)
