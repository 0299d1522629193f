"""The text of one function in LLVM's language, as it is being written.

Writing works like tracing in JAX: an operation on a `Value` computes nothing, and appends an
instruction to the `current()` function.
"""

import contextlib
import itertools
import threading
from collections import ChainMap
from collections.abc import Hashable, Iterator
from typing import Any


class Unsupported(Exception):
    """There is no native code for this. The message says why, in words that a user can act on."""


class Code:
    """One function, with the declarations and the constant tables that it needs.

    Attributes:
        width: The number of lanes in a value that varies. With 1, all values are single numbers.
        active: Which lanes count, or None if all do. The others may compute anything, but must not
            keep a loop going.
        known: What has been computed on every way to the present line, so that it is written once.
        limit: Writing more lines than this is `Unsupported`.
    """

    def __init__(self) -> None:
        self.width = 1
        self.active: Any = None
        self.known: ChainMap[Hashable, Any] = ChainMap()
        self.limit: float = float("inf")
        self.lines: list[str] = []
        self.stack: list[str] = []
        self.declarations: dict[str, str] = {}
        self._numbers = itertools.count()

    def name(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    def write(self, line: str) -> None:
        self.lines.append(line)
        if len(self.lines) > self.limit:
            raise Unsupported("its step is too large to be written out")

    def result(self, instruction: str) -> str:
        """Write an instruction, and return the name of its value."""
        name = self.name("%v")
        self.write(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """Like `result`, for an instruction whose value depends only on its operands."""
        for scope in self.known.maps:
            if instruction in scope:
                return scope[instruction]
        name = self.known[instruction] = self.result(instruction)
        return name

    def allocate(self, type_: str, n: int = 1) -> str:
        """Room on the stack. LLVM keeps it in registers if no computed index reaches into it."""
        name = self.name("%s")
        self.stack.append(f"{name} = alloca [{max(n, 1)} x {type_}], align 64")
        return name

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """A context for lines that may not run, whose values later lines must not reuse."""
        with self.changed(known=self.known.new_child()):
            yield

    @contextlib.contextmanager
    def changed(self, **attributes: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in attributes}
        vars(self).update(attributes)
        try:
            yield
        finally:
            vars(self).update(before)

    def module(self, signature: str, returns: str = "void") -> str:
        head = [*self.declarations.values(), f"define {signature} nounwind {{", "entry:"]
        return "\n".join([*head, *self.stack, *self.lines, f"ret {returns}", "}", ""])


_thread = threading.local()


def current() -> Code:
    return _thread.code


@contextlib.contextmanager
def writing() -> Iterator[Code]:
    before, _thread.code = getattr(_thread, "code", None), Code()
    try:
        yield _thread.code
    finally:
        _thread.code = before
