"""Times do-mpc on the tutorial's circuit, told the true state. Argument: the number of rounds."""

import json
import sys
import time
from typing import Any

import do_mpc
import numpy as np
from scipy.integrate import solve_ivp

_TARGET = 20.0
_WINDOW_H = 0.5
_WINDOWS = 48


def _rates(mrna: Any, unfolded: Any, protein: Any, light: Any) -> list[Any]:
    production = 0.2 + 8 * light**2 / (0.4**2 + light**2)
    return [production - 2 * mrna, 5 * mrna - 1.5 * unfolded, 1.5 * unfolded - 0.5 * protein]


def _controller() -> Any:
    model = do_mpc.model.Model("continuous")
    names = ("mrna", "unfolded", "protein")
    states = [model.set_variable("_x", name) for name in names]
    light = model.set_variable("_u", "light")
    for name, rate in zip(names, _rates(states[0], states[1], states[2], light), strict=True):
        model.set_rhs(name, rate)
    model.setup()

    controller = do_mpc.controller.MPC(model)
    controller.settings.n_horizon = 12
    controller.settings.t_step = _WINDOW_H
    controller.settings.supress_ipopt_output()
    error = (model.x["protein"] - _TARGET) ** 2
    controller.set_objective(mterm=error, lterm=error)
    controller.set_rterm(light=1e-2)
    controller.bounds["lower", "_u", "light"] = 0.0
    controller.bounds["upper", "_u", "light"] = 1.0
    controller.setup()
    controller.x0 = np.zeros(3)
    controller.u0 = np.array([0.5])
    controller.set_initial_guess()
    return controller


def _run() -> tuple[float, float]:
    """The seconds of one decision, and the true IAE. Only the decisions are timed."""
    controller = _controller()
    state = np.zeros(3)
    times_h = np.linspace(0, _WINDOW_H, 31)
    seconds = 0.0
    iae = 0.0
    for _ in range(_WINDOWS):
        began = time.perf_counter()
        light = controller.make_step(state[:, None])[0, 0]
        seconds += time.perf_counter() - began
        course = solve_ivp(
            lambda _, x, u: _rates(x[0], x[1], x[2], u),
            (0, _WINDOW_H),
            state,
            t_eval=times_h,
            args=(light,),
            rtol=1e-8,
        )
        state = course.y[:, -1]
        iae += np.trapezoid(np.abs(course.y[2] - _TARGET), times_h)
    return seconds / _WINDOWS, iae


if __name__ == "__main__":
    decision_s, true_iae = min(_run() for _ in range(int(sys.argv[1])))
    print(json.dumps({"decision_s": decision_s, "true_iae": true_iae}))
