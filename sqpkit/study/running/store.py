"""The SQLite file of a study: every run ever finished, and the latest grid."""

from __future__ import annotations

import contextlib
import json
import math
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any, NamedTuple

from sqpkit.errors import ConfigError
from sqpkit.study.reference.record import Reference
from sqpkit.study.running.fingerprint import digest
from sqpkit.study.running.payloads import Part
from sqpkit.study.running.scoring import FAILURES, REFERENCE, Job, Outcome

FILE_NAME = "runs.sqlite"
VERSION = 2

_APPLICATION = int.from_bytes(b"sqpk")
# What takes a store from each version to the next. A new file is of version 0.
_MIGRATIONS = (
    f"""
PRAGMA application_id = {_APPLICATION};
CREATE TABLE configs (digest TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE runs (
    key TEXT PRIMARY KEY, variant TEXT REFERENCES configs, problem TEXT REFERENCES configs,
    noise TEXT REFERENCES configs, versions TEXT REFERENCES configs, seed INTEGER, settings TEXT,
    status TEXT, message TEXT, claimed INTEGER, iterations INTEGER, samples REAL, seconds REAL,
    residual REAL, hits BLOB, curve BLOB);
CREATE TABLE study (json TEXT NOT NULL);
CREATE TABLE grid (
    key TEXT, variant INTEGER, problem INTEGER, noise INTEGER, repeat INTEGER, tol REAL)
""",
    """
ALTER TABLE runs ADD value REAL;
ALTER TABLE runs ADD violation REAL;
ALTER TABLE runs ADD excess BLOB;
ALTER TABLE runs ADD at_start INTEGER;
ALTER TABLE grid ADD budget INTEGER;
ALTER TABLE grid ADD max_samples INTEGER;
ALTER TABLE grid ADD reference TEXT;
CREATE TABLE optima (
    key TEXT PRIMARY KEY, status TEXT, message TEXT, seconds REAL, optimum REAL, constant REAL,
    population REAL, multipliers BLOB)
""",
)


class Cell(NamedTuple):
    """A run's place in the grid, as positions in the study's lists."""

    key: str
    variant: int
    problem: int
    noise: int
    repeat: int
    tol: float | None
    """The one tolerance that the run serves; None if it serves all."""
    budget: int | None = None
    max_samples: int | None = None
    """What that budget comes to on this problem."""
    reference: str | None = None
    """The key of the problem's optimum and floor."""


