"""A saved chain: numbered chunks, each with new draws and the state that follows them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bugsda.arrays import Array
from bugsda.claims import confirm
from bugsda.draws import Draws, draw_count, join_draws, select_draws
from bugsda.errors import BugsdaError
from bugsda.files import PARTIAL, entries, read_arrays, replacing
from bugsda.sampling.stopping import AGAIN

_HEADER = {"owner", "start", "end", "cpu_seconds"}


@dataclass
class Chunk:
    """What a chain did between two checkpoints."""

    start: int  # iterations, counted from the first of adaptation
    end: int
    draws: Draws
    state: dict[str, Array]
    cpu_seconds: float


class SavedChain(NamedTuple):
    """A chain's draws, as they are read back."""

    draws: Draws
    cpu_seconds: float  # of the whole chain


class Store(ABC):
    """Where one chain's chunks are kept. They are numbered from 1."""

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]: ...

    @abstractmethod
    def write(self, number: int, chunk: Chunk) -> None: ...

    @abstractmethod
    def discard_after(self, number: int) -> int:
        """Delete what follows the sound chunks, and say how many chunks that was."""

    def read(self, most: int) -> SavedChain:
        """Return the first `most` draws, or as many as there are."""
        chunks = list(self.chunks())
        parts = [chunk.draws for chunk in chunks if chunk.draws and draw_count(chunk.draws)]
        draws = select_draws(join_draws(parts), slice(most)) if parts else {}
        return SavedChain(draws, sum(chunk.cpu_seconds for chunk in chunks))


class MemoryStore(Store):
    """A store for a fit that has no run folder."""

    def __init__(self) -> None:
        self._chunks: list[Chunk] = []

    def chunks(self) -> Iterator[Chunk]:
        return iter(self._chunks)

    def write(self, number: int, chunk: Chunk) -> None:
        self._chunks.append(chunk)

    def discard_after(self, number: int) -> int:
        return 0  # nothing here is ever damaged


@dataclass
class ChainStore(Store):
    """A store in a run folder, with a file for each chunk."""

    folder: Path
    owner: str  # names the run and the chain, so that a chunk copied from another is never read

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:06d}.npz"

    def _chunk(self, number: int) -> Chunk | None:
        """Return None if the chunk is missing, damaged or another chain's. One that cannot be read is an error."""
        arrays = read_arrays(self._path(number))
        if arrays is None or not arrays.keys() >= _HEADER or str(arrays["owner"]) != self.owner:
            return None
        return Chunk(
            start=int(arrays["start"]),
            end=int(arrays["end"]),
            draws=_with_prefix("draws.", arrays),
            state=_with_prefix("state.", arrays),
            cpu_seconds=float(arrays["cpu_seconds"]),
        )

    def chunks(self) -> Iterator[Chunk]:
        """Yield the chunks up to the first that is missing, damaged or out of sequence."""
        reached = 0
        for number in count(1):
            chunk = self._chunk(number)
            if chunk is None or chunk.start != reached:
                return
            yield chunk
            reached = chunk.end

    def discard_after(self, number: int) -> int:
        saved = [path for path in entries(self.folder, "chunk-") if path.suffix == ".npz"]
        later = [path for path in saved if path.name > self._path(number).name]
        for path in [*later, *entries(self.folder, PARTIAL)]:
            confirm(path)
            path.unlink()
        return len(later)

    def write(self, number: int, chunk: Chunk) -> None:
        arrays = {f"draws.{name}": value for name, value in chunk.draws.items()}
        arrays |= {f"state.{name}": value for name, value in chunk.state.items()}
        header = {"owner": self.owner, "start": chunk.start, "end": chunk.end, "cpu_seconds": chunk.cpu_seconds}
        try:
            confirm(self.folder)
            self.folder.mkdir(exist_ok=True)
            with replacing(self._path(number)) as scratch, scratch.open("wb") as file:
                np.savez(file, **header, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            raise BugsdaError(f"its checkpoint cannot be written to {self.folder}: {error.strerror}. {AGAIN}") from None


def _with_prefix(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the arrays whose names have this prefix, by the rest of their names."""
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
