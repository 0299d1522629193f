"""What each command does. Each returns its exit status."""

import argparse
import functools
import itertools
import math
import warnings
from typing import Any

import jax
import numpy as np

import jams
from jams.analysis.tables import as_text, printable
from jams.cli import benchmark, output
from jams.cli.parser import UsageError
from jams.cli.problems import features_of_model, load_problem, projection_of
from jams.learning.driver import CUT_SHORT
from jams.learning.files import check_writable
from jams.questions.time_units import timing_of
from jams.store.folder import Store
from jams.studies.driver import NOTHING_SOUND, SAVED

INTERRUPTED = 130
_N_REP, _RUNS = 100, 1000
_DRAWN, _LONGEST_DRAWN = 50, 10_000  # The number of paths in a figure, and the most steps of one.


def estimate(options: argparse.Namespace) -> int:
    problem, settings = _asked(options)
    answer = jams.estimate(jax.random.key(options.seed), problem, **settings)
    return _told(options, answer, "p", "log_p")


def estimate_time(options: argparse.Namespace) -> int:
    problem, settings = _asked(options)
    if options.figure is not None:
        output.check_figure(options.figure)
    answer = jams.estimate_time(
        jax.random.key(options.seed), problem, dt=options.step_time, **settings
    )
    status = _told(options, answer, "time", "unit")
    if options.figure is not None and answer.stopped_by == "target_error":
        output.save_paths(options.figure, answer.plot, projection_of(problem), options.period)
    return status


def _asked(options: argparse.Namespace) -> tuple[jams.Problem, dict[str, Any]]:
    _set_precision(options)
    problem = load_problem(options.model, options)
    if options.save_level is not None:
        check_writable(options.save_level)
    settings = _given(options, "target_error", "max_time", "out", "max_path_length")
    return problem, settings | {"n_workers": options.workers, "features": features_of_model()}


def _told(options: argparse.Namespace, answer: jams.Answer | jams.TimeAnswer, *names: str) -> int:
    names += ("interval", "relative_error", "warnings", "account", "n_runs", "n_steps", "seconds")
    fields = {name: getattr(answer, name) for name in (*names, "stopped_by")}
    fields["options"] = {name: x for name, x in answer.options.items() if not callable(x)}
    print(output.as_json(fields) if options.json else answer, flush=True)
    if options.save_level is not None and answer.learned is not None:
        answer.learned.save(options.save_level)
    elif options.save_level is not None:
        warnings.warn("No level was learned, so --save-level has written nothing.", stacklevel=1)
    return INTERRUPTED if answer.stopped_by == "interrupt" else 0


def run(options: argparse.Namespace) -> int:
    settings = _settings(options)
    problem = load_problem(options.model, options)
    if options.level is not None:
        learned = jams.load_level(options.level, problem)
        problem = jams.tilted(learned) if options.tilt else learned.problem
    elif options.tilt:
        raise UsageError("--tilt steers with a learned coordinate: give its file as --level.")
    settings |= _given(options, "n_rep", "k", "out", "chunk", "shard", "capacity", "max_redraws")
    settings |= _variants(options, settings.pop("k", 1))
    study = jams.study(
        jax.random.key(options.seed),
        problem,
        observables=_observables(options, problem),
        **settings,
    )
    facts = {"seconds": study.seconds, "stopped_by": study.stopped_by}
    if study.n_runs == 0:
        note = "No runs count yet: the first chunk is unfinished, or belongs to another shard."
        note = NOTHING_SOUND if study.stopped_by == "max_time" else note
        note += f" {SAVED}" if study.out and study.stopped_by != "n_runs" else ""
        nothing = {"mean": None, "std_error": None, "interval": None, "n_runs": 0}
        nothing["skewed_interval"] = None
        print(output.as_json(nothing | facts | {"warnings": [note]}) if options.json else note)
    else:
        summary = study.summary
        print(output.as_json(output.fields(summary) | facts) if options.json else study)
    return INTERRUPTED if study.stopped_by == "interrupt" else 0


