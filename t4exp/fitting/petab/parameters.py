"""From PEtab's table of parameters to a fit's own."""

import math
from collections.abc import Callable

import numpy as np

from t4exp.fitting.parameters import Parameter, Prior
from t4exp.fitting.petab.tables import Entry
from t4exp.wording import counted

_LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}
_ESTIMATE = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}

# By PEtab's name: how many parameters it has, and from them SciPy's name and arguments.
_DISTRIBUTIONS: dict[str, tuple[int, Callable[..., Prior]]] = {
    "uniform": (2, lambda low, high: Prior("uniform", (low, high - low))),
    "normal": (2, lambda mean, sd: Prior("norm", (mean, sd))),
    "laplace": (2, lambda centre, scale: Prior("laplace", (centre, scale))),
    "log-normal": (2, lambda mean, sd: Prior("lognorm", (sd, 0, np.exp(mean)))),
    "log-laplace": (2, lambda mid, scale: Prior("loglaplace", (1 / scale, 0, np.exp(mid)))),
    "log-uniform": (2, lambda low, high: Prior("loguniform", (low, high))),
    "cauchy": (2, lambda centre, scale: Prior("cauchy", (centre, scale))),
    "chisquare": (1, lambda freedom: Prior("chi2", (freedom,))),
    "exponential": (1, lambda scale: Prior("expon", (0, scale))),
    "gamma": (2, lambda shape, scale: Prior("gamma", (shape, 0, scale))),
    "rayleigh": (1, lambda scale: Prior("rayleigh", (0, scale))),
}
_OF_VERSION_1 = {"logNormal": "log-normal", "logLaplace": "log-laplace"}
_ON_SCALE = {f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")}


def parameter_of(entry: Entry, version: int) -> Parameter:
    """Return one row. Version 2 has no scales; there, one that must be positive gets a log."""
    name = entry.identifier("parameterId")
    if entry.text("estimate").casefold() not in _ESTIMATE:
        raise entry.error("estimate", "must be 1 or 0, or true or false")
    is_fitted = _ESTIMATE[entry.text("estimate").casefold()]
    start = entry.number("nominalValue", math.nan if is_fitted else None)
    lower = entry.number("lowerBound", None if is_fitted else -math.inf)
    upper = entry.number("upperBound", None if is_fitted else math.inf)
    if lower > upper:
        raise entry.error("lowerBound", f"is above upperBound, {upper:g}")
    if math.isinf(start):
        raise entry.error("nominalValue", "must be finite")

    if version == 1:
        scale = entry.choice("parameterScale", ("lin", *_LOG_OF_BASE))
        prior = _prior(entry, "objectivePriorType", "objectivePriorParameters", scale)
        drawn = _prior(entry, "initializationPriorType", "initializationPriorParameters", scale)
    else:
        scale = "log" if lower > 0 else "lin"
        prior = _prior(entry, "priorDistribution", "priorParameters", scale)
        drawn = prior
    if is_fitted and scale != "lin" and lower < 0:
        raise entry.error("lowerBound", f"must not be negative on the scale {scale}")
    if prior and is_fitted:
        lower, upper = _within_support(prior, lower, upper)
        if lower > upper:
            raise entry.error("lowerBound", "to upperBound leaves no value that its prior allows")
    if lower == upper and is_fitted:
        return Parameter(name, lower, lower, upper)
    is_logarithmic = scale != "lin"
    size = _typical_size(start, upper - lower)
    return Parameter(name, start, lower, upper, is_fitted, is_logarithmic, size, prior, drawn)


def _typical_size(start: float, width: float) -> float:
    """The start's size, or 1 if that is more; but at most a tenth of the bounds' width."""
    size = max(abs(np.nan_to_num(start)), 1.0)
    return min(size, width / 10) or 1.0


def _prior(entry: Entry, kind_column: str, numbers_column: str, scale: str) -> Prior | None:
    from scipy import stats

    allowed = ["", *_DISTRIBUTIONS, *_OF_VERSION_1, *_ON_SCALE]
    kind = entry.choice(kind_column, allowed, default="")
    texts = entry.items(numbers_column)
    if not texts and (not kind or "uniform" in kind.casefold()):
        return None
    kind = kind or "parameterScaleUniform"
    count, prior_of = _DISTRIBUTIONS[_ON_SCALE.get(kind) or _OF_VERSION_1.get(kind, kind)]
    is_of_logarithm = kind in _ON_SCALE and scale != "lin"
    factor = _LOG_OF_BASE[scale] if is_of_logarithm else 1.0
    try:
        prior = prior_of(*(factor * float(text) for text in texts))
    except (ValueError, TypeError, ZeroDivisionError):
        raise entry.error(numbers_column, f"must be {counted(count, 'valid number')}") from None
    if np.isnan(getattr(stats, prior.distribution).support(*prior.arguments)).any():
        raise entry.error(numbers_column, f"describes no {kind} distribution")
    return prior._replace(is_of_logarithm=is_of_logarithm)


def _within_support(prior: Prior, lower: float, upper: float) -> tuple[float, float]:
    from scipy import stats

    support = getattr(stats, prior.distribution).support(*prior.arguments)
    least, most = np.exp(support) if prior.is_of_logarithm else support
    return max(lower, float(least)), min(upper, float(most))
