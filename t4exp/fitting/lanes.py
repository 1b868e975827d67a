"""Runs many searches side by side, so that the points that they ask for share the solver's lanes.

SciPy's optimiser asks for one point at a time, and waits for the answer. So each search gets a
thread. When all of them wait, their points are solved as one batch. A lane's result does not depend
on the others, and so neither does a search's.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from t4exp.fitting.problem import GaussNewton, Problem, Sensitivities
from t4exp.progress import Stage, stage
from t4exp.settings import Array

Found = TypeVar("Found")
Ask = Callable[[Array], GaussNewton]
_Request = tuple[Array, Future[Sensitivities]]  # a point, and the place for its answer

_MOST_AT_ONCE = 32
_MOST_SENSITIVITIES = 4_000_000  # it bounds the memory


def side_by_side(
    problem: Problem, searches: Sequence[Callable[[Ask], Found]], name: str = "search"
) -> list[Found]:
    """Return each search's result. It can ask for the Gauss-Newton model at any point."""
    with stage(name, len(searches)) as ended, stage("step") as steps:
        return _run(problem, searches, ended, steps)


def _run(
    problem: Problem, searches: Sequence[Callable[[Ask], Found]], ended: Stage, steps: Stage
) -> list[Found]:
    requests: SimpleQueue[_Request | None] = SimpleQueue()  # None says that a thread has ended.
    results: list[Future[Found]] = [Future() for _ in searches]
    waiting = deque(zip(searches, results, strict=True))

    def ask(point: Array) -> GaussNewton:
        answer: Future[Sensitivities] = Future()
        requests.put((point, answer))
        return problem.gauss_newton(point, answer.result())

    def work() -> None:
        with suppress(IndexError):  # No search is left.
            while True:
                search, result = waiting.popleft()
                try:
                    result.set_result(search(ask))
                except BaseException as error:
                    result.set_exception(error)
                ended.update()
        requests.put(None)

    numbers_each = len(problem.readings) * (len(problem.names) + 1)
    threads = min(len(searches), _MOST_AT_ONCE, max(1, _MOST_SENSITIVITIES // numbers_each))
    for _ in range(threads):
        threading.Thread(target=work, daemon=True).start()

    first_requests = [requests.get() for _ in range(threads)]
    batch = [request for request in first_requests if request]
    while batch:
        try:
            found = problem.sensitivities(np.array([point for point, _ in batch]))
        except BaseException as error:
            waiting.clear()
            for _, answer in batch:
                answer.set_exception(error)
            raise
        steps.update(len(batch))
        answers = [answer for _, answer in batch]
        batch = []
        # One thread at a time, since several would only fight over the interpreter's lock.
        for answer, sensitivities in zip(answers, found, strict=True):
            answer.set_result(sensitivities)
            request = requests.get()
            if request:
                batch.append(request)
    return [result.result() for result in results]
