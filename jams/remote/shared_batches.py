"""A function of a batch, with each batch shared among an executor's workers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jams.remote.dispatcher import Dispatcher, StepError
from jams.remote.executors import Workers
from jams.remote.server import Session


class Scattered:
    """It takes an array of rows, or a dict of them. Calls must come one at a time."""

    def __init__(self, function: Callable[[Any], Any], workers: Workers) -> None:
        self._function, self._workers = function, workers
        self._dispatcher = self._new_dispatcher()

    def __reduce__(self) -> tuple[Any, ...]:
        """An executor cannot be copied, so a copy calls the function by itself."""
        return _same, (self._function,)

    def __call__(self, batch: Any) -> Any:
        n = len(next(iter(batch.values())) if isinstance(batch, dict) else batch)
        parts = np.array_split(np.arange(n), min(n, self._workers.size))
        try:
            found = self._dispatcher.each([_rows(batch, part) for part in parts])
        except BaseException as error:
            self._dispatcher.cancel()
            self._dispatcher = self._new_dispatcher()
            if isinstance(error, StepError) and error.__cause__ is not None:
                error.__cause__.add_note(str(error).split("\n\n", 1)[-1])
                raise error.__cause__ from None
            raise
        return np.concatenate([np.atleast_1d(values) for values in found])

    def _new_dispatcher(self) -> Dispatcher:
        dispatcher = Dispatcher(self._workers, self._function, None)
        dispatcher.terms = dispatcher.terms._replace(has_steps=False)
        dispatcher.batch_seconds = 0.0
        dispatcher.begin(_call, _same)
        return dispatcher


def _rows(batch: Any, which: Any) -> Any:
    return {x: v[which] for x, v in batch.items()} if isinstance(batch, dict) else batch[which]


def _call(session: Session, batch: Any) -> Any:
    return np.asarray(session.model(batch))


def _same(x: Any) -> Any:
    return x
