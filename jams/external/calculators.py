"""ASE's calculators that work through files. Two workers must never share those."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jams.external.files import Files, Times, read_files, write_files

# ASE's own, by module: those that use no file, and those whose files are all in their `directory`.
_IN_MEMORY = """abc acn calculator combine_mm counterions eam emt fd ff h2morse harmonic idealgas lj
    mixing morse qmmm singlepoint test tersoff tip3p tip4p""".split()  # noqa: SIM905
_IN_THEIR_DIRECTORY = {"FileIOCalculator", "GenericFileIOCalculator", "Vasp"}


def check_calculator(calculator: Any, *, is_made_anew: bool) -> None:
    """Refuse a calculator whose files could be shared.

    One that each worker makes may have its own folder.
    """
    for part in _parts(calculator):
        if _uses_its_directory(part):
            _content_of(part)
        elif not is_made_anew and not all(map(_is_in_memory, type(part).__mro__)):
            raise ValueError(
                f"dynamics has a calculator, {type(part).__name__}, whose files or connection the "
                "workers would share. Pass a function that makes the dynamics, and let it give the "
                "calculator a new directory from tempfile.mkdtemp()."
            )


def give_own_folders(calculator: Any) -> None:
    """Give each calculator a copy of its folder, which may hold input files."""
    for part in filter(_uses_its_directory, _parts(calculator)):
        folder = Path(tempfile.mkdtemp(prefix="jams-calculator-"))
        weakref.finalize(part, shutil.rmtree, folder, ignore_errors=True)
        write_files(*_content_of(part), folder)
        part.directory = folder if isinstance(part.directory, Path) else str(folder)


def _content_of(calculator: Any) -> tuple[Files, Times]:
    try:
        return read_files(folder) if (folder := Path(calculator.directory)).is_dir() else ({}, {})
    except ValueError as error:
        raise ValueError(
            f"Each worker needs a copy of the calculator's directory, but {error} Give "
            f"{type(calculator).__name__} a directory of its own."
        ) from None


def _uses_its_directory(calculator: Any) -> bool:
    """Any calculator has one, so another kind counts only if the user has set it."""
    by_kind = _IN_THEIR_DIRECTORY & {kind.__name__ for kind in type(calculator).__mro__}
    return bool(by_kind) or str(getattr(calculator, "directory", ".")) != "."


def _is_in_memory(kind: type) -> bool:
    """Calculators of other packages, such as learned potentials, are assumed to use no files."""
    package, _, module = kind.__module__.partition(".calculators.")
    return package != "ase" or module.partition(".")[0] in _IN_MEMORY


def _parts(calculator: Any) -> Iterator[Any]:
    """The calculator and those that it contains, as a sum of several does."""
    from ase.calculators.calculator import BaseCalculator

    waiting, seen = [calculator], set()
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, list | tuple):
            waiting += value
        elif (
            isinstance(value, BaseCalculator) or type(value).__module__ == "ase.calculators.mixing"
        ):
            waiting += vars(value).values()
            yield from [value] * isinstance(value, BaseCalculator)
