"""What an experiment is given, how it is found, and how it gets enough seeds."""

import importlib
import pkgutil
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from cpnd.files import InputError, suggest
from cpnlab.experiments.verdicts import is_settled
from cpnlab.report.document import Document
from cpnlab.sweep.journal import resumable_map, run_key
from cpnlab.sweep.workers import ResultT, TaskT, Workers

MAX_SEEDS = 1000
FIRST_SEEDS = 3
ROUND_GROWTH = 0.25  # of the seeds so far, which bounds how far a round overruns the budget


@dataclass(frozen=True)
class Options:
    """`networks` holds what --network gave, for `resolve_network`; if empty, use built-in ones."""

    full: bool = False
    networks: list[str] = field(default_factory=list)
    seed: int = 1
    workers: Workers = field(default_factory=lambda: Workers(jobs=1))
    journal: Path | None = None
    seeds: int | None = None  # how many; None leaves it to the experiment
    link_layer: bool = False  # for `cpn` and `cpn-areas`; no rival has it
    finished: dict[str, Any] = field(default_factory=dict, repr=False)  # by earlier rounds

    def seed_range(self, usual: int) -> range:
        return range(self.seed, self.seed + (self.seeds or usual))

    def once(self, name: str, function: Callable[[], ResultT]) -> ResultT:
        """Run something on this machine in the first round alone, as seeds add nothing to it."""
        if name not in self.finished:
            self.finished[name] = function()
        result: ResultT = self.finished[name]
        return result

    def map(
        self, function: Callable[[TaskT], ResultT], tasks: Iterable[TaskT], label: str = "runs"
    ) -> list[ResultT]:
        """The results in order. A task may run on another machine: give it networks, not paths.

        A journal knows a task by its repr, and keeps its result as JSON.
        """
        keyed = [(run_key(_identity(function), task), task) for task in tasks]
        if new := {key: task for key, task in keyed if key not in self.finished}:
            results = resumable_map(
                self.workers, function, list(new.values()), list(new), self.journal, label
            )
            self.finished.update(zip(new, results, strict=True))
        return [self.finished[key] for key, _ in keyed]


def run_until_decided(
    experiment: Callable[[Options], Document], options: Options, budget_s: float
) -> Document:
    """Add seeds in rounds, until every claim is settled, time is spent or `seeds` is reached."""
    end, most = time.monotonic() + budget_s, options.seeds or MAX_SEEDS
    count = min(FIRST_SEEDS, most)
    while True:
        document = experiment(replace(options, seeds=count))
        unsettled = sum(not is_settled(claim) for claim in document.claims)
        if not unsettled:
            reason = "every claim was decided"
        elif count >= most:
            reason = "that is the limit"
        elif time.monotonic() >= end:
            reason = "the budget was spent"
        else:
            print(f"After {count} seeds, claims that need more: {unsettled}", file=sys.stderr)
            count = min(most, count + max(1, int(ROUND_GROWTH * count)))
            continue
        document.notes.append(f"It stopped at {count} seeds, as {reason}.")
        return document


def _identity(function: Callable[..., object]) -> object:
    if isinstance(function, partial):
        return _identity(function.func), function.args, function.keywords
    return function.__module__, function.__qualname__


def find_experiment(name: str) -> Callable[[Options], Document]:
    experiment = _experiment(name.lower()) if name.lower() in _module_names() else None
    if experiment is None:
        raise InputError(f"no experiment is named {name!r}{suggest(name, list_experiments())}")
    return experiment


def list_experiments() -> dict[str, str]:
    """Each experiment's name, and the first line of its module's docstring."""
    found = filter(_experiment, _module_names())
    docs = {name: importlib.import_module(f"{__package__}.{name}").__doc__ for name in found}
    return {name: (doc or "").strip().partition("\n")[0] for name, doc in docs.items()}


def _module_names() -> list[str]:
    package = importlib.import_module(str(__package__))
    return [module.name for module in pkgutil.iter_modules(package.__path__)]


def _experiment(name: str) -> Callable[[Options], Document] | None:
    return getattr(importlib.import_module(f"{__package__}.{name}"), "reproduce", None)
