"""The user's observables of a transition time. They are means over its reactive paths."""

from collections.abc import Mapping
from typing import Any

from jax.tree_util import Partial

from jams.observables import Observable
from jams.problem import Problem
from jams.questions.forms import forms_for
from jams.remote import plain

# The prefix of their names in a study, which also has an observable for the time.
PREFIX = "along."


def as_observables(observables: Any) -> dict[str, Observable]:
    if observables is None:
        return {}
    if not isinstance(observables, Mapping) or not all(
        isinstance(name, str) and isinstance(x, Observable) for name, x in observables.items()
    ):
        raise TypeError(
            'observables must be a dict of names and jams.Observable, such as {"steps": '
            f"jams.observables.duration()}}; got {observables!r}."
        )
    return dict(observables)


def from_last_exit(observable: Observable, problem: Problem) -> Observable:
    """The observable, restarted whenever a path leaves this problem's A.

    It is for runs with a narrower A.
    """
    update = forms_for(problem).update_anew
    return Observable(
        Partial(plain.start_anew, observable.init, problem.in_a),
        Partial(update, observable.init, observable.update, problem.in_a),
        Partial(plain.value_anew, observable.value),
    )
