"""The t4exp command: signals, exit status and one-line errors."""

import atexit
import gc
import os
import signal
import sys
import threading
from types import FrameType
from typing import NoReturn

from t4exp.errors import SIGNAL_STATUS, T4expError, one_line
from t4exp.output.terminal import outlast_the_terminal


def main() -> None:
    """Run the command in sys.argv, and exit with its status."""
    show_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    _prepare_process()
    try:
        sys.exit(_dispatch(sys.argv[1:]))
    except (T4expError, OSError) as error:
        if show_traceback:
            raise
        sys.exit(f"Error: {one_line(error)}")
    except KeyboardInterrupt as interruption:
        print("\nInterrupted.", file=sys.stderr)
        _exit_on_signal(interruption.args[0] if interruption.args else signal.SIGINT)


def _prepare_process() -> None:
    # The threads of a job work on members; those of BLAS would only compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Start-up makes a million objects that last, and the collector would search them over and over.
    gc.set_threshold(200_000, 20, 100)
    atexit.register(gc.freeze)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then passes errors on instead of printing them.
    signal.signal(signal.SIGTERM, _interrupt)
    outlast_the_terminal()


def _exit_on_signal(number: int) -> NoReturn:
    status = SIGNAL_STATUS + number
    if any(thread.name.startswith("ThreadPoolExecutor") for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(status)  # A normal exit would wait for the chunks under way.
    sys.exit(status)


def _dispatch(arguments: list[str]) -> int:
    if arguments[:1] == ["ui"]:
        from t4exp.app.ui import serve

        serve(arguments[1:])
        return 0
    from t4exp.app.launch import launch

    if hasattr(signal, "SIGHUP"):  # A job outlasts its terminal, but a server should not.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    return launch(arguments)


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt(number)
