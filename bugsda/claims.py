"""One job at a time in a folder, by atomic file operations alone: a cluster's locks may fail, or bind only one node.

A claim is a directory that holds one file, which has a name of its own. It is taken by renaming a ready directory
into place, which fails while another's file is there. A dead job's claim is broken by deleting that very file, so two
jobs that both find it dead cannot break each other's. The holder keeps changing the file, and others time its silence
by their own clocks, so the nodes' clocks need not agree.
"""

import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import TypeVar

from bugsda.activity import step
from bugsda.errors import BugsdaError

PREFIX = ".claim-"
BEAT_SECONDS = 1.0
DEAD_SECONDS = 20.0  # of silence
PATIENCE_SECONDS = 3.0  # for a holder that is alive but may be ending
DENIAL_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 1.0, 2.0)  # in seconds, between the tries of what was denied

Result = TypeVar("Result")


class _Held(threading.local):
    """The files of this thread's claims. A worker process has those of the thread that started it."""

    def __init__(self) -> None:
        self.files: set[Path] = set()


held = _Held()


def despite_denials(attempt: Callable[[], Result]) -> Result:
    """Try for some seconds. Windows' disks and shares deny a rename while a virus scanner has the file open."""
    for pause in DENIAL_PAUSES:
        try:
            return attempt()
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EBUSY):
                raise
        time.sleep(pause)
    return attempt()


def _whereabouts() -> list[str]:
    """Return what two processes must share for a process id to mean the same to both."""
    place = [socket.gethostname()]
    with suppress(OSError):
        place += [Path("/proc/sys/kernel/random/boot_id").read_text().strip(), os.readlink("/proc/self/ns/pid")]
    return place


def _has_ended(pid: int) -> bool:
    with suppress(OSError):
        _, _, after_its_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")
        state = after_its_name.split()[0]
        return state == b"Z"  # a zombie
    try:
        os.kill(pid, 0)
    except OSError as error:
        return error.errno == errno.ESRCH
    return False


def _is_surely_dead(content: bytes, here: list[str]) -> bool:
    """Say whether a claim's file names a process that was on this node and has ended."""
    with suppress(ValueError, KeyError, TypeError, OverflowError):
        holder = json.loads(content)
        return holder["where"] == here and _has_ended(holder["pid"])
    return False


@dataclass
class _Claim:
    """One job's claim, and what that job has seen of the holder while it waits."""

    directory: Path
    if_busy: str | None = None  # the message to fail with if a live job holds it, or None to wait
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    where: list[str] = field(default_factory=_whereabouts)
    seen: dict[Path, bytes] = field(default_factory=dict)  # the holder's file at the last look
    silence: float = 0.0  # the seconds for which that has not changed
    holder_is_alive: bool = False  # whether this holder has been seen to change it

    @property
    def file(self) -> Path:
        return self.directory / self.name

    def signed(self, beat: int) -> bytes:
        """Return the file's content, which is always of one length so that it can be written over itself."""
        return json.dumps({"beat": f"{beat:012d}", "pid": os.getpid(), "where": self.where}).encode()

    def take(self) -> bool:
        """Take the claim if it is free, and say whether this job now has it."""
        ready = self.directory.with_name(f".claiming-{self.name}")
        try:
            ready.mkdir()
            (ready / self.name).write_bytes(self.signed(0))
            despite_denials(lambda: self._move_in(ready))
        except OSError as error:
            error.filename = str(self.directory.parent)  # `ready` is gone by the time that anyone reads the message
            raise
        finally:
            with suppress(OSError):
                (ready / self.name).unlink(missing_ok=True)
                ready.rmdir()
        return self.file.exists()

    def _move_in(self, ready: Path) -> None:
        """Rename `ready` into place. It is no error if a claim is there already."""
        self._remove_if_empty()
        try:
            ready.rename(self.directory)
        except OSError as error:
            # NFS may report a rename as failed when it was only repeated, so the file decides.
            if error.errno not in (errno.EEXIST, errno.ENOTEMPTY) and not self.directory.exists():
                raise

    def watch(self, seconds: float) -> None:
        """Look at the holder, `seconds` after the last look, and break its claim if it is dead."""
        try:  # read and not stat, since NFS asks its server anew only when a file is opened
            now = {file: file.read_bytes() for file in self.directory.iterdir()}
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            return
        if now == self.seen:
            self.silence += seconds
        else:
            self.silence = 0.0
            self.holder_is_alive = now.keys() == self.seen.keys()  # a new holder has yet to show that
        self.seen = now
        for file, content in now.items():
            if self.silence > DEAD_SECONDS or _is_surely_dead(content, self.where):
                file.unlink(missing_ok=True)

    def release(self) -> None:
        held.files.discard(self.file)
        with suppress(OSError):
            despite_denials(self.file.unlink)
            self._remove_if_empty()

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self.directory.rmdir()


