"""Tags that do not tell animals apart, and those that split one animal in two."""

import re
from collections.abc import Iterator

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
_NO_ANIMAL = re.compile("no(ne|.?fish|.?ca)|0", re.I)  # how such a code starts; an unmarked fish is still one
_DIGIT = re.compile(r"\d")
_EXPONENT = re.compile(r"(?P<mantissa>\d(?:[.,]\d+)?)[eE]\+(?P<exponent>\d\d)")


def _repeated(codes: Array) -> Array:
    """Return whether each of these numbers from 0 stands more than once."""
    return np.bincount(codes)[codes] > 1


def placeholders(reading: Reading) -> Iterator[Doubt]:
    """Doubt tags such as NONE, ? or 0, which may stand for no tag."""
    if not reading.roles.tag:
        return
    table = reading.table
    column = reading.roles.tag[-1]
    cells = table.columns[column]
    is_code = _may_be_no_tag(reading, column)
    if not is_code.any():
        return
    codes = list(pd.unique(cells[is_code]))[:20]
    merges_rows = is_code & _repeated(reading.animal)
    found = f"{table.where(np.argmax(is_code), column)}: {listing(map(repr, codes))} may stand for no tag"
    leave_out = f"leave them out with data.exclude: {{{as_yaml(column)}: {as_yaml(codes)}}}"
    if reading.is_log:
        yield Doubt(
            f"{found}, in {is_code.sum()} rows. Each code is read as one animal: {leave_out}.",
            "placeholder_tags",
            sure=any(map(_NO_TAG.fullmatch, pd.unique(cells[merges_rows]))),
        )
    elif reading.roles.layout == "removals":
        if any(map(_NO_ANIMAL.match, codes)):
            yield Doubt(f"{found}. If these rows hold no animal, {leave_out}.", "placeholder_tags")
    elif merges_rows.any():
        yield Doubt(
            f"{found}. Keep each row as an animal with data.unused: {as_yaml([column])}, or {leave_out}.", sure=True
        )
    else:
        yield Doubt(f"{found}, so a recapture could not be seen. If so, {leave_out}.", "placeholder_tags")


def _may_be_no_tag(reading: Reading, column: str) -> Array:
    """Return (rows,): whether each tag may be a code for none."""
    table = reading.table
    is_code = table.each(column, _PERHAPS_NO_TAG.fullmatch, bool) & ~table.missing(column)
    if reading.is_log:
        is_code |= _odd_ones_out(table, column) & _repeated(reading.codes(column))
    is_zero = np.zeros(len(table), bool)
    is_zero[is_code] = mapped(table.columns[column][is_code], lambda cell: not cell.strip("0.,"), bool)
    if is_zero.any() and _counts_from_zero(reading, column, is_zero):
        return is_code & ~is_zero
    return is_code


def _odd_ones_out(table: Table, column: str) -> Array:
    """Return (rows,): whether each tag is a word such as ESC among tags that have digits, or a 999 with no 998."""
    tags = table.distinct(column)
    odd = {code for code in ("999", "9999", "99999") if code in tags and str(int(code) - 1) not in tags}
    words = {tag for tag in tags if not _DIGIT.search(tag) and not is_missing(tag)}
    if 5 * len(words) < len(tags):
        odd |= words
    return table.each(column, odd.__contains__, bool)


def _counts_from_zero(reading: Reading, column: str, is_zero: Array) -> bool:
    """Return whether the tag 0 begins a run of numbers, as programs give them, and behaves as one animal does."""
    table = reading.table
    tags = table.columns[column]
    zero = tags[np.argmax(is_zero)]
    is_one = tags == re.sub(r"0(?=[.,]|$)", "1", zero, count=1)  # 001 after 000, and 1.0 after 0.0
    zero_rows = table.take(np.flatnonzero(is_zero))
    twice_on_an_occasion = _repeated(zero_rows.groups([*reading.roles.stratum, *reading.occasion_key])).any()
    occasions = table.groups(reading.occasion_key).max() + 1
    is_seldom_caught = 2 * is_zero.sum() <= occasions
    comes_before_one = np.argmax(is_zero) < np.argmax(is_one)
    return bool(not twice_on_an_occasion and is_one.any() and (is_seldom_caught or comes_before_one))


def rounded(reading: Reading) -> Iterator[Doubt]:
    """Doubt long numbers written as 9.89E+14, or written out again with zeros for the digits that were lost."""
    if not reading.roles.tag:
        return
    table = reading.table
    column = reading.roles.tag[-1]
    tags = table.distinct(column)
    certain = [tag for tag in tags if _has_lost_digits(tag)]
    suspects = certain or _padded_with_zeros(tags)
    if not suspects:
        return
    is_suspect = table.each(column, set(suspects).__contains__, bool)
    where = table.where(np.argmax(is_suspect), column)
    found = f"{where}: '{suspects[0]}' looks like a long tag that a spreadsheet has rounded"
    if reading.is_log:
        yield Doubt(
            f"{found}, which merges animals. Export the tags again from their source, with the column formatted as "
            "text.",
            "rounded_tags",
            sure=bool(certain),
        )
    elif reading.roles.history and (is_suspect & _repeated(reading.groups([column]))).any():
        yield Doubt(
            f"{found}. Each row here is one animal, so the tags are not needed: set data.unused: {as_yaml([column])}.",
            sure=True,
        )


