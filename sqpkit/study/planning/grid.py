"""From a study's settings to its runs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sqpkit.assembly.registry import load_plugin
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Limits
from sqpkit.engine.saving import plain
from sqpkit.study.planning import solvers
from sqpkit.study.planning.budgets import NO_TOLERANCE, check_stops, read_budgets
from sqpkit.study.planning.noise_settings import read_conditions
from sqpkit.study.planning.problems import check_scorable, read_subjects
from sqpkit.study.planning.settings import as_list, beside, blaming, check_size
from sqpkit.study.reference.record import find_reference
from sqpkit.study.running.fingerprint import digest
from sqpkit.study.running.payloads import Part
from sqpkit.study.running.scoring import BUDGET, REFERENCE, Job
from sqpkit.study.running.store import Cell


class Plan(NamedTuple):
    """The parts, the grid's cells, and by key the jobs that fill them: references first, then runs."""

    parts: list[Part]
    cells: list[Cell]
    jobs: dict[str, Job]


class Grid:
    """The axes of a study, checked. Files that it names are looked for in ``folder``."""

    def __init__(self, settings: Mapping[str, Any], folder: Path) -> None:
        self.settings = settings
        with blaming("plugins"):
            for plugin in as_list(settings["plugins"]):
                load_plugin(beside(folder, plugin, ".py"))
        drafts = solvers.read_drafts(settings["variants"], folder)
        self.conditions = read_conditions(settings)
        self.subjects = read_subjects(settings["problems"], folder)
        instances = len(self.subjects) * settings["seeds"]
        check_size(sum(draft.size for draft in drafts) * len(self.conditions) * instances)
        self.entrants = solvers.expand(drafts, settings["stop"])
        self.budgets = read_budgets(settings)
        check_stops(self.entrants, self.conditions, self.budgets)
        pairs = itertools.product(self.entrants, self.conditions)
        self.size = instances * sum(len(c.tolerances) if e.stop == "own" else 1 for e, c in pairs)
        self.size *= len(self.budgets) or 1
        check_size(self.size)
        for subject in self.subjects:
            check_scorable(subject)

    def outline(self) -> dict[str, Any]:
        """What a report needs to know of the study, as JSON types."""
        shown = ("name", "description", "seeds", "reduction", *Limits._fields)
        return plain(
            {key: self.settings[key] for key in shown}
            | {
                "variants": [
                    {"label": e.label, **({"setting": e.setting} if e.setting else {}), **e.config}
                    for e in self.entrants
                ],
                "budgets": [budget._asdict() | {"label": budget.label} for budget in self.budgets],
                "problems": [subject.name for subject in self.subjects],
                "noise": [
                    {"label": c.label, "tolerances": c.tolerances, "biased": c.noise.biased, **c.noise.config}
                    for c in self.conditions
                ],
            }
        )

    def plan(self) -> Plan:
        """The parts, fingerprinted as they are now, and the runs."""
        sources: dict[Path, str] = {}
        # A label is no part of a fingerprint, so a variant that is renamed keeps its runs.
        solvers = [Part(_unnamed(e.solver), e.config, f"variant {e.label!r}", sources) for e in self.entrants]
        problems = [Part(s, s.config, f"problem {s.name!r}", sources) for s in self.subjects]
        noises = [Part(c.noise, c.noise.config, f"noise {c.label!r}", sources) for c in self.conditions]
        parts, references = [*solvers, *problems, *noises], {}
        if self.budgets:
            parts.append(finder := Part(find_reference, {REFERENCE: True}, "the reference", sources))
            for (p, problem), (n, noise) in itertools.product(enumerate(problems), enumerate(noises)):
                job = Job(finder.digest, problem.digest, noise.digest, 0, REFERENCE, (), None, Limits())
                references[p, n] = digest(job), job
            runs = list(self._at_budgets(solvers, problems, noises, references))
        else:
            runs = list(self._to_tolerances(solvers, problems, noises))
        return Plan(
            parts, [cell for cell, _ in runs], dict(references.values()) | {c.key: j for c, j in runs}
        )

    @property
    def _limits(self) -> Limits:
        return Limits(*(self.settings[key] for key in Limits._fields))

    def _places(self) -> Iterator[tuple[int, int, int, int, int]]:
        """The variant, problem, noise, repeat and seed of each run.

        Repeat by repeat, so that a study cut short still compares all variants on all problems.
        """
        settings = self.settings
        repeats = range(settings["first_seed"], settings["first_seed"] + settings["seeds"])
        for repeat, (p, subject), (n, condition) in itertools.product(
            repeats, enumerate(self.subjects), enumerate(self.conditions)
        ):
            seed = int(digest([subject.name.lower(), condition.stream, repeat])[:12], 16)
            yield from ((v, p, n, repeat, seed) for v in range(len(self.entrants)))

    def _to_tolerances(
        self, solvers: list[Part], problems: list[Part], noises: list[Part]
    ) -> Iterator[tuple[Cell, Job]]:
        limits = self._limits
        for v, p, n, repeat, seed in self._places():
            parts = solvers[v].digest, problems[p].digest, noises[n].digest
            stop, condition = self.entrants[v].stop, self.conditions[n]
            # Runs without irreducible noise find the best residual, so the metric must not end them.
            reduction = self.settings["reduction"] if condition.noise.biased and stop != "own" else None
            for tol in condition.tolerances if stop == "own" else (None,):
                tolerances = condition.tolerances if tol is None else (tol,)
                job = Job(*parts, seed, stop, tolerances, reduction, limits)
                yield Cell(digest(job), v, p, n, repeat, tol), job

    def _at_budgets(
        self,
        solvers: list[Part],
        problems: list[Part],
        noises: list[Part],
        references: Mapping[tuple[int, int], tuple[str, Job]],
    ) -> Iterator[tuple[Cell, Job]]:
        # Loading a problem may be slow, and is otherwise left to the workers.
        needed = any(budget.per_variable for budget in self.budgets)
        dimensions = [subject.load().dimension if needed else 0 for subject in self.subjects]
        limits = self._limits
        for v, p, n, repeat, seed in self._places():
            parts = solvers[v].digest, problems[p].digest, noises[n].digest
            tolerances = self.conditions[n].tolerances if self.entrants[v].stop == "own" else (NO_TOLERANCE,)
            for b, budget in enumerate(self.budgets):
                samples = budget.samples(dimensions[p])
                job = Job(*parts, seed, BUDGET, tolerances, None, limits._replace(max_samples=samples))
                yield Cell(digest(job), v, p, n, repeat, None, b, samples, references[p, n][0]), job


def _unnamed(solver: Any) -> Any:
    return Variant(solver, name="variant") if isinstance(solver, Variant) else solver
