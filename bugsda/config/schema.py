"""Every config key, with its type and default."""

import codecs
import datetime
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr

from bugsda.choices import DAYS, FAMILIES, FORMS, KERNELS, UNITS

MAX_OCCASIONS = 1000
MAX_M = 1_000_000_000
MAX_METRES = 1_000_000
FILES = ("captures", "strata", "occasions", "traps", "operation", "mask")  # the data keys that name one
AREA_SEARCHES = (
    "Polygon and transect detectors are not supported. Cut the area searched into cells, list their midpoints as "
    "traps, and set space.detector to proximity or count."
)


def _whole(value: Any) -> Any:
    """Lets 1e4 and 2000.0 be the whole numbers that they are."""
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d+(\.\d*)?([eE][+-]?\d{1,2})?", value.strip()):
        return int(value) if value.strip().isdigit() else float(value)
    return value


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value  # NumPy's, in a config given from Python
    return value if isinstance(value, list | tuple) else [value]


def _words(value: Any) -> Any:
    """A config given from Python may hold True or a date where YAML would hold its text."""
    return [str(word) if isinstance(word, bool | datetime.date) else word for word in _listed(value)]


def _formula(value: Any) -> Any:
    return " ".join(str(value).split()) if isinstance(value, str | int) else value


def _ceiling(value: Any) -> int | str:
    value = _word(_whole(value))
    if value in ("auto", "none"):
        return str(value)
    if isinstance(value, int | float) and 1 <= value <= MAX_M and value == int(value):
        return int(value)
    raise ValueError(f"write a whole number from 1 to {MAX_M:,}, auto or none")


def _occasions(value: Any) -> int | str:
    value = _whole(value)
    if isinstance(value, str):
        return value
    if isinstance(value, int | float) and 1 <= value <= MAX_OCCASIONS and value == int(value):
        return int(value)
    raise ValueError(f"write a whole number from 1 to {MAX_OCCASIONS}, or a column of the strata table")


def _names(value: Any) -> str | list[str]:
    names = _listed(value)
    if not names or not all(isinstance(name, str | int) for name in names):
        raise ValueError("write a column's name, or a list of them")
    return str(names[0]) if len(names) == 1 else [str(name) for name in names]


def _occasion(value: Any) -> str | list[str]:
    names = _names(value)
    if isinstance(names, list) and len(names) != 3:
        raise ValueError("write one column, or the three of a date, as in [year, month, day]")
    return names


def _deaths(value: Any) -> str | dict[str, list[str]]:
    if isinstance(value, str | int):
        return str(value)
    if isinstance(value, dict) and len(value) == 1:
        return {str(column): [str(code) for code in _listed(codes)] for column, codes in value.items()}
    raise ValueError("write a 0/1 column, one column with its codes as in {fate: dead}, or all")


def _encoding(value: str) -> str:
    try:
        b"\0\0\0\0".decode(codecs.lookup(value).name)
    except (LookupError, ValueError):
        raise ValueError("write an encoding's name, such as mac_roman, cp1250 or shift_jis") from None
    return value


def _metres(value: Any) -> float | str:
    if _word(value) == "auto":
        return "auto"
    with suppress(TypeError, ValueError):
        if 0 < float(value) <= MAX_METRES:
            return float(value)
    raise ValueError(f"write auto, or a number of metres above 0 and up to {MAX_METRES:,}, without the unit")


def _time_unit(value: Any) -> float | str:
    if isinstance(value, str) and _word(value).removesuffix("s") in DAYS:
        return str(_word(value).removesuffix("s"))
    with suppress(TypeError, ValueError):
        if 0 < float(value) < math.inf:
            return float(value)
    raise ValueError(f"write {', '.join(DAYS)}, or a number above 0")


def _days(value: Any) -> int:
    match = re.fullmatch(r"(\d{1,4})?(?:\.0+)? ?(d|days?|nights?|w|weeks?)?", str(value).strip().lower())
    if not match or not match[0] or int(match[1] or 1) == 0:
        raise ValueError("write a whole number of days or weeks, such as 7 days")
    in_weeks = (match[2] or "").startswith("w")
    return int(match[1] or 1) * (7 if in_weeks else 1)


