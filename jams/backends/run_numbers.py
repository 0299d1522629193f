"""Hands out run numbers, for a coordinator that has one thread."""

import itertools
from collections.abc import Iterable, Iterator


class Numbers:
    """The numbers in `ranges`, lowest first.

    The `skipped` ones are left out, and count as started.
    """

    def __init__(self, ranges: Iterator[range], skipped: Iterable[int]) -> None:
        skipped = set(map(int, skipped))
        self._highest = max(skipped, default=-1)
        self._closed = False
        self._rest = (n for n in itertools.chain.from_iterable(ranges) if n not in skipped)

    @property
    def n_started(self) -> int:
        return self._highest + 1

    def take(self, most: int) -> list[int]:
        allowed = itertools.takewhile(lambda n: n < self._highest or not self._closed, self._rest)
        taken = list(itertools.islice(allowed, max(most, 0)))
        self._highest = max([self._highest, *taken[-1:]])
        return taken

    def close(self) -> None:
        """From now on, only gaps below the highest run that has started are filled."""
        self._closed = True
