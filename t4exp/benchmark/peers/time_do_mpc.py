"""Times do-mpc, told the true state. Its argument is a problem as JSON.

It gives the best score of three horizons, and the time of the quickest within 5% of that score.
"""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import casadi
import do_mpc
import numpy as np

_HORIZONS = (10, 20, 40)  # windows
_MOVE_WEIGHT = 1e-4  # for a change over an input's whole range
_NEARLY = 1.05
_POINTS_PER_WINDOW = 10

Problem = dict[str, Any]


def _model(problem: Problem) -> tuple[Any, list[float]]:
    """From one of the benchmark's own files, whose lines are rates and plain values."""
    text = Path(problem["file"]).read_text().replace("^", "**")
    rates = dict(re.findall(r"(\w+)' = (.*)", text))
    values = {name: float(value) for name, value in re.findall(r"(\w+) = (.*)", text)}
    model = do_mpc.model.Model("continuous")
    symbols = {name: model.set_variable("_x", name) for name in rates}
    symbols |= {name: model.set_variable("_u", name) for name in problem["ranges"]}
    known = {"exp": casadi.exp, "sqrt": casadi.sqrt} | values | symbols
    for name, rate in rates.items():
        model.set_rhs(name, eval(rate, {"__builtins__": {}}, known))
    model.setup()
    return model, [values[name] for name in rates]


def _controller(problem: Problem, model: Any, start: list[float], horizon: int) -> Any:
    controller = do_mpc.controller.MPC(model)
    controller.settings.n_horizon = horizon
    controller.settings.t_step = problem["window_min"] / 60
    controller.settings.supress_ipopt_output()
    error = sum((model.x[name] / level - 1) ** 2 for name, level in problem["targets"].items())
    controller.set_objective(mterm=error, lterm=error)
    ranges = problem["ranges"]
    controller.set_rterm(**{name: _MOVE_WEIGHT / np.ptp(ranges[name]) ** 2 for name in ranges})
    for name, (lowest, highest) in ranges.items():
        controller.bounds["lower", "_u", name] = lowest
        controller.bounds["upper", "_u", name] = highest
        controller.scaling["_u", name] = highest - lowest
    for name, ceiling in problem["ceilings"].items():
        controller.bounds["upper", "_x", name] = ceiling
    controller.setup()
    controller.x0 = np.array(start)
    controller.u0 = np.mean(list(ranges.values()), axis=1)
    controller.set_initial_guess()
    return controller


def _run(problem: Problem, horizon: int) -> tuple[float, float]:
    """The seconds of one decision, and the score. Only the decisions are timed."""
    model, start = _model(problem)
    controller = _controller(problem, model, start, horizon)
    window_h = problem["window_min"] / 60
    windows = round(problem["horizon_h"] / window_h)
    times_h = np.linspace(0, window_h, _POINTS_PER_WINDOW + 1)
    equations = {"x": model.x.cat, "p": model.u.cat, "ode": model._rhs.cat}
    truth = casadi.integrator("truth", "cvodes", equations, 0, times_h, {"reltol": 1e-9})
    aimed = [model.x.keys().index(name) for name in problem["targets"]]
    targets = np.array(list(problem["targets"].values()))[:, None]

    state = np.array(start)
    seconds = 0.0
    score = 0.0
    for _ in range(windows):
        began = time.perf_counter()
        amplitudes = controller.make_step(state[:, None])
        seconds += time.perf_counter() - began
        course = np.array(truth(x0=state, p=amplitudes)["xf"])
        state = course[:, -1]
        score += np.trapezoid(np.abs(course[aimed] / targets - 1), times_h).sum()
    return seconds / windows, score


def main(problem: Problem) -> None:
    """Print the score and the seconds of one decision."""
    runs = [_run(problem, horizon) for horizon in _HORIZONS]
    best = min(score for _, score in runs)
    decision_s = min(seconds for seconds, score in runs if score <= _NEARLY * best)
    print(json.dumps({"decision_s": decision_s, "score": best, "runs": runs}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
