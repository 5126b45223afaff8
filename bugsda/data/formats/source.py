"""An input's bytes, read once, with what the config says of its encoding and sheet."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from bugsda.config import DataConfig
from bugsda.data.account import FileAccount
from bugsda.files import FALLBACK_ENCODING, decoded, read_bytes

# An accented letter in UTF-8, as it looks when it is read in the fallback encoding.
_UTF8_LETTER = re.compile(f"\xc3[{bytes(range(0x80, 0xC0)).decode(FALLBACK_ENCODING, 'ignore')}]")


class _Decoded(NamedTuple):
    """A file's text, and the encoding that gave it."""

    text: str
    encoding: str


@dataclass
class Source:
    """One input file."""

    path: Path
    content: bytes
    encoding: str | None = None
    sheet: str | None = None
    sheet_key: str | None = None  # the data key that can name its sheet
    suffix: str = ".csv"

    @classmethod
    def read(cls, path: Path, encoding: str | None = None) -> "Source":
        return cls(path, read_bytes(path), encoding, suffix=path.suffix.lower())

    @property
    def is_workbook(self) -> bool:
        """Whether it begins as an xlsx file or an old xls file does."""
        return self.content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))

    @cached_property
    def _decoded(self) -> _Decoded:
        text, encoding = decoded(self.content, self.path, self.encoding or FALLBACK_ENCODING)
        if encoding == FALLBACK_ENCODING:  # a file pasted together from both would spell one name in two ways
            text = _UTF8_LETTER.sub(lambda pair: pair[0].encode(encoding).decode(), text)
        return _Decoded(text, encoding)

    @property
    def text(self) -> str:
        return self._decoded.text

    def new_account(self) -> FileAccount:
        """Return an account for the file, which holds only any guess at its encoding."""
        account = FileAccount(self.path.name)
        if self.is_workbook or self.encoding or self._decoded.encoding != FALLBACK_ENCODING:
            return account
        text = "it is not UTF-8, and is read as Windows-1252"
        if accented := re.search(r"\w{0,15}[^\x00-\x7f]\w{0,15}", self.text[:1_000_000]):
            text += f", which gives {accented[0]!r}"
        account.guess(
            f"{text}. If that is misspelt, set data.encoding, such as mac_roman or cp1250.", encoding=FALLBACK_ENCODING
        )
        return account


Sources = dict[str, Source]  # by role, such as captures


def read_sources(config: DataConfig) -> Sources:
    sources = {}
    for role, path in config.files().items():
        source = Source(path, config.frames[role]) if role in config.frames else Source.read(path, config.encoding)
        kind, _, _ = role.partition("-")  # several files of traps are traps-1, traps-2 and so on
        source.sheet_key = "sheet" if role == "captures" else f"{kind}_sheet"
        source.sheet = getattr(config, source.sheet_key)
        sources[role] = source
    return sources
