"""What a run must say of its supervisor."""

from collections.abc import Sequence

import numpy as np

from t4exp.control.safety.findings import State
from t4exp.settings import Array
from t4exp.simulation.population import Population
from t4exp.wording import first_few_and_count

_MOST_NAMED = 12
_DEEDS = {
    State.DEPARTS: "the readings departed from the model, and were followed with care",
    State.SILENT: "no readings came, and the model steered alone",
    State.FAILED: "the readings were not trusted, and the model steered alone",
    State.BLIND: "no reading had been trusted for too long, and the safe amplitude was given",
}


def supervision_caution(times_h: Array, of_sensors: Array, names: Sequence[str] = ()) -> str:
    """Return the sentence that must come first if a sensor was flagged. It tells of the worst.

    `of_sensors` holds the states, with the shape (cultures, outputs, samples).
    """
    states = of_sensors.max(axis=1)
    flagged = np.flatnonzero(states.max(axis=1) >= State.DEPARTS)
    if not len(flagged):
        return ""
    worst = int(states.max(axis=1).argmax())
    own = states[worst]
    firsts = sorted((int((own == state).argmax()), state) for state in _DEEDS if state in own)
    deeds = [f"from hour {times_h[at]:.4g} {_DEEDS[state]}" for at, state in firsts]
    if own[-1] == State.TRUSTED:
        deeds.append("in the end the readings were trusted again")
    which = f" for {names[worst]}" if names else ""
    others = first_few_and_count(
        [names[row] for row in flagged.tolist() if row != worst], _MOST_NAMED
    )
    also = f" It did so for {others} too." if others else ""
    return f"The supervisor stepped in{which}: {'; '.join(deeds)}.{also}"


def run_caution(population: Population) -> str:
    """Return the same for a simulated run, or how many of a population's members were flagged."""
    is_flagged = population.metrics.get("sensor_flagged", np.zeros(1))
    if not is_flagged.any():
        return ""
    if len(is_flagged) > 1:
        return (
            f"The supervisor flagged {is_flagged.sum():,} of {len(is_flagged):,} members' sensors."
        )
    traces = population.kept
    return supervision_caution(traces.sample_times_h, traces.samples["sensor_state"])


def overruling_note(population: Population) -> str:
    """Return a sentence on how long the supervisor changed the amplitudes, or else ""."""
    hours = population.metrics.get("time_overruled_h", np.zeros(1))
    if not hours.any():
        return ""
    on_average = ", on average" if len(hours) > 1 else ""
    return (
        f"The supervisor changed the controller's amplitude for {hours.mean():.3g} h{on_average}."
    )
