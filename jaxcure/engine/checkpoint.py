"""Keep finished replicates in a directory, so that a run can go on after it was killed.

The format is described in docs/reference/saving.md. A file is renamed into place once it is on the
disk and is never changed after, so no failure can spoil what was saved before it.
"""

import json
import os
import secrets
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from jaxcure.atomic import write_atomically
from jaxcure.container import parse_json
from jaxcure.data.messages import listing
from jaxcure.engine import parts
from jaxcure.engine.identity import Identity
from jaxcure.engine.job import Piece, ReportShapes
from jaxcure.errors import CheckpointError, ImpossibleCheckpointError
from jaxcure.options import whole_number
from jaxcure.version import __version__

FORMAT = "jaxcure-checkpoint"
VERSION = 1

_MANIFEST = "manifest.json"
# Room for the fingerprints of some 100,000 columns. A longer one is read from a part's copy.
_LONGEST_MANIFEST = 2**24
# A kill costs a hundredth of the time run so far, within these limits, and files stay few.
_SHORTEST_WAIT = 1.0
_LONGEST_WAIT = 60.0
_SHARE_AT_RISK = 0.01

Folder = str | os.PathLike[str]


def choose_seed(seed: int | None, folder: Folder | None) -> int:
    """Return the user's seed, else the checkpoint's (so the same call resumes), else a new one."""
    if seed is not None:
        return whole_number("seed", seed, 0, bits=63)
    saved = None if folder is None else _saved_identity(_directory_path(folder))
    return secrets.randbits(32) if saved is None else saved.settings["seed"]


class Checkpoint:
    """The saved replicates of one run.

    Enter it as a context manager to read and add replicates. Leaving it saves any that are unsaved.

    Args:
        folder: The directory, which is created if need be.
        identity: Describes the run. A directory that belongs to another is refused.
        shapes: What each job of the run reports.
    """

    def __init__(self, folder: Folder, identity: Identity, shapes: Sequence[ReportShapes]) -> None:
        self._folder = _directory_path(folder)
        self._identity = identity
        self._shapes = shapes
        self._manifest = json.dumps(
            {
                "format": FORMAT,
                "version": VERSION,
                "written_by": f"jaxcure {__version__}",
                "settings": identity.settings,
                "fingerprints": identity.fingerprints,
            },
            indent=1,
        ).encode()
        self._unsaved: list[Piece] = []
        self._began = time.monotonic()
        self._saved_at = self._began

    def __enter__(self) -> Self:
        if saved := _saved_identity(self._folder):
            self._require_same_run(saved, f"The checkpoint {str(self._folder)!r}")
            for caution in dict.fromkeys(self._identity.corrections_since(saved).values()):
                warnings.warn(f"The checkpoint {str(self._folder)!r} {caution}", stacklevel=1)
        if _read_manifest(self._folder) is None:
            self._write(_MANIFEST, self._manifest)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._save()
        if (
            error is not None
            and not isinstance(error, CheckpointError)
            and _part_files(self._folder)
        ):
            error.add_note(
                f"The finished replicates are saved in {str(self._folder)!r}. Run the same again "
                "to go on."
            )

    def _require_same_run(self, saved: Identity, subject: str) -> None:
        if differences := self._identity.differences(saved):
            raise CheckpointError(
                f"{subject} is from another run: {'; '.join(differences[:5])}. It was left as it "
                "is. Repeat that run's call, or choose another directory."
            )

    def pieces(self) -> Iterator[Piece]:
        """Yield the saved replicates. A damaged file is set aside with a warning."""
        checked = json.loads(self._manifest)
        for path in _part_files(self._folder):
            if not parts.is_intact(path):
                path.rename(path.with_suffix(".damaged"))
                warnings.warn(f"{path} is damaged, so its replicates are run again.", stacklevel=1)
                continue
            if (manifest := parts.read_manifest(path)) != checked:
                self._require_same_run(_parse_identity(manifest, path), f"The file {str(path)!r}")
                checked = manifest
            yield from parts.read_pieces(path, self._shapes)

    def add(self, pieces: Sequence[Piece]) -> None:
        """Accept finished replicates, and write them out if a save is due."""
        self._unsaved.extend(pieces)
        now = time.monotonic()
        wait = min(max(_SHARE_AT_RISK * (now - self._began), _SHORTEST_WAIT), _LONGEST_WAIT)
        if now - self._saved_at >= wait:
            self._save()

    def _save(self) -> None:
        if not self._unsaved:
            return
        content, checksum = parts.pack(self._manifest, self._unsaved)
        self._write(f"part-{time.time_ns():020}-{checksum}.npz", content)
        self._unsaved = []
        self._saved_at = time.monotonic()

    def _write(self, name: str, content: bytes) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self._folder / name, content)
        except OSError as error:
            self._unsaved = []  # or leaving would try, and fail, once more
            raise OSError(
                error.errno,
                f"The checkpoint {str(self._folder)!r} cannot be written: {error.strerror}. "
                "What it holds is intact.",
            ) from error