def _paths(value: Any) -> Path | list[Path]:
    paths = _listed(value)
    if not paths or not all(isinstance(path, str | Path) for path in paths):
        raise ValueError("write a file, a list with a file for each session, or a pattern such as traps_*.txt")
    return Path(paths[0]) if len(paths) == 1 else [Path(path) for path in paths]


def _pairs(columns: list[str]) -> list[str]:
    if len(columns) % 2:
        raise ValueError("write the columns in pairs of a first and a last day, as in [setup, retrieval]")
    return columns


def _length_unit(value: Any) -> Any:
    """This lets metres and kilometers stand for m and km."""
    word = re.sub(r"met(re|er)s?$", "m", str(_word(value)))
    return word.replace("kilo", "k")


def _detector(value: Any) -> Any:
    if str(value).lower().startswith(("polygon", "transect")):
        raise ValueError(f"{AREA_SEARCHES[0].lower()}{AREA_SEARCHES[1:-1]}")
    return _squeezed(value)


def _squeezed(value: Any) -> Any:
    """So that half-normal and 100 km^2 are understood."""
    return re.sub(r"[\s_^-]", "", value.lower()) if isinstance(value, str) else value


def _total(value: Any) -> Any:
    return value if isinstance(value, dict | Total) else {"by": value}


def seconds(duration: str) -> float:
    """The length of `90s`, `30m`, `1h30m`, `2d`, or Slurm's `4:00:00` and `1-12:00:00`."""
    text = duration.strip().lower().replace(" ", "")
    total = math.nan
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        total = sum(int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    elif re.fullmatch(r"(\d+(\.\d+)?(d|h|min|m|s))+", text):
        units = {"d": 86400, "h": 3600, "m": 60, "s": 1}
        total = sum(float(n) * units[unit] for n, unit in re.findall(r"([\d.]+)([dhms])", text))
    if not total > 0:
        raise ValueError("write a length of time with its unit, such as 90s, 30m, 4h, 2d or 4:00:00")
    return total


def _duration(value: str) -> str:
    seconds(value)
    return value


def mebibytes(size: str) -> int:
    """A size as Slurm reads it, where the unit is M unless one is given."""
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([KMGT])(?:I?B)?)?", size.strip().upper())
    if not match or ("." in size and not match[2]):
        raise ValueError("write a size with its unit, such as 8G or 500M")
    return math.ceil(float(match[1]) * 1024.0 ** ("KMGT".index(match[2] or "M") - 1))


def _memory(value: str) -> str:
    mebibytes(value)
    return value.strip()