def _beat(claims: list[_Claim], ended: threading.Event) -> None:
    """Keep changing the claims' files until `ended` is set, to show that this job is alive."""
    for beat in count(1):
        if ended.wait(BEAT_SECONDS):
            return
        for claim in claims:
            with suppress(OSError), claim.file.open("r+b") as file:  # which never brings a broken claim back
                file.write(claim.signed(beat))
                file.flush()
                os.fsync(file.fileno())


@step("Waiting for another job that is using the folder")
def _take_all(claims: list[_Claim]) -> None:
    """Take the claims side by side, so that the wait for several dead jobs is no longer than for one."""
    pending = claims
    waited = 0.0
    pause = 0.02
    last_look = time.monotonic()
    told = False
    while pending := [claim for claim in pending if not claim.take()]:
        # When the file server stalls, the holder stalls too; so a long gap between two looks counts for little.
        now = time.monotonic()
        seconds = min(now - last_look, BEAT_SECONDS)
        last_look = now
        waited += seconds
        for claim in pending:
            claim.watch(seconds)
            is_beating = claim.holder_is_alive and claim.silence < 2 * BEAT_SECONDS
            if claim.if_busy and is_beating and waited > PATIENCE_SECONDS:
                raise BugsdaError(claim.if_busy)
            if claim.silence > 5 * BEAT_SECONDS and not told:
                told = True
                folder = claim.directory.parent
                print(f"Waiting up to {DEAD_SECONDS:.0f} s for a silent job to give up {folder}.", file=sys.stderr)
        time.sleep(pause)
        pause = min(1.5 * pause, BEAT_SECONDS / 2)


@contextmanager
def claimed(folder: Path, wanted: Mapping[str, str | None]) -> Iterator[None]:
    """Hold each named claim in `folder`. With it comes the message to fail with if it is busy, or None to wait."""
    claims = [_Claim(folder.absolute() / f"{PREFIX}{name}", if_busy) for name, if_busy in wanted.items()]
    ended = threading.Event()
    heart = threading.Thread(target=_beat, args=(claims, ended), daemon=True)
    heart.start()
    try:
        _take_all(claims)
        held.files.update(claim.file for claim in claims)
        yield
        confirm(folder)  # what was read under the claims is good only if they lasted
    finally:
        ended.set()
        heart.join()
        for claim in claims:
            claim.release()


def are_exclusive(folder: Path) -> bool:
    """Say whether this file system grants a claim, refuses it to a second job, and grants it once it is free."""
    first = _Claim(folder / f"{PREFIX}trial")
    second = _Claim(folder / f"{PREFIX}trial")
    granted = first.take()
    granted_twice = second.take()
    first.release()
    granted_once_free = second.take()
    second.release()
    return granted and not granted_twice and granted_once_free


def confirm(path: Path) -> None:
    """Fail if this job has lost its claim on the folder that `path` is in. Call it before `path` is changed.

    A job that was suspended, and taken for dead, must not write over its successor.
    """
    for file in held.files:
        folder = file.parent.parent
        if path.absolute().is_relative_to(folder) and not file.exists():
            raise BugsdaError(
                f"{folder} is no longer this job's: it was moved, or another job took it over while this one was "
                "suspended. Run the same command again once no other job is using it."
            )
