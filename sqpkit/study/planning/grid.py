"""From a study's settings to its runs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sqpkit.assembly.registry import load_plugin
from sqpkit.assembly.variant import Variant
from sqpkit.engine.component import Limits
from sqpkit.engine.saving import plain
from sqpkit.study.planning import solvers
from sqpkit.study.planning.noise_settings import read_conditions
from sqpkit.study.planning.problems import check_scorable, read_subjects
from sqpkit.study.planning.settings import as_list, beside, blaming, check_size
from sqpkit.study.running.fingerprint import digest
from sqpkit.study.running.payloads import Part
from sqpkit.study.running.scoring import Job
from sqpkit.study.running.store import Cell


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
        pairs = itertools.product(self.entrants, self.conditions)
        self.size = instances * sum(len(c.tolerances) if e.stop == "own" else 1 for e, c in pairs)
        check_size(self.size)
        for subject in self.subjects:
            check_scorable(subject)

    def outline(self) -> dict[str, Any]:
        """What a report needs to know of the study, as JSON types."""
        shown = ("name", "description", "seeds", "reduction", *Limits._fields)
        return plain(
            {key: self.settings[key] for key in shown}
            | {
                "variants": [{"label": e.label, **e.config} for e in self.entrants],
                "problems": [subject.name for subject in self.subjects],
                "noise": [
                    {"label": c.label, "tolerances": c.tolerances, "biased": c.noise.biased, **c.noise.config}
                    for c in self.conditions
                ],
            }
        )

    def plan(self) -> tuple[list[Part], list[tuple[Cell, Job]]]:
        """The parts, fingerprinted as they are now, and the runs."""
        sources: dict[Path, str] = {}
        # A label is no part of a fingerprint, so a variant that is renamed keeps its runs.
        solvers = [Part(_unnamed(e.solver), e.config, f"variant {e.label!r}", sources) for e in self.entrants]
        problems = [Part(s, s.config, f"problem {s.name!r}", sources) for s in self.subjects]
        noises = [Part(c.noise, c.noise.config, f"noise {c.label!r}", sources) for c in self.conditions]
        return [*solvers, *problems, *noises], list(self._runs(solvers, problems, noises))

    def _runs(
        self, solvers: list[Part], problems: list[Part], noises: list[Part]
    ) -> Iterator[tuple[Cell, Job]]:
        """Repeat by repeat, so that a study cut short still compares all variants on all problems."""
        settings = self.settings
        limits = Limits(*(settings[key] for key in Limits._fields))
        repeats = range(settings["first_seed"], settings["first_seed"] + settings["seeds"])
        for repeat, (p, subject), (n, condition) in itertools.product(
            repeats, enumerate(self.subjects), enumerate(self.conditions)
        ):
            seed = int(digest([subject.name.lower(), condition.stream, repeat])[:12], 16)
            for v, entrant in enumerate(self.entrants):
                parts = solvers[v].digest, problems[p].digest, noises[n].digest
                own = entrant.stop == "own"
                # Runs without irreducible noise find the best residual, so the metric must not end them.
                reduction = settings["reduction"] if condition.noise.biased and not own else None
                for tol in condition.tolerances if own else (None,):
                    tolerances = condition.tolerances if tol is None else (tol,)
                    job = Job(*parts, seed, entrant.stop, tolerances, reduction, limits)
                    yield Cell(digest(job), v, p, n, repeat, tol), job


def _unnamed(solver: Any) -> Any:
    return Variant(solver, name="variant") if isinstance(solver, Variant) else solver
