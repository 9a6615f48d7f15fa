"""The SQLite file of a study: every run ever finished, and the latest grid."""

from __future__ import annotations

import contextlib
import json
import math
import re
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from sqpkit.errors import ConfigError
from sqpkit.study.reference.record import Reference
from sqpkit.study.running.fingerprint import digest
from sqpkit.study.running.payloads import Part
from sqpkit.study.running.scoring import FAILURES, REFERENCE, Job, Outcome

T = TypeVar("T")

FILE_NAME = "runs.sqlite"
VERSION = 2

_PATIENCE_SECONDS = 60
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


class Snapshot(NamedTuple):
    """A grid and what is known of it, at one moment."""

    outline: dict[str, Any]
    rows: list[tuple[Any, ...]]
    """For each cell: `Cell` but the key, the seed, then `Outcome` or NULLs."""
    references: dict[str, Reference]


class Store:
    """Use `opened` to get one."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def plan(self, outline: Mapping[str, Any], cells: Sequence[Cell], parts: Iterable[Part]) -> None:
        """Make this the grid that reports show. Runs outside it stay, for a grid that wants them again."""
        with self._db as db:
            db.execute("BEGIN IMMEDIATE")
            self._show(outline, cells)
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

    def read(self) -> Snapshot:
        """The latest grid."""
        with self._db as db:
            db.execute("BEGIN")
            return self._snapshot()

    def conclude(self, outline: Mapping[str, Any], cells: Sequence[Cell]) -> Snapshot:
        """This grid, made the latest again if another study has planned its own here meanwhile."""
        with self._db as db:
            db.execute("BEGIN IMMEDIATE")
            self._show(outline, cells)
            return self._snapshot()

    def _show(self, outline: Mapping[str, Any], cells: Sequence[Cell]) -> None:
        db = self._db
        db.execute("DELETE FROM study")
        db.execute("INSERT INTO study VALUES (?)", (json.dumps(outline),))
        if db.execute("SELECT * FROM grid ORDER BY rowid").fetchall() != list(cells):
            db.execute("DELETE FROM grid")
            db.executemany(f"INSERT INTO grid VALUES ({_marks(Cell._fields)})", cells)

    def _snapshot(self) -> Snapshot:
        db = self._db
        found = db.execute("SELECT json FROM study").fetchone()
        if found is None:
            raise sqlite3.DatabaseError("it holds no study")
        rows = db.execute(
            "SELECT grid.variant, grid.problem, grid.noise, repeat, tol, budget, max_samples, reference, "
            f"seed, {', '.join(Outcome._fields)} FROM grid LEFT JOIN runs USING (key) ORDER BY grid.rowid"
        ).fetchall()
        used = db.execute(
            "SELECT json FROM configs WHERE digest IN (SELECT versions FROM grid JOIN runs USING (key))"
        )
        outline = json.loads(found[0]) | {"versions": [json.loads(text) for (text,) in used]}
        optima = db.execute("SELECT * FROM optima WHERE key IN (SELECT reference FROM grid)")
        # SQLite keeps NaN as NULL.
        references = {key: Reference._make(math.nan if v is None else v for v in row) for key, *row in optima}
        return Snapshot(outline, rows, references)


def _marks(row: Sized) -> str:
    return ", ".join("?" * len(row))


def default_folder(name: str) -> Path:
    """Where the study of this name keeps its store and its report."""
    return Path("sqpkit-results", re.sub(r"[^\w.+-]+", "-", name).strip(".-")[:100] or "study")


@contextlib.contextmanager
def opened(path: Path, *, write: bool) -> Iterator[Store]:
    """The store in a file. Only with ``write`` is the file made, or brought to this version.

    Only SQLite may open the file: closing any other handle on it drops the locks of the whole process.
    """
    try:
        exists = path.exists()
        if write:
            path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot use {path}: {error.strerror}") from None
    try:
        with contextlib.ExitStack() as stack:
            db = stack.enter_context(_reading(path)) if exists else None
            if write:
                stack.close()
                db = stack.enter_context(_writing(path))
            elif db is None:
                raise ConfigError(f"there are no results at {path}; run the study first, with sqpkit compare")
            elif _version(db) < VERSION:
                older, db = db, stack.enter_context(contextlib.closing(sqlite3.connect(":memory:")))
                older.backup(db)
                _migrate(db)
            yield Store(db)
    except sqlite3.Error as error:
        raise ConfigError(f"cannot use {path}: {error}") from None


def _connect(path: Path, how: str) -> contextlib.closing[sqlite3.Connection]:
    uri = f"{path.absolute().as_uri()}?{how}"
    return contextlib.closing(sqlite3.connect(uri, uri=True, timeout=_PATIENCE_SECONDS))


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection | None]:
    """The file, checked; None if it is empty. Read-only, so it can never remove a running study's log."""
    with _connect(path, "mode=ro") as db:
        try:
            is_empty = _patiently(lambda: _check(path, db))
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
        else:
            yield None if is_empty else db
            return
    # A writer was killed in mid-commit. Undoing that writes, so first make sure whose file it is.
    with _connect(path, "immutable=1") as db:
        # With this, the header is read even if the file is shorter than it says.
        db.execute("PRAGMA writable_schema = ON")
        _check(path, db)
    with _connect(path, "mode=rw") as db:
        yield None if _check(path, db) else db


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[sqlite3.Connection]:
    with _connect(path, "mode=rwc") as db:
        if _patiently(lambda: _version(db)) < VERSION:
            _migrate(db)
        # A commit then costs no wait for the disk, and a power cut loses runs but not the file.
        _patiently(lambda: db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"))
        yield db
        # Back to a plain file, which also opens from a read-only folder, unless it is in use.
        with contextlib.suppress(sqlite3.OperationalError):
            db.executescript("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint; PRAGMA journal_mode = DELETE;")


def _patiently(action: Callable[[], T]) -> T:
    """Where two connections could wait for each other, as in a change of journal, SQLite does not wait."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return action()
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise
        time.sleep(0.01)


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


def _check(path: Path, db: sqlite3.Connection) -> bool:
    """Refuse another program's file, and a newer store. Returns whether the file is empty."""
    try:
        application, version, pages = db.execute(
            "SELECT * FROM pragma_application_id, pragma_user_version, pragma_page_count"
        ).fetchone()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
            raise
        application, version, pages = 0, 0, 1
    if pages and application != _APPLICATION:
        raise ConfigError(f"{path} is not a store of sqpkit results; choose another output folder")
    if version > VERSION:
        raise ConfigError(
            f"{path} has format version {version}, and this sqpkit reads up to {VERSION}; upgrade sqpkit, "
            "or choose another output folder"
        )
    return not pages
