"""Reading users' files in whatever encoding they were saved, and writing our own safely."""

import codecs
import csv
import io
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.claims import confirm, despite_denials
from bugsda.errors import InputError, Unreadable, UnreadableInput, suggestion

MAX_FILE_BYTES = 200_000_000
PARTIAL = ".partial-"
FALLBACK_ENCODING = "cp1252"
NO_SUCH_FILE = (FileNotFoundError, NotADirectoryError, IsADirectoryError)  # the only errors that say what is there

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def _reading(path: Path, failure: type[Unreadable] = Unreadable) -> Iterator[None]:
    """Raise `failure` for any error of the system's, except one that shows that there is no such file."""
    try:
        yield
    except NO_SUCH_FILE:
        raise
    except OSError as error:
        raise failure(path, error.strerror or error) from None


def is_present(path: Path) -> bool:
    """Say whether anything has this name. `Path.exists` would answer no to some errors, or from Python 3.14 to all."""
    try:
        with _reading(path):
            path.stat()
    except NO_SUCH_FILE:
        return False
    return True


def entries(folder: Path, prefix: str = "") -> list[Path]:
    """List what is in a folder and has a name that starts so. `Path.glob` would take an error for an empty folder."""
    try:
        with _reading(folder):
            return [path for path in folder.iterdir() if path.name.startswith(prefix)]
    except NO_SUCH_FILE:
        return []


def read_if_present(path: Path) -> bytes | None:
    """Return the whole of one of bugsda's own files, or None if there is no such file."""
    try:
        with _reading(path):
            return path.read_bytes()
    except NO_SUCH_FILE:
        return None


def read_arrays(path: Path) -> dict[str, Array] | None:
    """Return the arrays of an .npz file, or None if it is missing or damaged.

    It is read first and unpacked afterwards, since zipfile would report a failed read as damage.
    """
    content = read_if_present(path)
    if content is None:
        return None
    try:
        with np.load(io.BytesIO(content)) as archive:
            return dict(archive)
    except (MemoryError, ImportError):  # which are the machine's faults, and not the file's
        raise
    except Exception:  # damage has many types, from zipfile, zlib and NumPy
        return None


def read_bytes(path: Path) -> bytes:
    """Return the whole of a file that a user named."""
    try:
        with _reading(path, UnreadableInput), path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            content = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. {_hint_for_missing(path)}") from None
    except NO_SUCH_FILE as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Name a file you may read.") from None
    if too_large or len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_FILE_BYTES // 10**6} MB. "
            "Remove the columns and rows that this analysis does not use."
        )
    return content


def _hint_for_missing(path: Path) -> str:
    """Return a sentence that offers the files beside one that is not there."""
    if path.parent.is_dir():
        beside = sorted(other.name for other in path.parent.iterdir() if other.is_file())
        if beside:
            return suggestion(path.name, beside, "That folder has")
    return "Check the path."


class Decoded(NamedTuple):
    """A file's text, and the encoding that it was in."""

    text: str  # with \n line ends
    encoding: str


def decode(content: bytes, path: Path) -> str:
    return decoded(content, path, FALLBACK_ENCODING).text


def decoded(content: bytes, path: Path, fallback: str) -> Decoded:
    """Decode a file as UTF-8, UTF-16 or UTF-32 if it is one of those, and otherwise as `fallback`."""
    for encoding in _likely_encodings(content, fallback):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end of file
            return Decoded(text.replace("\r\n", "\n").replace("\r", "\n"), encoding)
    raise InputError(
        f"{path} is not text in a known encoding. Save it as UTF-8 text (CSV UTF-8 in Excel), "
        "or name a data file's with data.encoding."
    )


def _likely_encodings(content: bytes, fallback: str) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return [encoding]
    head = content[:400]
    if head.count(0) > len(head) // 4:  # in UTF-16, one of each Latin letter's two bytes is 0
        is_little_endian = head[1::2].count(0) > head[::2].count(0)
        return ["utf-16-le" if is_little_endian else "utf-16-be"]
    return ["utf-8", fallback]


def frame_as_csv(frame: Any) -> bytes:
    """Return a pandas DataFrame as R would save it. pandas' own row and column numbers are no part of the data."""
    has_row_names = _has_row_names(frame)
    headings = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in frame.columns]
    has_headings = headings != list(range(len(headings)))
    cells = frame.astype(object).map(_without_point_zero).set_axis(headings, axis=1)
    text: str = cells.to_csv(index=has_row_names, header=has_headings, quoting=csv.QUOTE_ALL, lineterminator="\n")
    return text.encode("utf-8-sig")


def _has_row_names(frame: Any) -> bool:
    """Say whether a DataFrame's index holds data that its columns do not."""
    names = [name for name in frame.index.names if name is not None]
    if names:
        return any(name not in frame.columns for name in names)
    return frame.index.is_unique and list(frame.index) != list(range(len(frame)))


def _without_point_zero(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return cell


def rename_over(new: Path, path: Path) -> None:
    """Put `new` in the place of `path`, provided that the folder is still this job's."""

    def attempt() -> None:
        confirm(path)
        new.replace(path)

    despite_denials(attempt)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` once it is whole and on disk, or else vanishes."""
    scratch = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        with despite_denials(lambda: scratch.open("r+b")) as file:  # some SMB mounts sync only what is open to write
            os.fsync(file.fileno())
        rename_over(scratch, path)
    except OSError as error:
        error.filename = str(path)  # a failed write names no file, and a failed open names the scratch one
        raise
    finally:
        with suppress(OSError):  # which must not hide the error that led here
            scratch.unlink()


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def write_file(path: Path, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(_as_bytes(content))


def holds(path: Path, content: bytes) -> bool:
    """Say whether the file is there with just this content."""
    return read_if_present(path) == content


def write_new_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write all of them, or none if that would replace a file with other content."""
    contents = {folder / name: _as_bytes(content) for name, content in files.items()}
    for path, content in contents.items():
        if is_present(path) and not holds(path, content):
            raise InputError(f"{path} already exists, and would be replaced. Name another folder, or remove it.")
    for path, content in contents.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_file(path, content)