def _has_lost_digits(tag: str) -> bool:
    """Return whether the tag has an exponent that hides digits.

    R writes 100000 as 1e+05, which loses nothing; a spreadsheet does so only from 12 digits on.
    """
    match = _EXPONENT.fullmatch(tag) if "+" in tag else None
    if not match:
        return False
    exponent = int(match["exponent"])
    return exponent >= 10 and len(match["mantissa"]) - 1 <= exponent


def _padded_with_zeros(tags: Array) -> list[str]:
    """Return the long numbers that end in zeros, if they all do or one has more zeros than chance would give."""
    long = [tag for tag in tags if len(tag) > 11 and tag.isdecimal()]
    padded = [tag for tag in long if tag.endswith("000000") or (len(tag) > 15 and not tag[15:].strip("0"))]
    is_telling = len(padded) == len(long) > 2 or any(tag.endswith("00000000") for tag in padded)
    return padded if is_telling else []


def row_numbers(reading: Reading) -> Iterator[Doubt]:
    """Doubt fish that are numbered from 1 on each pass, which look like the same fish caught again."""
    table = reading.table
    roles = reading.roles
    if not reading.is_log or len(table) < 10:
        return
    column = roles.tag[-1]
    if table.columns[column][0] != "1":
        return
    numbers_the_rows = headings.numbers_the_rows(table, column, roles.stratum + reading.occasion_key)
    if numbers_the_rows and repeats(table, column, roles.stratum) and 0 < reading.share_with_rows < 1:
        yield Doubt(
            f"{table.name}: '{column}' is read as the tag, but starts again from 1 on each occasion. If it "
            f"only numbers the rows of removals, set data.layout: removals and data.unused: {as_yaml(roles.tag)}; "
            "or name the tag with data.id.",
            "placeholder_tags",
        )


def in_several_strata(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Doubt a log's tags that stand in more than one stratum."""
    if not (reading.is_log and reading.roles.tag and reading.roles.occasion):
        return
    tags = tags_of(study.animals, reading.roles)
    codes, _ = pd.factorize(tags)
    shared = pd.unique(tags[_repeated(codes)])
    if not len(shared):
        return
    text = f"{len(shared)} tags are in more than one stratum, and count as one animal in each: {listing(shared, 5)}."
    if reading.periods:
        text += " If the strata are the periods of one population, name their column in open.period instead."
    yield Doubt(text, "shared_tags", harmless=not reading.periods)


def removed_twice(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Doubt a tag that stands twice in a stratum's rows of removals."""
    if reading.is_log or not (reading.roles.tag and reading.roles.occasion):
        return
    column = reading.roles.tag[-1]
    is_repeat = _repeated(reading.animal) & ~reading.table.missing(column)
    if is_repeat.any():
        yield Doubt(
            f"{reading.table.where(np.argmax(is_repeat), column)}: this tag stands twice in its stratum, but removal "
            "data take every row for a new animal. If animals were released and caught again, set data.layout: long.",
            "shared_tags",
        )


def alike(reading: Reading, study: Study) -> Iterator[Doubt]:
    """Doubt tags that differ only by a slip. In a table of histories, they would be one animal on two rows."""
    if not reading.roles.tag or reading.roles.layout == "removals":
        return
    column = reading.roles.tag[-1]
    tags = pd.unique(tags_of(reading.table, reading.roles)[~reading.table.missing(column)])
    if not len(tags):
        return
    plain_numbers = {tag for tag in tags if tag.isdecimal()}
    without_slips = {
        "in case, spacing or zeros": [_without_case_spacing_or_zeros(tag, plain_numbers) for tag in tags],
        "as the letter O and a zero": [tag.replace("O", "0").replace("o", "0") for tag in tags],
    }
    for how, spellings in without_slips.items():
        codes, _ = pd.factorize(np.array(spellings, dtype=object))
        shared_codes = pd.unique(codes[_repeated(codes)])
        if len(shared_codes):
            sets = [listing(tags[codes == code]) for code in shared_codes[:5]]
            yield Doubt(
                f"{reading.table.name}, column '{column}': tags that differ only {how} count as different animals: "
                f"{'; '.join(sets)}. Spell them alike if they are one.",
                "alike_tags",
            )


def _without_case_spacing_or_zeros(tag: str, plain_numbers: set[str]) -> str:
    """Return the tag's barest spelling. 985 121 is 985121 if the file has that too, but 1-12 is not 11-2."""
    if tag.isdecimal() and tag.isascii():
        return tag.lstrip("0")
    if tag.isalnum():
        return loosely(tag).lstrip("0")
    digits = re.sub(r"(?<=\d)[\s_-]", "", tag)
    spelling = digits if digits in plain_numbers else loosely(canonical(tag))
    return spelling.lstrip("0")
