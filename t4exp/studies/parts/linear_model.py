"""A plant's linear model as files, text and a figure, with the channels as the user lists them."""

import json
from typing import Any

import numpy as np

from t4exp.analysis.linearisation import Linearisation
from t4exp.analysis.margins import frequency_response
from t4exp.output.outcome import Block, Figure, Line, Outcome, Panel, Table, cell_text, colour
from t4exp.plants.equations.plant import EquationPlant
from t4exp.settings import Columns, Pair
from t4exp.studies.parts.labels import Labels
from t4exp.studies.parts.linear_figures import FREQUENCIES, SLOWEST_CYCLE, phase_deg, plant_figure
from t4exp.studies.parts.panels import columns_for, outputs_of
from t4exp.wording import counted
from t4exp.world.linear import amplitude_sizes

_SHOWN_STEP = 0.1  # of the amplitude
_SHOWN_IMPULSES = 5


def matrices_of(linearisation: Linearisation) -> dict[str, Any]:
    """Return what linear_model.json holds. One input or output has a number in place of a list."""
    plant = linearisation.experiment.plant
    inputs = plant.listed_inputs
    outputs = plant.listed_outputs
    model = linearisation.state_space
    content = {
        "A": model.a.tolist(),
        "B": model.b[:, inputs].tolist(),
        "C": model.c[outputs].tolist(),
        "D": np.zeros(model.d_mean.shape).tolist(),
        "dt_h": linearisation.experiment.window_h,
        "states": model.names,
        "state": model.levels.tolist(),
        "amplitude": linearisation.point.amplitude[0, inputs].squeeze().tolist(),
        "reading": linearisation.readings[outputs].squeeze().tolist(),
    }
    if not plant.is_one_loop:
        content["inputs"] = [plant.inputs[index] for index in inputs]
        content["outputs"] = [plant.outputs[index] for index in outputs]
    return content


def plant_outcome(linearisation: Linearisation) -> Outcome:
    """Return the model and its responses. Each pair of several channels has its own columns."""
    experiment = linearisation.experiment
    plant = experiment.plant
    model = linearisation.state_space
    angles = np.geomspace(2 * np.pi / (SLOWEST_CYCLE * linearisation.samples), np.pi, FREQUENCIES)
    responses: Columns = {"time_h": experiment.window_h * np.arange(linearisation.samples)}
    bode: Columns = {"frequency_per_h": angles / (2 * np.pi * experiment.window_h)}
    metrics = {}
    for index in plant.listed_inputs:
        prefix = f"{plant.inputs[index]}." if len(plant.inputs) > 1 else ""
        metrics[f"{prefix}equilibrium_amplitude"] = float(linearisation.point.amplitude[0, index])
    for pair in [Pair(own, out) for own in plant.listed_inputs for out in plant.listed_outputs]:
        way = f"_{plant.inputs[pair.input]}_to_{plant.outputs[pair.output]}"
        way = "" if plant.is_one_loop else way
        own = model.of_pair(pair)
        impulse = own.impulse_response(linearisation.samples)
        response = frequency_response(own.a, own.b, own.c, angles)
        responses |= {f"step{way}": np.cumsum(impulse), f"impulse{way}": impulse}
        bode |= {f"gain{way}": np.abs(response), f"phase_deg{way}": phase_deg(response)}
        metrics[f"gain{way}"] = own.gain

    title = f"Linear model at target {experiment.schedule}"
    if linearisation.member is not None:
        title += f", member {linearisation.member}"
    figure = _figure(title, linearisation, responses, bode)
    return Outcome(
        title,
        metrics | {"plant_spectral_radius": model.spectral_radius, "states": len(model.a)},
        blocks=_text(linearisation),
        figures={"linear.png": figure},
        files={
            "linear_model.json": _json_text(matrices_of(linearisation)),
            "responses.csv": responses,
            "frequency_response.csv": bode,
        },
        opening_figure="linear.png",
        thumbnail=figure.panels[0],
    )


def _figure(title: str, linearisation: Linearisation, responses: Columns, bode: Columns) -> Figure:
    experiment = linearisation.experiment
    plant = experiment.plant
    if plant.is_one_loop:
        steps = linearisation.true_steps(_SHOWN_STEP)
        true_steps = {share: readings[:, 0] for share, readings in steps.items()}
        return plant_figure(title, Labels.of(experiment), responses, true_steps, bode)

    sizes = _SHOWN_STEP * amplitude_sizes(experiment.actuator, linearisation.point.amplitude[0])
    effects = sizes * linearisation.state_space.step_responses(linearisation.samples)
    panels = []
    for own in outputs_of(experiment):
        lines = []
        for place, index in enumerate(plant.listed_inputs):
            label = f"{plant.inputs[index]} up by {sizes[index]:.3g}"
            effect = effects[:, own.pair.output, index]
            lines.append(Line(responses["time_h"], effect, label, colour(place)))
        y_label = f"Change of {Labels.of(own).output}"
        panels.append(Panel(f"Step responses of {own.plant.label}", y_label, lines))
    return Figure(title, panels, columns_for(panels))


def _json_text(content: dict[str, Any]) -> str:
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _text(linearisation: Linearisation) -> list[Block]:
    experiment = linearisation.experiment
    plant = experiment.plant
    model = linearisation.state_space
    radius = model.spectral_radius
    if radius > 1:
        kind = f"It is unstable, with a pole of the size {radius:.4g}, so a step never settles"
    elif radius == 1:
        kind = "It integrates or swings undamped, and so has no steady gain"
    elif plant.is_one_loop:
        gain = cell_text(model.one_loop.gain)
        kind = f"It is stable, and its gain is {gain} {plant.unit} for each unit of amplitude"
    else:
        kind = "It is stable"
    amplitude = linearisation.text_of(linearisation.point.amplitude[0], digits=5)
    text = (
        f"The readings rest at the target under an amplitude of {amplitude}."
        f" The model there has {counted(len(model.a), 'state')}, and steps of"
        f" {experiment.window_h:.4g} h. {kind}."
    )
    blocks: list[Block] = [text]
    if plant.is_one_loop:
        impulses = ", ".join(map(cell_text, model.one_loop.impulse_response(_SHOWN_IMPULSES)))
        blocks = [f"{text} Its impulse response begins {impulses}."]
    elif radius < 1:
        header = ["", *(plant.inputs[index] for index in plant.listed_inputs)]
        gains = model.gains[:, plant.listed_inputs]
        rows = [(plant.outputs[index], *gains[index]) for index in plant.listed_outputs]
        blocks.append(Table("Steady gains, for each unit of amplitude", header, rows))
    if isinstance(plant, EquationPlant) and plant.system.events:
        blocks.append(
            "The plant has events. The model holds only while none fires that does not at rest."
        )
    return blocks
