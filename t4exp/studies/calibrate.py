"""study=calibrate: fit the model to a lab's log."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import ConfigDict, Field

from t4exp.analysis.calibration.fit import INTERVAL, Fit, Prediction, calibrate, likelier_start
from t4exp.analysis.calibration.noise import wild_readings
from t4exp.analysis.calibration.search import Prior
from t4exp.analysis.calibration.trial import Trial
from t4exp.analysis.calibration.trust import doubt_of_fit, misses_of, rms, score
from t4exp.errors import InputError, nearest
from t4exp.lab.keys import listed
from t4exp.output.outcome import (
    BLACK,
    BLUE,
    GREY,
    RED,
    Band,
    Block,
    Figure,
    Line,
    Mark,
    Outcome,
    Panel,
    Table,
)
from t4exp.settings import Mask, Positive
from t4exp.studies.base import Job, Study
from t4exp.studies.parts.fitted import config_files, estimates, likenesses
from t4exp.studies.parts.labels import Labels
from t4exp.world.response import traits_of

MIN_TIMES = 8
_TOLERANCE = 2e-5
_PANELS_IN_A_FIGURE, _FIGURES = 24, 4


class Calibrate(Study):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    holdout_share: Annotated[Positive, Field(le=0.5)]
    prior_log_sd: Annotated[Positive, Field(le=0.5)]
    prior_bias_sd: Positive
    prior_noise_sd: Positive
    holdout_cultures: str | list[str] = []

    runs_the_loop: ClassVar[bool] = False

    def check(self, job: Job) -> None:
        cultures, key, plant = job.logs.cultures, f"data={job.options.data}", job.experiment.plant
        for name in listed(self.holdout_cultures):
            if name not in cultures or len(np.unique(cultures[name].reading_at)) < 2:
                raise InputError(
                    f"study.holdout_cultures={name}: the log has no such culture with"
                    f" readings{nearest(name, cultures)}"
                )
        if not (
            logs := [
                log for name, log in cultures.items() if name not in listed(self.holdout_cultures)
            ]
        ):
            raise InputError("study.holdout_cultures: leaves no culture to fit")
        if (
            times := sum(len(np.unique(log.reading_at[log.bounds == 0])) for log in logs)
        ) < MIN_TIMES:
            raise InputError(f"{key}: has readings at {times} times; a fit needs {MIN_TIMES}")
        if not any((log.amplitudes[: log.reading_at.max(initial=0)] > 0).any() for log in logs):
            raise InputError(
                f"{key}: no reading follows any stimulation, so the log cannot show the cells' gain"
                " or delay; add hours at two or more amplitudes above 0"
            )
        if not plant.nominal or not plant.has_input:
            raise InputError("plant: a fit needs plant.input, and a parameter that is not 0")

    def run(self, job: Job) -> Outcome:
        experiment = job.experiment
        names = [n for n, log in job.logs.cultures.items() if len(log.readings)]
        prior = Prior(self.prior_log_sd, self.prior_bias_sd, self.prior_noise_sd)
        main = traits_of(experiment.model).main_parameters
        logs = [job.logs.cultures[name] for name in names]
        whole, caps = Trial(
            experiment.model.precise(_TOLERANCE), logs, main[0], experiment.threads
        ).with_caps()
        is_new = np.isin(names, listed(self.holdout_cultures))
        trial = replace(
            whole, logs=[log for log, new in zip(whole.logs, is_new, strict=True) if not new]
        )
        fit = calibrate(trial, prior, main)
        fitted = fit.predict(trial, ~fit.wild).expected

        held_out, wild = self._held_out(whole, is_new), np.zeros(len(whole.values), bool)
        wild[~is_new[whole.cultures]] = fit.wild
        tested = fit if is_new.any() else calibrate(whole.only(~held_out), prior, main)
        prediction = tested.predict(whole, ~held_out & ~wild, is_new=bool(is_new.any()))
        wild |= is_new[whole.cultures] & wild_readings(
            whole, prediction.expected, prior.noise_sd * fit.guess.level
        )
        found = score(whole, tested, prediction, held_out & ~wild)
        doubt = (
            self._doubt_of_start(trial, fit, prior)
            or doubt_of_fit(trial, fit, fitted)
            or found.doubt
        )
        nominal = misses_of(whole, whole.expected(0 * fit.unknowns[None])[0])
        scores = {
            "fit_is_trusted": int(doubt is None),
            "fit_rmse": rms(misses_of(trial, fitted)[~fit.wild]),
            "holdout_rmse": found.rmse,
            "nominal_holdout_rmse": rms(nominal[held_out & ~wild]),
            "holdout_coverage_pct": 100 * found.coverage,
            "cultures": len(trial.logs),
        }

        rows, unit = estimates(trial, fit), job.logs.reading_unit or experiment.plant.unit
        ends = ("", "_low", "_high")
        metrics = {
            row[0] + end: x
            for row in rows
            for end, x in zip(ends, row[2:], strict=True)
            if x is not None
        }
        outcome = Outcome("The model fitted to the log", scores | metrics)
        outcome.headlines = {
            key: scores[key] for key in ("fit_is_trusted", "fit_rmse", "holdout_rmse")
        }
        outcome.caution = f"This fit is not trusted: {doubt}." if doubt else ""
        _warn_of_left_out(job, whole, wild, caps)
        outcome.blocks = [job.logs.account, *self._findings(trial, fit, rows, scores, unit)]
        if doubt is None:
            outcome.blocks.append(
                "To use the fit, add plant=DIR/plant.yaml"
                " uncertainty=DIR/uncertainty.yaml, where DIR"
                " is the folder of these results."
            )
        predictions = {"culture": np.array(names)[whole.cultures]} if len(names) > 1 else {}
        outcome.files = config_files(job, trial, fit, unit) | {
            "predictions.csv": predictions
            | {
                "time_h": whole.hours,
                experiment.plant.column: whole.values,
                "predicted": prediction.expected,
                "low": prediction.expected - prediction.reach,
                "high": prediction.expected + prediction.reach,
                "held_out": held_out.astype(int),
                "bound": whole.bounds,
                "left_out": wild.astype(int),
            }
        }
        labels = Labels(experiment.plant.label, unit, job.logs.amplitude_unit or "a.u.")
        outcome.figures = _figures(outcome.title, labels, names, whole, prediction, held_out, wild)
        return outcome

    def _held_out(self, trial: Trial, is_new: Mask) -> Mask:
        """All but the first reading of the chosen cultures; or else the last part of every one."""
        parts = []
        for log, new in zip(trial.logs, is_new, strict=True):
            read = np.unique(log.reading_at)
            first = 1 if is_new.any() else len(read) - max(1, round(self.holdout_share * len(read)))
            parts.append(
                (log.reading_at >= read[min(first, len(read) - 1)]) & (new or not is_new.any())
            )
        held_out = np.concatenate(parts)
        # Cultures that were read only once or twice would leave nothing to fit.
        return (
            held_out if (~held_out).sum() >= MIN_TIMES // 2 else np.arange(len(held_out)) % 4 == 3
        )

    def _doubt_of_start(self, trial: Trial, fit: Fit, prior: Prior) -> str | None:
        if (amplitude := likelier_start(trial, fit, prior)) is None:
            return None
        how = "already running" if amplitude else "at rest, with the medium not empty,"
        return (
            f"the culture seems to have been {how} at hour 0, which the fit takes for"
            " sensor bias. If"
            f" so, set plant.start_amplitude={amplitude:g}"
        )

    def _findings(
        self, trial: Trial, fit: Fit, rows: list[list[Any]], scores: dict[str, float], unit: str
    ) -> list[Block]:
        interval, chosen = f"{INTERVAL:.0%}", ", ".join(listed(self.holdout_cultures))
        test = (
            f"From their amplitudes and first readings, the model predicts {chosen}"
            if chosen
            else f"Fitted to the first {1 - self.holdout_share:.0%} of the log alone, the model"
            " predicts the rest"
        )
        blocks: list[Block] = [
            f"The fit leaves an RMSE of {scores['fit_rmse']:.3g} {unit.rstrip('.')}. {test}"
            " with an RMSE of"
            f" {scores['holdout_rmse']:.4g}, against {scores['nominal_holdout_rmse']:.4g}"
            " for the nominal"
            f" model. Its {interval} intervals cover {scores['holdout_coverage_pct']:.0f}% of"
            " those readings.",
            Table("Fitted values", ["Key", "Nominal", "Fitted", f"{interval} from", "to"], rows),
        ]
        if (table := likenesses(trial, fit)).rows:
            note = (
                "Each interval holds with the other values kept as they are. A fitted value"
                " also carries"
                " the deviations of those that the log cannot tell from it:"
            )
            blocks += [note, table]
        return blocks


def _warn_of_left_out(job: Job, trial: Trial, wild: Mask, caps: list[float]) -> None:
    notes = [
        f"the readings stop at {cap:g} again and again, so those are taken as bounds at the end"
        " of the assay's range"
        for cap in caps
    ]
    if wild.any():
        hours = ", ".join(f"{hour:g}" for hour in trial.hours[wild][:12]) + ", …" * bool(
            wild.sum() > 12
        )
        notes.append(f"the fit and its scores leave out the wild readings of hours {hours}")
    for note in notes:
        job.warn(note)


def _figures(
    title: str,
    labels: Labels,
    names: list[str],
    trial: Trial,
    prediction: Prediction,
    held_out: Mask,
    wild: Mask,
) -> dict[str, Figure]:
    def readings(part: slice, baseline: Any = 0.0) -> list[Mark]:
        hours, shown = trial.hours[part], ~wild[part]
        expected, reach = prediction.expected[part] - baseline, prediction.reach[part]
        marks: list[Mark] = [
            Band(hours, expected - reach, expected + reach, f"{INTERVAL:.0%} interval"),
            Line(hours, expected, "Model", BLUE),
        ]
        is_bound = trial.bounds[part] != 0
        kinds: list[Any] = [
            (~held_out[part] & ~is_bound, "Used", BLACK, "dots"),
            (held_out[part] & ~is_bound, "Held out", RED, "dots"),
            (is_bound & (np.ndim(baseline) == 0), "Bound of the assay", GREY, "ringed"),
        ]
        for chosen, *look in kinds:
            values = (trial.values[part] - baseline)[chosen & shown]
            marks += [Line(hours[chosen & shown], values, *look)] * bool(len(values))
        return marks

    if len(names) == 1:
        log, (part,) = trial.logs[0], trial.parts
        applied = Line(
            log.times_h, np.append(log.amplitudes[:-1], log.amplitudes[-2]), style="steps"
        )
        panels = [
            Panel("Readings, and the fit to the first part", labels.output, readings(part)),
            Panel(
                "Residuals", f"Reading − fit ({labels.unit})", readings(part, prediction.expected)
            ),
            Panel("Applied amplitude", labels.amplitude, [applied]),
        ]
        return {"fit.png": Figure(title, panels, columns=1)}
    panels = [
        Panel(f"Culture {name}", labels.output, readings(part))
        for name, part in zip(names, trial.parts, strict=True)
    ]
    pages = [
        panels[i : i + _PANELS_IN_A_FIGURE] for i in range(0, len(panels), _PANELS_IN_A_FIGURE)
    ]
    title += f": the first {_FIGURES * _PANELS_IN_A_FIGURE} cultures" * (len(pages) > _FIGURES)
    return {
        f"fit{f'_{number}' * (number > 1)}.png": Figure(
            title, page, 2 if len(panels) < 9 else 3, same_scale=True
        )
        for number, page in enumerate(pages[:_FIGURES], 1)
    }