Whole = Annotated[int, BeforeValidator(_whole)]
Words = Annotated[list[str], BeforeValidator(_words)]
Formula = Annotated[str, BeforeValidator(_formula)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Layout = Literal["wide", "history", "counts", "long", "removals", "mark", "secr"]
Summary = Literal["mean", "majority", "first"]
Doubt = Literal[
    "placeholder_tags",
    "rounded_tags",
    "alike_tags",
    "shared_tags",
    "totals",
    "long_span",
    "no_recaptures",
    "death_codes",
    "filters",
    "blank_rows",
    "always_caught",
    "empty_occasions",
    "missing_codes",
    "close_traps",
    "far_move",
    "separate_grids",
    "traps_off_mask",
    "small_mask",
    "shared_place",
    "far_trap",
    "unknown_category",
    "live_dead",
    "cut_run",
]
Metres = Annotated[float | Literal["auto"], BeforeValidator(_metres)]
lower, squeezed = BeforeValidator(_word), BeforeValidator(_squeezed)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class TrapGrid(Section):
    rows: Whole = Field(default=10, ge=1, le=100)
    columns: Whole = Field(default=10, ge=1, le=100)
    spacing: Number = Field(default=10, gt=0, le=MAX_METRES)


class DataConfig(Section):
    captures: Path | None = None  # only `simulate` can do without
    strata: Path | None = None
    occasions: Path | None = None
    traps: Annotated[Path | list[Path], BeforeValidator(_paths)] | None = None
    sessions: Words = []  # the stratum of each file of traps, where there are several
    trap_grid: TrapGrid | None = None  # in place of the traps
    operation: Path | None = None
    mask: Path | None = None
    stratum: Words = Field(default=["stratum"], min_length=1)
    n_occasions: Annotated[int | str, BeforeValidator(_occasions)] | None = None
    layout: Annotated[Layout, lower] | None = None
    columns: Words = []
    id: Annotated[str | list[str], BeforeValidator(_names)] | None = None
    occasion: Annotated[str | list[str], BeforeValidator(_occasion)] | None = None
    occasion_length: Annotated[int, BeforeValidator(_days)] | None = None  # in days
    occasion_columns: Words = []
    history: str | None = None
    frequency: str | None = None
    caught: str | None = None
    effort: str | None = None
    trap: str | None = None
    coordinates: Words = []
    coordinate_unit: Annotated[Literal["m", "km"], BeforeValidator(_length_unit)] | None = None
    usage: Words = []
    deployment: Annotated[Words, AfterValidator(_pairs)] = []
    out_of_action: Annotated[Words, AfterValidator(_pairs)] = []
    trap_covariates: Words = []
    deaths: Annotated[str | dict[str, list[str]], BeforeValidator(_deaths)] | None = None
    per_animal: dict[str, Annotated[Summary, lower]] = {}
    missing: dict[str, Words] = {}
    filter: dict[str, Words] = {}
    exclude: dict[str, Words] = {}
    unused: Words = []
    accept: Annotated[list[Doubt], BeforeValidator(_listed)] = []
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    date_order: Annotated[Literal["dmy", "mdy"], lower] | None = None
    groups: Words = []
    covariates: Words = []
    sheet: str | None = None
    strata_sheet: str | None = None
    occasions_sheet: str | None = None
    traps_sheet: str | None = None
    operation_sheet: str | None = None
    mask_sheet: str | None = None
    simulated: bool = False

    _frames: dict[str, bytes] = PrivateAttr({})

    @property
    def frames(self) -> dict[str, bytes]:
        """The tables that were given as DataFrames, as CSV text, by role. Their paths only name them."""
        return self._frames

    @property
    def is_spatial(self) -> bool:
        return bool(self.traps or self.trap_grid)

    @property
    def metres(self) -> float:
        """The length of one unit of the coordinates."""
        return 1000.0 if self.coordinate_unit == "km" else 1.0

    def files(self) -> dict[str, Path]:
        """Every file by its role. Several files of traps are traps-1, traps-2 and so on."""
        files: dict[str, Path] = {}
        for role in FILES:
            given = getattr(self, role)
            if isinstance(given, list):
                files |= {f"{role}-{number}": path for number, path in enumerate(given, 1)}
            elif given is not None:
                files[role] = given
        return files


def file_keys(files: Mapping[str, Any]) -> dict[str, Any]:
    """The data keys that name these files, which are given as `DataConfig.files` gives them."""
    keys: dict[str, Any] = {}
    for name, path in files.items():
        role, _, number = name.partition("-")
        keys[role] = [*keys.get(role, []), path] if number else path
    return keys


class Total(Section):
    by: Words = []
    weight: str | None = None


class AbundanceConfig(Section):
    family: Annotated[Literal[tuple(FAMILIES)], lower] = "poisson"  # type: ignore[valid-type]
    formula: Formula = "1"
    psi: Annotated[Literal["constrained", "free"], lower] | None = None
    totals: Annotated[list[Annotated[Total, BeforeValidator(_total)]], BeforeValidator(_listed)] = []


class DetectionConfig(Section):
    formula: Formula = "1"
    classes: Whole = Field(default=1, ge=1, le=10)
    nodes: Annotated[Whole, Field(ge=3, le=2000)] | None = None


class SpaceConfig(Section):
    detector: Annotated[Literal["multi", "proximity", "count", "single"], BeforeValidator(_detector)] = "multi"
    kernel: Annotated[Literal[tuple(KERNELS)], squeezed] = "halfnormal"  # type: ignore[valid-type]
    link: Annotated[Literal["hazard", "logit"], squeezed] = "hazard"
    sigma: Formula = "1"
    buffer: Metres = "auto"
    spacing: Metres = "auto"
    unit: Annotated[Literal[tuple(UNITS)], squeezed] = "ha"  # type: ignore[valid-type]


class OpenConfig(Section):
    recruitment: Formula = "1"
    survival: Formula = "1"
    period: Words = []
    gap: Annotated[Number, Field(gt=0)] | None = None
    intervals: Annotated[list[Annotated[Number, Field(ge=0)]], BeforeValidator(_listed)] = []
    time: str | None = None
    unit: Annotated[float | str, BeforeValidator(_time_unit)] | None = None


class IndividualsConfig(Section):
    formula: Formula = "1"
    lognormal: Words = []
    covariates: Words = []


class AugmentationConfig(Section):
    M: Annotated[int | Literal["auto", "none"], BeforeValidator(_ceiling)] = "auto"
    form: Annotated[Literal[tuple(FORMS)], lower] = "augmented"  # type: ignore[valid-type]


class Until(Section):
    ess: Number = Field(default=400, gt=0)
    rhat: Number = Field(default=1.01, gt=1)
    max_draws: Annotated[Whole, Field(ge=10)] | None = None


class McmcConfig(Section):
    chains: Whole = Field(default=4, ge=1, le=256)
    adapt: Annotated[Whole, Field(ge=0)] | None = None
    burnin: Annotated[Whole, Field(ge=0)] | None = None
    draws: Annotated[Whole, Field(ge=4, le=10_000_000)] | None = None
    thin: Whole = Field(default=1, ge=1)
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None
    until: Until | None = None


class OutputConfig(Section):
    dir: Path | None = None
    report: bool = True


class SlurmConfig(Section):
    partition: Annotated[str, Field(pattern=r"^[\w.,+-]+$")] | None = None
    account: Annotated[str, Field(pattern=r"^[\w.@:+-]+$")] | None = None
    time: Annotated[str, AfterValidator(_duration)] = "4h"
    memory: Annotated[str, AfterValidator(_memory)] | None = None
    requeue: bool = True
    command: Words = []


class Config(Section):
    data: DataConfig = DataConfig()
    abundance: AbundanceConfig = AbundanceConfig()
    detection: DetectionConfig = DetectionConfig()
    space: SpaceConfig = SpaceConfig()
    open: OpenConfig | None = None
    individuals: IndividualsConfig = IndividualsConfig()
    augmentation: AugmentationConfig = AugmentationConfig()
    priors: dict[str, str] = {}
    mcmc: McmcConfig = McmcConfig()
    output: OutputConfig = OutputConfig()
    slurm: SlurmConfig = SlurmConfig()
    truth: dict[str, Number] = {}

    _source: Path = PrivateAttr(Path("config"))
    _settled: dict[str, float] = PrivateAttr({})

    @property
    def source(self) -> Path:
        """The file that this config came from, for messages and the default run folder."""
        return self._source

    @property
    def settled(self) -> dict[str, float]:
        """What the data made of keys such as `buffer: auto`. The keys stay `auto`, so the job stays the same one."""
        return self._settled

    def settling(self, settled: dict[str, float]) -> "Config":
        copy = self.changed()
        copy._settled = settled
        return copy

    def changed(self, **sections: dict[str, Any] | None) -> "Config":
        """A copy with some keys set: `config.changed(mcmc={"seed": 1})`."""
        copy = self.model_copy(deep=True)
        for name, keys in sections.items():
            old = getattr(copy, name) or (OpenConfig() if name == "open" else {})
            setattr(copy, name, keys if keys is None or isinstance(old, dict) else old.model_copy(update=keys))
        return copy

    def to_yaml(self) -> str:
        tree = self.model_dump(mode="json", exclude_none=True)
        for name in ("individuals", "slurm", "truth", *["space"] * (not self.data.is_spatial)):
            if getattr(self, name) == type(self).model_fields[name].default:
                del tree[name]
        tree = {name: {k: v for k, v in keys.items() if v not in ([], {})} for name, keys in tree.items()}
        if len(self.data.stratum) == 1:
            tree["data"]["stratum"] = self.data.stratum[0]
        return yaml.safe_dump({k: v for k, v in tree.items() if v}, sort_keys=False, allow_unicode=True)
