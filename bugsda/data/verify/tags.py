"""Tags that do not tell animals apart, and those that split one animal in two."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from bugsda.arrays import Array
from bugsda.data import headings
from bugsda.data.assembly.log import tags_of
from bugsda.data.roles.layouts import repeats
from bugsda.data.study import Study
from bugsda.data.table import Table, canonical, is_missing, loosely, mapped
from bugsda.data.verify.doubt import Doubt, Reading
from bugsda.errors import as_yaml, listing

_NO_TAG = re.compile(
    r"\?+|none|unk(nown)?|unid(entified)?|unread(able)?|illegible|missing|escaped?|"
    r"(un|no|not)[\s_-]?(mark|tag|band|ring|id|fish|capture|catch)(s|ed|ged)?",
    re.I,
)
_PERHAPS_NO_TAG = re.compile(rf"{_NO_TAG.pattern}|0+([.,]0+)?|-1|-9+|-+|new|lost|dead|empty|.*\?.*", re.I)
_DIGIT = re.compile(r"\d")
_EXPONENT = re.compile(r"(\d(?:[.,]\d+)?)[eE]\+(\d\d)")


def _repeated(codes: Array) -> Array:
    return np.bincount(codes)[codes] > 1


def _counts_from_zero(reading: Reading, column: str, zeros: Array) -> bool:
    """Whether 0 begins a run of numbers, as programs give them, and behaves as one animal does."""
    table = reading.table
    occasion = reading.when
    zero = table.columns[column][np.argmax(zeros)]
    ones = table.columns[column] == re.sub(r"0(?=[.,]|$)", "1", zero, count=1)  # 001 after 000, and 1.0 after 0.0
    once = not _repeated(table.take(np.flatnonzero(zeros)).groups([*reading.roles.stratum, *occasion])).any()
    seldom = 2 * zeros.sum() <= table.groups(occasion).max() + 1
    return bool(once and ones.any() and (seldom or np.argmax(zeros) < np.argmax(ones)))


def _odd_ones_out(table: Table, column: str) -> Array:
    """A word such as ESC among tags that have digits, or a 999 with no 998."""
    tags = table.distinct(column)
    words = {tag for tag in tags if not _DIGIT.search(tag) and not is_missing(tag)}
    nines = {code for code in ("999", "9999", "99999") if code in tags and str(int(code) - 1) not in tags}
    odd = nines | (words if 5 * len(words) < len(tags) else set())
    return table.each(column, odd.__contains__, bool)


def placeholders(reading: Reading) -> Iterator[Doubt]:
    table = reading.table
    for column in reading.roles.tag[-1:]:
        cells = table.columns[column]
        found = table.each(column, _PERHAPS_NO_TAG.fullmatch, bool) & ~table.missing(column)
        found |= _odd_ones_out(table, column) & reading.is_log & _repeated(table.coded(column)[0])
        sure, zeros = found.copy(), found.copy()
        sure[found] = mapped(cells[found], _NO_TAG.fullmatch, bool)
        zeros[found] = mapped(cells[found], lambda cell: not cell.strip("0.,"), bool)
        if zeros.any() and _counts_from_zero(reading, column, zeros):
            found &= ~zeros
        if not found.any():
            continue
        codes, merged = list(pd.unique(cells[found]))[:20], _repeated(reading.groups(reading.roles.tag))
        start = f"{table.where(np.argmax(found), column)}: {listing(map(repr, codes))} may stand for no tag"
        leave_out = f"leave them out with data.exclude: {{{as_yaml(column)}: {as_yaml(codes)}}}"
        if reading.is_log:
            text = f"{start}, in {found.sum()} rows. Each code is read as one animal: {leave_out}."
            yield Doubt(text, "placeholder_tags", bool((sure & merged).any()))
        elif reading.roles.layout == "removals":
            text = f"{start}. If these rows hold no animal, {leave_out}."
            if any(re.match("(?i)no(ne|.?fish|.?ca)|0", code) for code in codes):  # an unmarked fish is still one
                yield Doubt(text, "placeholder_tags")
        elif (found & merged).any():
            yield Doubt(
                f"{start}. Keep each row as an animal with data.unused: {as_yaml([column])}, or {leave_out}.", sure=True
            )
        else:
            yield Doubt(f"{start}, so a recapture could not be seen. If so, {leave_out}.", "placeholder_tags")


def _lost_digits(tag: str) -> bool:
    """R writes 100000 as 1e+05, which loses nothing; a spreadsheet does so only from 12 digits on."""
    match = _EXPONENT.fullmatch(tag) if "+" in tag else None
    return bool(match and int(match[2]) >= 10 and len(match[1]) - 1 <= int(match[2]))


def rounded(reading: Reading) -> Iterator[Doubt]:
    """Long numbers as 9.89E+14, or written out again with zeros for the digits that were lost."""
    table = reading.table
    for column in reading.roles.tag[-1:]:
        cells = table.columns[column]
        tags = table.distinct(column)
        long = [tag for tag in tags if len(tag) > 11 and tag.isdecimal()]
        zeroed = [tag for tag in long if tag.endswith("0" * 6) or (len(tag) > 15 and not tag[15:].strip("0"))]
        certain = list(filter(_lost_digits, tags))
        telling = len(zeroed) == len(long) > 2 or any(tag.endswith("0" * 8) for tag in zeroed)
        suspects = certain or (zeroed if telling else [])
        found = mapped(cells, set(suspects).__contains__, bool) if suspects else np.zeros(0, bool)
        text = "looks like a long tag that a spreadsheet has rounded"
        if suspects and reading.is_log:
            yield Doubt(
                f"{table.where(np.argmax(found), column)}: '{suspects[0]}' {text}, which merges animals. Export the "
                "tags again from their source, with the column formatted as text.",
                "rounded_tags",
                sure=bool(certain),
            )
        elif suspects and reading.roles.history and (found & _repeated(reading.groups([column]))).any():
            way_out = f"Each row here is one animal, so the tags are not needed: set data.unused: {as_yaml([column])}."
            yield Doubt(f"{table.where(np.argmax(found), column)}: '{suspects[0]}' {text}. {way_out}", sure=True)


def row_numbers(reading: Reading) -> Iterator[Doubt]:
    """Fish numbered from 1 on each pass look like the same fish caught again."""
    table, roles = reading.table, reading.roles
    if reading.is_log and len(table) >= 10 and table.columns[roles.tag[-1]][0] == "1":
        numbered = headings.numbers_the_rows(table, roles.tag[-1], roles.stratum + reading.when)
        if numbered and repeats(table, roles.tag[-1], roles.stratum) and 0 < reading.rows_filled < 1:
            yield Doubt(
                f"{table.name}: '{roles.tag[-1]}' is read as the tag, but starts again from 1 on each occasion. If it "
                f"only numbers the rows of removals, set data.layout: removals and data.unused: {as_yaml(roles.tag)}; "
                "or name the tag with data.id.",
                "placeholder_tags",
            )


def shared(reading: Reading, study: Study) -> Iterator[Doubt]:
    if not reading.roles.tag or not reading.roles.occasion:
        return
    tags, column = tags_of(study.animals, reading.roles), reading.roles.tag[-1]
    if reading.is_log and (several := _repeated(pd.factorize(tags)[0])).any():
        found = pd.unique(tags[several])
        text = f"{len(found)} tags are in more than one stratum, and count as one animal in each: {listing(found, 5)}."
        if reading.periods:
            text += " If the strata are the periods of one population, name their column in open.period instead."
        yield Doubt(text, "shared_tags", harmless=not reading.periods)
    again = _repeated(reading.groups(reading.roles.tag)) & ~reading.table.missing(column)
    if not reading.is_log and again.any():
        yield Doubt(
            f"{reading.table.where(np.argmax(again), column)}: this tag stands twice in its stratum, but removal data "
            "take every row for a new animal. If animals were released and caught again, set data.layout: long.",
            "shared_tags",
        )


def alike(reading: Reading, study: Study) -> Iterator[Doubt]:
    """In a table of histories too, where they would be one animal on two rows."""
    if not reading.roles.tag or reading.roles.layout == "removals":
        return
    column = reading.roles.tag[-1]
    tags = pd.unique(tags_of(reading.table, reading.roles)[~reading.table.missing(column)])
    plain = set(filter(str.isdecimal, tags))

    def without_slips(tag: str) -> str:
        """985 121 is 985121 if the file has that too, but 1-12 is not 11-2."""
        if tag.isdecimal() and tag.isascii():
            return tag.lstrip("0")
        if tag.isalnum():
            return loosely(tag).lstrip("0")
        digits = re.sub(r"(?<=\d)[\s_-]", "", tag)
        return (digits if digits in plain else loosely(canonical(tag))).lstrip("0")

    slips: dict[str, Callable[[str], str]] = {
        "in case, spacing or zeros": without_slips,
        "as the letter O and a zero": lambda tag: tag.replace("O", "0").replace("o", "0"),
    }
    for how, spelling in slips.items():
        codes = pd.factorize(np.array(list(map(spelling, tags)), dtype=object))[0]
        if len(found := codes[_repeated(codes)] if len(codes) else codes):
            sets = [listing(tags[codes == code]) for code in pd.unique(found)[:5]]
            yield Doubt(
                f"{reading.table.name}, column '{column}': tags that differ only {how} count as different animals: "
                f"{'; '.join(sets)}. Spell them alike if they are one.",
                "alike_tags",
            )
