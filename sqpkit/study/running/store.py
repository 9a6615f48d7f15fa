"""The SQLite file of a study: every run ever finished, and the latest grid."""

from __future__ import annotations

import contextlib
import json
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sqpkit.errors import ConfigError
from sqpkit.study.running.fingerprint import digest
from sqpkit.study.running.payloads import Part
from sqpkit.study.running.scoring import FAILURES, Job, Outcome

FILE_NAME = "runs.sqlite"
VERSION = 1

_APPLICATION = int.from_bytes(b"sqpk")
_SCHEMA = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
CREATE TABLE IF NOT EXISTS configs (digest TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS runs (
    key TEXT PRIMARY KEY, variant TEXT REFERENCES configs, problem TEXT REFERENCES configs,
    noise TEXT REFERENCES configs, versions TEXT REFERENCES configs, seed INTEGER, settings TEXT,
    status TEXT, message TEXT, claimed INTEGER, iterations INTEGER, samples REAL, seconds REAL,
    residual REAL, hits BLOB, curve BLOB);
CREATE TABLE IF NOT EXISTS study (json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS grid (
    key TEXT, variant INTEGER, problem INTEGER, noise INTEGER, repeat INTEGER, tol REAL);
COMMIT;
"""


class Cell(NamedTuple):
    """A run's place in the grid, as positions in the study's lists."""

    key: str
    variant: int
    problem: int
    noise: int
    repeat: int
    tol: float | None
    """The one tolerance that the run serves; None if it serves all."""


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
            db.executemany("INSERT INTO grid VALUES (?, ?, ?, ?, ?, ?)", cells)
            configs = ((part.digest, json.dumps(part.config)) for part in parts)
            db.executemany("INSERT OR IGNORE INTO configs VALUES (?, ?)", configs)

    def finished(self, timeout: float | None, retry_failed: bool) -> set[str]:
        """The keys that need no run. A run ended by a shorter timeout than today's needs one."""
        return {
            key
            for key, status, seconds in self._db.execute("SELECT key, status, seconds FROM runs")
            if not (retry_failed and status in FAILURES)
            and not (status == "timeout" and (timeout is None or timeout > seconds))
        }

    def add(self, key: str, job: Job, outcome: Outcome, versions: Mapping[str, str]) -> None:
        """Commit one run."""
        settings = {"stop": job.stop, "tolerances": job.tolerances, "reduction": job.reduction}
        message = outcome.message.encode(errors="replace").decode()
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
            db.execute(f"INSERT OR REPLACE INTO runs VALUES ({', '.join('?' * len(row))})", row)

    def read(self) -> tuple[dict[str, Any], list[tuple[Any, ...]]]:
        """The outline, and a row for each cell: `Cell` but the key, the seed, then `Outcome` or NULLs."""
        with self._db as db:
            db.execute("BEGIN")
            found = db.execute("SELECT json FROM study").fetchone()
            if found is None:
                raise sqlite3.DatabaseError("it holds no study")
            rows = db.execute(
                "SELECT grid.variant, grid.problem, grid.noise, repeat, tol, seed, "
                f"{', '.join(Outcome._fields)} FROM grid LEFT JOIN runs USING (key) ORDER BY grid.rowid"
            ).fetchall()
            used = db.execute(
                "SELECT json FROM configs WHERE digest IN (SELECT versions FROM grid JOIN runs USING (key))"
            ).fetchall()
        return json.loads(found[0]) | {"versions": [json.loads(text) for (text,) in used]}, rows


def default_folder(name: str) -> Path:
    """Where the study of this name keeps its store and its report."""
    return Path("sqpkit-results", re.sub(r"[^\w.+-]+", "-", name).strip(".-")[:100] or "study")


@contextlib.contextmanager
def opened(path: Path, *, write: bool) -> Iterator[Store]:
    """The store in a file, made if need be when ``write`` is set."""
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
        with contextlib.closing(sqlite3.connect(path, timeout=60)) as db:
            if write:
                db.executescript(_SCHEMA)
                # A commit then costs no wait for the disk, and a power cut loses runs but not the file.
                db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            yield Store(db)
            if write:
                # Back to a plain file, which also opens from a read-only folder, unless it is in use.
                with contextlib.suppress(sqlite3.OperationalError):
                    db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE;")
    except sqlite3.Error as error:
        raise ConfigError(f"cannot use {path}: {error}") from None


def _check(path: Path, application: int, version: int) -> None:
    if application != _APPLICATION:
        raise ConfigError(f"{path} is not a store of sqpkit results; choose another output folder")
    if version > VERSION:
        raise ConfigError(
            f"{path} has format version {version}, and this sqpkit reads up to {VERSION}; upgrade sqpkit, "
            "or choose another output folder"
        )
