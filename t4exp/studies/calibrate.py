"""study=calibrate: fit the model to a lab's log."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from t4exp.analysis.calibration import INTERVAL, Fit, Prior, Readings, calibrate
from t4exp.analysis.sensitivity import OpenLoopTrial
from t4exp.errors import InputError
from t4exp.lab.log import LabLog
from t4exp.model.plant import PARAMETERS
from t4exp.output.files import yaml_text
from t4exp.output.outcome import (
    BLACK,
    BLUE,
    GREY,
    RED,
    Band,
    Figure,
    Line,
    Mark,
    Outcome,
    Panel,
    Table,
)
from t4exp.settings import Array, Mask, Positive
from t4exp.solvers.fast import precise
from t4exp.studies.base import Job, Study
from t4exp.studies.panels import AMPLITUDE_LABEL, T4_LABEL

MIN_TIMES = 8
_TOLERANCE = 1e-5
_POOR_FIT = 2.5  # times the noise that was expected


class Calibrate(Study):
    holdout_share: Annotated[Positive, Field(le=0.5)]
    prior_log_sd: Annotated[Positive, Field(le=0.5)]
    prior_bias_sd: Positive
    prior_noise_sd: Positive

    def check(self, job: Job) -> None:
        log, key = job.log, f"data={job.options.data}"
        read = np.unique(log.reading_at)
        if len(read) < MIN_TIMES:
            raise InputError(f"{key}: has readings at {len(read)} times; a fit needs {MIN_TIMES}")
        stimulated_h = log.times_h[log.amplitudes > 0]
        if not (stimulated_h < log.times_h[read[-1]]).any():
            raise InputError(
                f"{key}: no reading follows any stimulation, so the log cannot show the cells' gain"
                " or delay; add hours at two or more amplitudes above 0"
            )

    def run(self, job: Job) -> Outcome:
        experiment, log = job.experiment, job.log
        prior = Prior(self.prior_log_sd, self.prior_bias_sd, self.prior_noise_sd)
        simulator = precise(experiment.actuator, _TOLERANCE)
        trial = OpenLoopTrial(simulator, experiment.plant, *log.stimulation(), 3600 * log.times_h)
        readings, read = Readings(trial, log.readings, log.reading_at), np.unique(log.reading_at)
        held_out = log.reading_at >= read[-max(1, round(self.holdout_share * len(read)))]

        early, fit = calibrate(readings.only(~held_out), prior), calibrate(readings, prior)
        expected, reach = early.predict(readings)
        misses = log.readings - expected
        nominal_misses = log.readings - readings.expected(0 * fit.unknowns[None])[0]
        scores = {
            "holdout_rmse": _rms(misses[held_out]),
            "nominal_holdout_rmse": _rms(nominal_misses[held_out]),
            "holdout_coverage_pct": 100 * (np.abs(misses) <= reach)[held_out].mean(),
        }
        if fit.wild.any():
            hours = ", ".join(f"{t:g}" for t in log.times_h[log.reading_at[fit.wild]])
            job.warn(f"the fit leaves out the wild readings of hours {hours}")
        if fit.noise_sd > _POOR_FIT * prior.noise_sd:
            job.warn(f"the model fits poorly: it leaves a scatter of {fit.noise_sd:.3g} a.u.")

        rows = _estimates(job, fit)
        ends = ("", "_low", "_high")
        metrics = {row[0] + end: x for row in rows for end, x in zip(ends, row[2:], strict=True)}
        interval = f"{INTERVAL:.0%}"
        blocks: list[Any] = [
            Table(
                "Fitted to the whole log",
                ["Key", "Nominal", "Fitted", f"{interval} from", "to"],
                rows,
            ),
            "Each interval holds with the values that were not fitted kept at nominal. A fitted"
            " value also carries the deviations of those that the log cannot tell from it:",
            _confounded(fit),
            f"Fitted to the first {(~held_out).sum()} readings alone, the model predicts the last"
            f" {held_out.sum()} with an RMSE of {scores['holdout_rmse']:.2f} a.u., against"
            f" {scores['nominal_holdout_rmse']:.2f} for the nominal model. Its {interval} intervals"
            f" cover {scores['holdout_coverage_pct']:.0f}% of them.",
            "To use the fit, add plant=DIR/plant.yaml uncertainty=DIR/uncertainty.yaml, where DIR"
            " is the folder of these results.",
        ]
        residuals = {
            "time_h": log.times_h[log.reading_at],
            "t4": log.readings,
            "predicted": expected,
            "low": expected - reach,
            "high": expected + reach,
            "held_out": held_out.astype(int),
        }
        title = "The model fitted to the log"
        figure = Figure(title, _panels(log, trial, early, held_out, misses), columns=1)
        files: dict[str, Any] = _config_files(job, fit) | {"predictions.csv": residuals}
        return Outcome(title, metrics | scores, blocks, {"fit.png": figure}, files)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _estimates(job: Job, fit: Fit) -> list[list[Any]]:
    """Key, nominal value, fitted value and the ends of its interval."""
    from scipy.special import chdtri

    spans = (
        fit.unknowns[fit.free, None]
        + np.outer(np.sqrt(np.diag(fit.covariance)), [0, -1, 1]) * fit.reach
    )
    rows: list[list[Any]] = []
    for name, span in zip(fit.names, spans, strict=False):
        nominal = getattr(job.experiment.plant, name)
        rows.append([f"plant.{name}", nominal, *(nominal * np.exp(span))])
    quantiles = chdtri(fit.freedom, [0.5 - INTERVAL / 2, 0.5 + INTERVAL / 2])
    noise = [fit.noise_sd, *(fit.noise_sd * np.sqrt(fit.freedom / quantiles))]
    return [
        *rows,
        ["uncertainty.sensor.bias", 0, *spans[-1]],
        ["uncertainty.sensor.noise_sd", None, *noise],
    ]


def _confounded(fit: Fit) -> Table:
    """Group the values that were not fitted by the fitted ones that imitate them."""
    groups: dict[str, list[str]] = {}
    labels = [*fit.names, "the sensor bias"]
    for index, name in enumerate(PARAMETERS):
        if index not in fit.free:
            parts = np.abs(fit.mimics[index]) * fit.slope_sizes[fit.free]
            main = " with ".join(
                label for label, part in zip(labels, parts, strict=True) if part > 0.3 * parts.max()
            )
            likeness = main if fit.influence[index] > 1 else "no change at all"
            groups.setdefault(likeness, []).append(name)
    return Table(
        "", ["Not fitted", "Cannot be told from"], [[", ".join(v), k] for k, v in groups.items()]
    )


def _config_files(job: Job, fit: Fit) -> dict[str, str]:
    factors = dict(zip(fit.names, np.exp(fit.unknowns[fit.free]), strict=False))
    plant = job.config["plant"] | {"name": "fitted"}
    plant |= {name: float(plant[name] * factor) for name, factor in factors.items()}
    # A uniform spread of this half-width has the variance of the estimate.
    sensor = {
        "bias": float(fit.unknowns[-1]),
        "bias_spread": float(np.sqrt(3 * fit.covariance[-1, -1])),
    }
    world = job.variant(["uncertainty=none"]).config["uncertainty"] | {"name": "fitted"}
    world["sensor"] = world["sensor"] | sensor | {"noise_sd": fit.noise_sd}
    if fit.names:
        world["fitted"] = {"names": fit.names, "log_covariance": fit.covariance[:-1, :-1].tolist()}
    return {
        "plant.yaml": yaml_text(plant),
        "uncertainty.yaml": yaml_text({"uncertainty": world, "assumed": world}),
    }


def _panels(
    log: LabLog, trial: OpenLoopTrial, fit: Fit, held_out: Mask, misses: Array
) -> list[Panel]:
    dense_h, hours = np.linspace(0, log.times_h[-1], 800), log.times_h[log.reading_at]
    dense = Readings(replace(trial, times_s=3600 * dense_h), 0 * dense_h, np.arange(len(dense_h)))
    expected, reach = fit.predict(dense)
    band = f"{INTERVAL:.0%} prediction interval"

    def points(values: Array) -> list[Line]:
        used = Line(hours[~held_out], values[~held_out], "Used", BLACK, "dots")
        return [used, Line(hours[held_out], values[held_out], "Held out", RED, "dots")]

    curves: list[Mark] = [
        Band(dense_h, expected - reach, expected + reach, band),
        Line(dense_h, dense.expected(0 * fit.unknowns[None])[0], "Nominal", GREY),
        Line(dense_h, expected, "Fitted", BLUE),
    ]
    applied = Line(log.times_h, np.append(log.amplitudes[:-1], log.amplitudes[-2]), style="steps")
    return [
        Panel(
            "Readings, and the fit to the first part", T4_LABEL, [*curves, *points(log.readings)]
        ),
        Panel(
            "Residuals",
            "Reading − fit (a.u.)",
            [Band(dense_h, -reach, reach, band), *points(misses)],
        ),
        Panel("Applied amplitude", AMPLITUDE_LABEL, [applied]),
    ]
