"""Hands the command to Hydra, and each job that Hydra composes to single.py or sweep.py."""

import logging
import os
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import chdir, contextmanager
from contextvars import ContextVar
from typing import cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from t4exp.app import single, sweep
from t4exp.app.invocation import Invocation
from t4exp.app.sweep_plan import composing_once
from t4exp.config.arguments import hydra_arguments, shown_settings
from t4exp.config.compose import HYDRA_VERSION, hydra_errors
from t4exp.config.files import CONF_DIR
from t4exp.config.overrides import bare_key_of, key_of, value_of
from t4exp.errors import T4expError
from t4exp.inputs import noting_inputs
from t4exp.output.files import hide_passwords
from t4exp.output.folder import write_error

_SECRET_URI = "T4EXP_TRACKING_URI"
_INVOCATION: ContextVar[Invocation] = ContextVar("invocation")


def launch(arguments: list[str]) -> int:
    """Run what the command line asks for, and return the exit status."""
    program = ["python", sys.argv[0]] if sys.argv[0].endswith("run.py") else ["t4exp"]
    invocation = Invocation(program, [hide_passwords(argument) for argument in arguments])
    _INVOCATION.set(invocation)
    _silence_chatter()
    sys.modules["t4exp.launch"] = sys.modules[__name__]  # for copies of release 0.1's config.yaml
    try:
        _run_hydra(invocation, arguments)
    except (T4expError, SystemExit):
        raise
    except BaseException as error:  # Ctrl-C, or a worker that died.
        invocation.end_open_runs("KILLED")
        sweep.report(invocation, is_whole=False)
        if isinstance(error, BrokenExecutor):
            raise T4expError("a worker process died, and joblib has ended the others") from error
        raise
    return sweep.report(invocation, is_whole=True) or invocation.exit_status


class Preflight(Callback):
    """What Hydra calls before the first job. conf/config.yaml names it."""

    def on_run_start(self, config: DictConfig, **_: object) -> None:
        """Check a single run."""
        with _past_hydra(Exception):
            single.prepare(_INVOCATION.get(), config)

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        """Check and plan a sweep."""
        with _past_hydra(Exception):
            sweep.prepare(_INVOCATION.get(), config)


def _run_hydra(invocation: Invocation, arguments: list[str]) -> None:
    with hydra_errors(arguments), composing_once(), noting_inputs(invocation.inputs):
        sys.argv[1:] = hydra_arguments([_kept_from_hydra(argument) for argument in arguments])
        settings_text = shown_settings(sys.argv[1:])
        if settings_text:
            print(hide_passwords(settings_text.rstrip()))
            return
        try:
            hydra.main(str(CONF_DIR), "config", HYDRA_VERSION)(_task)()
        except _Refused as refused:
            raise refused.__cause__ or refused from None
        except OSError as error:  # Hydra writes files of its own, and a full disk names none.
            folder = invocation.sweep_folder or invocation.run_folder
            if error.filename or not folder:
                raise
            raise write_error(folder, error) from error
        finally:
            invocation.patches.close()
            invocation.helper.finish()


def _task(composed: DictConfig) -> None:
    """What Hydra calls for each job."""
    _silence_chatter()
    settings = cast(DictConfig, HydraConfig.get())
    invocation = _INVOCATION.get(Invocation())  # Another launcher's workers have none.
    # Under hydra.job.chdir too, paths count from where the command was typed.
    with chdir(settings.runtime.cwd), _past_hydra(T4expError, OSError):
        if settings.mode == RunMode.MULTIRUN:
            sweep.run_job(invocation, composed, settings)
        else:
            single.run(invocation, composed, settings)


def _silence_chatter() -> None:
    """Hydra shows what libraries log, and fontTools lists each glyph that it embeds in a PDF."""
    for library in ("matplotlib", "fontTools"):
        logging.getLogger(library).setLevel(logging.WARNING)


def _kept_from_hydra(argument: str) -> str:
    """Hydra prints its overrides and saves them, so a password goes by the environment."""
    uri = value_of(argument)
    if bare_key_of(argument) != "tracking.uri" or hide_passwords(uri) == uri:
        return argument
    os.environ[_SECRET_URI] = uri.strip("'\"").replace(r"\=", "=")
    return key_of(argument) + "=${oc.env:" + _SECRET_URI + "}"


class _Refused(BaseException):
    """Carries an error past Hydra, which would turn it into a warning or add lines of its own."""


@contextmanager
def _past_hydra(*kinds: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        raise _Refused from error