def time(options: argparse.Namespace) -> int:
    settings = _settings(options) | _given(options, "n_rep", "k", "out")
    settings |= {"n_runs": _RUNS if options.runs is None else options.runs}
    settings |= {} if options.exits is None else {"n_exits": options.exits}
    problem, key = load_problem(options.model, options), jax.random.key(options.seed)
    if options.level is not None:
        problem = jams.load_level(options.level, problem).problem
    if options.figure is not None:
        if isinstance(problem, jams.ExternalProblem):
            raise UsageError("--figure needs a JAX problem here. Use jams estimate-time.")
        output.check_figure(options.figure)
    found = jams.transition_time(key, problem, dt=options.step_time, **settings)
    dt = timing_of(problem, options.step_time).dt
    fields = {name: x for name, x in vars(found).items() if name[0] != "_"}
    del fields["problem"], fields["observables"]
    fields["dt"] = None if callable(dt) else dt
    print(output.as_json(fields) if options.json else found, flush=True)
    if options.figure is not None and found.problem is not None and found.stopped_by == "n_runs":
        n_steps = math.inf if callable(dt) else found.reactive_time.mean / dt
        record = jams.Record(paths=int(min(10 * n_steps + 10, _LONGEST_DRAWN)))
        drawn = jams.run(key, found.problem, n_rep=_DRAWN, k=_DRAWN // 5, n_runs=4, record=record)
        best = int(np.argmax(np.nan_to_num(drawn.log_p, nan=-np.inf)))
        draw = functools.partial(jams.plots.paths, drawn, run=best)
        output.save_paths(options.figure, draw, projection_of(problem), options.period)
    return INTERRUPTED if found.stopped_by == "interrupt" else 0


def compare(options: argparse.Namespace) -> int:
    settings = _settings(options)
    axes = _given(options, "model", "coordinate", "n_rep", "k")
    varied = [name for name, values in axes.items() if len(set(values)) > 1]
    if not varied:
        raise UsageError("Give two or more values of MODEL, --coordinate, --n-rep or --k.")
    cases = {}
    for values in itertools.product(*axes.values()):
        case = dict(zip(axes, values, strict=True))
        name = " ".join(f"{axis}={case[axis]}" for axis in varied)
        chosen = {"coordinate": case.pop("coordinate")} if "coordinate" in case else {}
        cases[name] = {"problem": load_problem(case.pop("model"), options, **chosen), **case}
    comparison = jams.compare(jax.random.key(options.seed), cases, **settings)
    studies = comparison.studies
    if options.json:
        fields = {name: output.fields(study.summary) for name, study in studies.items()}
        verdict = {"agree": comparison.agree, "conflicts": comparison.conflicts}
        print(output.as_json(verdict | {"cases": fields}))
    else:
        print(comparison)
    cut_short = len(studies) < len(cases) or any(
        s.stopped_by == "interrupt" for s in studies.values()
    )
    return INTERRUPTED if cut_short else 0


def learn(options: argparse.Namespace) -> int:
    _set_precision(options)
    problem = load_problem(options.model, options)
    check_writable(options.out)
    sizes = _given(options, "n_rounds", "n_rep", "n_runs", "n_states", "max_path_length")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)  # They are printed with the table.
        learned = jams.learn_level(jax.random.key(options.seed), problem, **sizes)
    learned.save(options.out)
    fields = {
        name: getattr(learned, name) for name in ("history", "n_steps", "seconds", "warnings")
    }
    print(output.as_json(fields) if options.json else learned)
    return INTERRUPTED if CUT_SHORT in learned.warnings else 0


def report(options: argparse.Namespace) -> int:
    summary = jams.summarize(options.folder)
    manifest = Store(options.folder).manifest
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The summary has said if parts are left out.
        details = output.details(options.folder, summary)
        if options.figures is not None:
            output.save_figures(options.folder, options.figures)
    if options.json:
        print(output.as_json(output.fields(summary) | details | {"settings": manifest["settings"]}))
    else:
        settings = manifest["settings"]
        print(printable(f"{options.folder}: n_rep = {settings['n_rep']}, k = {settings['k']}"))
        print(summary, as_text(output.detail_rows(summary, details)), sep="\n\n")
    return 0


def bench(options: argparse.Namespace) -> int:
    problems = {model: load_problem(model, options) for model in options.models}
    found = benchmark.measure(problems, options.runs, options.repeats)
    print(output.as_json(found) if options.json else benchmark.as_markdown(found))
    return 0


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _set_precision(options: argparse.Namespace) -> None:
    if options.float64:
        jax.config.update("jax_enable_x64", True)


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    """The options that `run` and `compare` share.

    Call it before loading a model: it sets the precision.
    """
    _set_precision(options)
    goals = _given(options, "max_time", "target_error")
    return {
        "n_rep": _N_REP,
        "n_runs": _RUNS if options.runs is None and not goals else options.runs,
        "n_workers": options.workers,
        **goals,
        **_given(options, "max_path_length", "max_iterations", "pool_size"),
    }


def _variants(options: argparse.Namespace, k: int) -> dict[str, Any]:
    rules = jams.rules
    chosen: dict[str, Any] = {"redraw_crossing": options.redraw_crossing}
    if options.subset is not None:
        chosen["level_rule"] = rules.RandomSubset(options.subset, k)
    elif options.levels is None and not options.direct:
        chosen["k"] = k
    elif k != 1:
        raise UsageError("--k has no meaning with --levels or --direct; leave it out.")
    else:
        chosen["level_rule"] = rules.FixedLevels(options.levels or [])
    if options.factor is not None:
        chosen["branching_rule"] = rules.FixedFactor(options.factor)
    elif options.capacity is not None:
        raise UsageError("--capacity has no meaning without --factor; leave it out.")
    if options.iterations is not None:
        chosen["stopping_rule"] = rules.AfterIterations(options.iterations)
    return chosen


def _observables(options: argparse.Namespace, problem: jams.Problem) -> dict[str, jams.Observable]:
    names = options.observe or []
    if {"upper", "lower"} & set(names) and options.model != "bichannel":
        raise UsageError("--observe upper and lower are the channels of the bichannel model only.")
    known = {
        "duration": jams.observables.duration(),
        "max_level": jams.observables.max_level(problem.level),
        "final_state": jams.observables.final_state(),
        "upper": jams.models.upper_channel(),
        "lower": jams.models.lower_channel(),
    }
    return {name: known[name] for name in names}