class Store:
    """Use `opened` to get one."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def plan(self, outline: Mapping[str, Any], cells: Iterable[Cell], parts: Iterable[Part]) -> None:
        """Make this the grid that reports show. Runs outside it stay, for a grid that wants them again."""
        with self._db as db:
            db.execute("DELETE FROM study")
            db.execute("DELETE FROM grid")
            db.execute("INSERT INTO study VALUES (?)", (json.dumps(outline),))
            db.executemany(f"INSERT INTO grid VALUES ({_marks(Cell._fields)})", cells)
            configs = ((part.digest, json.dumps(part.config)) for part in parts)
            db.executemany("INSERT OR IGNORE INTO configs VALUES (?, ?)", configs)

    def finished(self, timeout: float | None, retry_failed: bool) -> set[str]:
        """The keys that need no run. A run ended by a shorter timeout than today's needs one."""
        done = "SELECT key, status, seconds FROM"
        return {
            key
            for key, status, seconds in self._db.execute(f"{done} runs UNION ALL {done} optima")
            if not (retry_failed and status in FAILURES)
            and not (status == "timeout" and (timeout is None or timeout > seconds))
        }

    def add(self, key: str, job: Job, outcome: Outcome | Reference, versions: Mapping[str, str]) -> None:
        """Commit one run, or one reference."""
        message = outcome.message.encode(errors="replace").decode()
        if isinstance(outcome, Reference) or job.stop == REFERENCE:
            # A search that failed is answered as a run that failed.
            found = (
                outcome
                if isinstance(outcome, Reference)
                else Reference(outcome.status, message, outcome.seconds)
            )
            with self._db as db:
                db.execute(f"INSERT OR REPLACE INTO optima VALUES (?, {_marks(found)})", (key, *found))
            return
        settings = {"stop": job.stop, "tolerances": job.tolerances, "reduction": job.reduction}
        stored = outcome._replace(message=message, samples=float(outcome.samples))  # type: ignore[arg-type]
        row = (
            key,
            *job[:3],
            digest(versions),
            job.seed,
            json.dumps(settings | job.limits._asdict()),
            *stored,
        )
        with self._db as db:
            db.execute("INSERT OR IGNORE INTO configs VALUES (?, ?)", (row[4], json.dumps(versions)))
            db.execute(f"INSERT OR REPLACE INTO runs VALUES ({_marks(row)})", row)

    def read(self) -> tuple[dict[str, Any], list[tuple[Any, ...]]]:
        """The outline, and a row for each cell: `Cell` but the key, the seed, then `Outcome` or NULLs."""
        with self._db as db:
            db.execute("BEGIN")
            found = db.execute("SELECT json FROM study").fetchone()
            if found is None:
                raise sqlite3.DatabaseError("it holds no study")
            rows = db.execute(
                "SELECT grid.variant, grid.problem, grid.noise, repeat, tol, budget, max_samples, "
                "reference, seed, "
                f"{', '.join(Outcome._fields)} FROM grid LEFT JOIN runs USING (key) ORDER BY grid.rowid"
            ).fetchall()
            used = db.execute(
                "SELECT json FROM configs WHERE digest IN (SELECT versions FROM grid JOIN runs USING (key))"
            ).fetchall()
        return json.loads(found[0]) | {"versions": [json.loads(text) for (text,) in used]}, rows

    def references(self) -> dict[str, Reference]:
        """Those of the grid that are known, by key."""
        rows = self._db.execute("SELECT * FROM optima WHERE key IN (SELECT reference FROM grid)")
        # SQLite keeps NaN as NULL.
        return {key: Reference._make(math.nan if v is None else v for v in values) for key, *values in rows}


def _marks(row: Sized) -> str:
    return ", ".join("?" * len(row))


def default_folder(name: str) -> Path:
    """Where the study of this name keeps its store and its report."""
    return Path("sqpkit-results", re.sub(r"[^\w.+-]+", "-", name).strip(".-")[:100] or "study")


@contextlib.contextmanager
def opened(path: Path, *, write: bool) -> Iterator[Store]:
    """The store in a file. Only with ``write`` is the file made, or brought to this version."""
    try:
        # Read from the file's header, because even connecting may recover a journal and so write.
        header = b""
        if path.exists():
            with path.open("rb") as file:
                header = file.read(100)
        if header:
            _check(path, int.from_bytes(header[68:72]), int.from_bytes(header[60:64]))
        elif not write:
            raise ConfigError(f"there are no results at {path}; run the study first, with sqpkit compare")
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot use {path}: {error.strerror}") from None
    try:
        with contextlib.ExitStack() as stack:
            db = stack.enter_context(contextlib.closing(sqlite3.connect(path, timeout=60)))
            if not write and _version(db) < VERSION:
                older, db = db, stack.enter_context(contextlib.closing(sqlite3.connect(":memory:")))
                older.backup(db)
            if _version(db) < VERSION:
                _migrate(db)
            if write:
                # A commit then costs no wait for the disk, and a power cut loses runs but not the file.
                db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            yield Store(db)
            if write:
                # Back to a plain file, which also opens from a read-only folder, unless it is in use.
                with contextlib.suppress(sqlite3.OperationalError):
                    db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE;")
    except sqlite3.Error as error:
        raise ConfigError(f"cannot use {path}: {error}") from None


def _version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _migrate(db: sqlite3.Connection) -> None:
    """In one transaction, within which the version is read again: another process may have come first."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        for migration in _MIGRATIONS[_version(db) :]:
            for statement in migration.split(";"):
                db.execute(statement)
        db.execute(f"PRAGMA user_version = {VERSION}")


def _check(path: Path, application: int, version: int) -> None:
    if application != _APPLICATION:
        raise ConfigError(f"{path} is not a store of sqpkit results; choose another output folder")
    if version > VERSION:
        raise ConfigError(
            f"{path} has format version {version}, and this sqpkit reads up to {VERSION}; upgrade sqpkit, "
            "or choose another output folder"
        )
