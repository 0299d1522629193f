"""An estimate's folder; docs/store.md has the format. Without a folder, notes stay in memory."""

import json
import os
from pathlib import Path
from typing import Any

from jams.estimating.methods import folder_of
from jams.store.folder import MANIFEST, PathLike, Store, publish
from jams.store.headers import check_header

FORMAT, VERSION, JOURNAL = "jams-estimate", 1, "estimate.json"
_POLICY = 2  # The version of the policy that chose the folder's runs. Version 1 was not recorded.


class Journal:
    def __init__(self, out: PathLike | None) -> None:
        if out is not None and not isinstance(out, str | os.PathLike):
            raise TypeError(f"out must be the path of a folder; got {out!r}.")
        self.out = None if out is None else Path(out)
        self._notes: dict[str, Any] = {}

    def open(self, question: dict[str, Any]) -> None:
        """Make the folder, or check that it is for this question."""
        if self.out is None:
            return
        if (self.out / JOURNAL).exists():
            self._notes = _read(self.out / JOURNAL)
            if self._notes["question"] != question:
                raise ValueError(
                    f"{self.out} answers another question, {self._notes['question']}. "
                    "Repeat the original call, or pass another folder as out."
                )
        elif self.out.exists() and (self.out.is_file() or any(self.out.glob("[!.]*"))):
            raise ValueError(f"{self.out} is in use for something else. Pass a new folder as out.")
        else:
            self.out.mkdir(parents=True, exist_ok=True)
            self._notes = {"format": FORMAT, "version": VERSION, "policy": _POLICY}
            self.note("question", question)

    def path(self, stage: str) -> Path | None:
        return None if self.out is None else self.out / folder_of(stage)

    def stored_max_iterations(self, stage: str) -> int | None:
        """The limit that a stage used.

        It is derived from pilots, which a call with another target may have extended.
        """
        if (folder := self.path(stage)) is None or not (folder / MANIFEST).exists():
            return None
        return Store(folder).manifest["settings"]["max_iterations"]

    def noted(self, name: str) -> Any:
        """What an earlier call stored under this name, or None if none got that far."""
        return self._notes.get(name)

    def note(self, name: str, value: Any) -> None:
        self._notes[name] = value
        if self.out is not None:
            publish(self.out / JOURNAL, json.dumps(self._notes, indent=1).encode(), replace=True)

    def noted_numbers(self, name: str) -> list[float] | None:
        return None if (found := self.noted(name)) is None else [*map(float, found)]

    def note_numbers(self, name: str, *numbers: float) -> list[float]:
        """Store numbers as text, since JSON has no infinity."""
        self.note(name, [repr(float(x)) for x in numbers])
        return [*map(float, numbers)]

    @property
    def has_earlier_rules(self) -> bool:
        return self.out is not None and self.noted("policy") != _POLICY

    def final_runs_of_earlier_rules(self) -> list[Path]:
        """The current policy might not choose their method again, and would leave them unused."""
        if self.out is None or not self.has_earlier_rules:
            return []
        return sorted(x.parent for x in self.out.glob(f"final-runs-*/{MANIFEST}"))


def _read(path: Path) -> dict[str, Any]:
    damaged = f"{path} cannot be read. Restore it, or pass another folder as out."
    try:
        journal = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(damaged) from error
    check_header(journal, FORMAT, VERSION, path, damaged)
    if "question" not in journal:
        raise ValueError(damaged)
    return journal
