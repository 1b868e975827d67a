"""From the group `device` to the device itself."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from hydra.utils import get_object

from t4exp.config.build import build
from t4exp.config.overrides import is_ours
from t4exp.errors import InputError, one_line
from t4exp.live.devices.base import Device, Setup, ShippedDevice
from t4exp.live.devices.simulated import Emulator, Simulated
from t4exp.live.link import Link
from t4exp.live.loop import Answer
from t4exp.settings import Settings
from t4exp.studies.base import Job

_FIRST_READING_S = 5.0  # for which it is waited at least
_FIRST_ATTEMPTS = 3


def shipped_device(job: Job) -> Settings | None:
    """Return its settings. The user's own is None, and is made only once the run has its lock."""
    node = job.settings["device"]
    if is_ours(node):
        return build(job.settings, "device", Settings)
    try:
        kind = get_object(str(node.get("_target_")))
    except Exception as error:
        raise InputError(
            f"device._target_={node.get('_target_')}: cannot be imported"
            f" ({one_line(error.__cause__ or error)}); its file goes beside the YAML file"
        ) from error
    if isinstance(kind, type) and not issubclass(kind, Device):
        raise InputError(f"device._target_={node['_target_']}: needs the methods read and apply")
    return None


def is_simulated(job: Job) -> bool:
    """Return whether its device is the simulated one."""
    return isinstance(shipped_device(job), Simulated)


@contextmanager
def linked(job: Job, setup: Setup, emulator: Emulator | None) -> Iterator[Link]:
    """Open the job's device, and give the way to it."""
    shipped = shipped_device(job)
    with ExitStack() as stack:
        if emulator:
            link = Link(lambda: emulator, timeout_s=None)
        elif isinstance(shipped, ShippedDevice):
            device = stack.enter_context(shipped.opened(setup))
            link = Link(lambda: device, setup.timeout_s)
        else:
            link = Link(lambda: build(job.settings, "device", Device), setup.timeout_s)
        stack.callback(link.close)
        yield link


def first_answer_of(link: Link, must_name_cultures: bool) -> Answer:
    """Return the reading of hour 0. That has not begun yet, so there is time to ask again."""
    timeout_s = link.timeout_s and max(link.timeout_s, _FIRST_READING_S)
    answer, error = link.read(timeout_s)
    attempts = 1
    while answer is None and must_name_cultures and attempts < _FIRST_ATTEMPTS:
        time.sleep(min(timeout_s or 0.0, 1.0))
        answer, error = link.read(timeout_s)
        attempts += 1
    return answer, error