def _directory_path(folder: Folder) -> Path:
    if not isinstance(folder, str | os.PathLike) or folder == "":
        raise ValueError(f"checkpoint must be the path of a directory; got {folder!r}.")
    return Path(folder).expanduser()


def _part_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("part-*.npz"))


def _read_manifest(folder: Path) -> Any:
    """Read a directory's manifest, or return `None` if it is missing or damaged."""
    path = folder / _MANIFEST
    if not path.is_file() or path.stat().st_size > _LONGEST_MANIFEST:
        return None
    try:
        return parse_json(path.read_bytes())
    except ValueError:
        return None


def _saved_identity(folder: Path) -> Identity | None:
    """Identify the run that a directory belongs to, or return `None` if it is free to take."""
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise CheckpointError(f"The checkpoint {str(folder)!r} is a file. Name a directory.")
    if (manifest := _read_manifest(folder)) is not None:
        return _parse_identity(manifest, folder)
    # Every part has a copy of the manifest, in case that is the file which was damaged.
    for path in filter(parts.is_intact, _part_files(folder)):
        return _parse_identity(parts.read_manifest(path), path)
    if foreign := sorted(path.name for path in folder.iterdir() if not _is_checkpoint_file(path)):
        raise CheckpointError(
            f"{str(folder)!r} is not a checkpoint, and holds other files ({listing(foreign)}). "
            "Name a new or empty directory."
        )
    return None


def _is_checkpoint_file(path: Path) -> bool:
    """Tell whether a file is hidden, or may be what is left of a damaged checkpoint."""
    if path.name != _MANIFEST:
        return path.name.startswith(".") or path.match("part-*-*.*")
    if not path.is_file():
        return False
    opening = json.dumps({"format": FORMAT}, indent=1).encode()[:-2]
    with path.open("rb") as file:
        return opening.startswith(file.read(len(opening)))


def _parse_identity(manifest: Any, source: Path) -> Identity:
    """Check a manifest's format and return the identity in it.

    `source` is the directory, or the part whose copy of the manifest this is.
    """
    is_ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
    if not is_ours and source.is_dir():
        raise CheckpointError(
            f"{str(source)!r} is not a jaxcure checkpoint. Name a new or empty directory."
        )
    version = manifest.get("version") if is_ours else None
    if type(version) is int and version > VERSION:
        raise CheckpointError(
            f"{str(source)!r} has checkpoint format {version}, from "
            f"{manifest.get('written_by')!s:.60}, and this release reads format {VERSION}. "
            "Upgrade jaxcure."
        )
    if version == VERSION:
        identity = Identity(manifest.get("settings"), manifest.get("fingerprints"))
        if identity.is_well_formed():
            return identity
    remedy = "Delete that file, and its replicates are run again."
    if source.is_dir():
        remedy = f"Delete {_MANIFEST}, and it is restored."
    raise ImpossibleCheckpointError(f"The manifest of {str(source)!r} was altered. {remedy}")
