"""Every config key, with its type and default. docs/config.md says what each means."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PrivateAttr

from bugsda.choices import FAMILIES, FORMS, KERNELS, UNITS
from bugsda.config import values
from bugsda.config.values import MAX_METRES, mebibytes, seconds

MAX_OCCASIONS = 1000
FILES = ("captures", "strata", "occasions", "traps", "operation", "mask")  # the data keys that name one
AREA_SEARCHES = (
    "Polygon and transect detectors are not supported. Cut the area searched into cells, list their midpoints as "
    "traps, and set space.detector to proximity or count."
)


def _occasions(value: Any) -> int | str:
    value = values.whole(value)
    if isinstance(value, str):
        return value
    if values.is_count(value, MAX_OCCASIONS):
        return int(value)
    raise ValueError(f"write a whole number from 1 to {MAX_OCCASIONS}, or a column of the strata table")


def _detector(value: Any) -> Any:
    if str(value).lower().startswith(("polygon", "transect")):
        as_clause = AREA_SEARCHES[0].lower() + AREA_SEARCHES[1:].removesuffix(".")
        raise ValueError(as_clause)
    return values.squeezed(value)


def _total(value: Any) -> Any:
    """Let `site` stand for `{by: site}`."""
    return value if isinstance(value, dict | Total) else {"by": value}


def _duration(value: str) -> str:
    seconds(value)  # which refuses what it cannot read
    return value


def _memory(value: str) -> str:
    mebibytes(value)  # which refuses what it cannot read
    return value.strip()


Whole = Annotated[int, BeforeValidator(values.whole)]
Words = Annotated[list[str], BeforeValidator(values.words)]
Formula = Annotated[str, BeforeValidator(values.formula)]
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
Metres = Annotated[float | Literal["auto"], BeforeValidator(values.metres)]
lower = BeforeValidator(values.lower_case)
squeezed = BeforeValidator(values.squeezed)
one_or_more = BeforeValidator(values.listed)


class Section(BaseModel):
    """A group of keys, which refuses any that it does not know."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class TrapGrid(Section):
    """`data.trap_grid`: a rectangular grid of traps, in the place of a file of them."""

    rows: Whole = Field(default=10, ge=1, le=100)
    columns: Whole = Field(default=10, ge=1, le=100)
    spacing: Number = Field(default=10, gt=0, le=MAX_METRES)


class DataConfig(Section):
    """`data`: the files, what their columns hold, and which of their rows belong to the study."""

    captures: Path | None = None  # only `simulate` can do without
    strata: Path | None = None
    occasions: Path | None = None
    traps: Annotated[Path | list[Path], BeforeValidator(values.paths)] | None = None
    sessions: Words = []  # the stratum of each file of traps, where there are several
    trap_grid: TrapGrid | None = None  # in place of the traps
    operation: Path | None = None
    mask: Path | None = None
    stratum: Words = Field(default=["stratum"], min_length=1)
    n_occasions: Annotated[int | str, BeforeValidator(_occasions)] | None = None
    layout: Annotated[Layout, lower] | None = None
    columns: Words = []
    id: Annotated[str | list[str], BeforeValidator(values.column_names)] | None = None
    occasion: Annotated[str | list[str], BeforeValidator(values.column_or_date_columns)] | None = None
    occasion_length: Annotated[int, BeforeValidator(values.days)] | None = None  # in days
    occasion_columns: Words = []
    history: str | None = None
    frequency: str | None = None
    caught: str | None = None
    effort: str | None = None
    trap: str | None = None
    coordinates: Words = []
    coordinate_unit: Annotated[Literal["m", "km"], BeforeValidator(values.length_unit)] | None = None
    usage: Words = []
    deployment: Annotated[Words, AfterValidator(values.column_pairs)] = []
    out_of_action: Annotated[Words, AfterValidator(values.column_pairs)] = []
    trap_covariates: Words = []
    deaths: Annotated[str | dict[str, list[str]], BeforeValidator(values.deaths)] | None = None
    per_animal: dict[str, Annotated[Summary, lower]] = {}
    missing: dict[str, Words] = {}
    filter: dict[str, Words] = {}
    exclude: dict[str, Words] = {}
    unused: Words = []
    accept: Annotated[list[Doubt], one_or_more] = []
    encoding: Annotated[str, AfterValidator(values.encoding)] | None = None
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
        """Return every file by its role. Several files of traps are traps-1, traps-2 and so on."""
        files: dict[str, Path] = {}
        for role in FILES:
            given = getattr(self, role)
            if isinstance(given, list):
                files |= {f"{role}-{number}": path for number, path in enumerate(given, 1)}
            elif given is not None:
                files[role] = given
        return files


def file_keys(files: Mapping[str, Any]) -> dict[str, Any]:
    """Return the data keys that name these files, which are given as `DataConfig.files` gives them."""
    keys: dict[str, Any] = {}
    for name, path in files.items():
        role, _, number = name.partition("-")
        keys[role] = [*keys.get(role, []), path] if number else path
    return keys


class Total(Section):
    """One of `abundance.totals`: N summed over the strata within each level of some columns."""

    by: Words = []
    weight: str | None = None


class AbundanceConfig(Section):
    """`abundance`: the distribution of each stratum's N, and the regression on it."""

    family: Annotated[Literal[tuple(FAMILIES)], lower] = "poisson"  # type: ignore[valid-type]
    formula: Formula = "1"
    psi: Annotated[Literal["constrained", "free"], lower] | None = None
    totals: Annotated[list[Annotated[Total, BeforeValidator(_total)]], one_or_more] = []


class DetectionConfig(Section):
    """`detection`: the regression on the chance of capture, and any latent classes."""

    formula: Formula = "1"
    classes: Whole = Field(default=1, ge=1, le=10)
    nodes: Annotated[Whole, Field(ge=3, le=2000)] | None = None


class SpaceConfig(Section):
    """`space`: a spatial model's detectors, kernel and state space."""

    detector: Annotated[Literal["multi", "proximity", "count", "single"], BeforeValidator(_detector)] = "multi"
    kernel: Annotated[Literal[tuple(KERNELS)], squeezed] = "halfnormal"  # type: ignore[valid-type]
    link: Annotated[Literal["hazard", "logit"], squeezed] = "hazard"
    sigma: Formula = "1"
    buffer: Metres = "auto"
    spacing: Metres = "auto"
    unit: Annotated[Literal[tuple(UNITS)], squeezed] = "ha"  # type: ignore[valid-type]


class OpenConfig(Section):
    """`open`: an open model's periods, and its regressions on recruitment and survival."""

    recruitment: Formula = "1"
    survival: Formula = "1"
    period: Words = []
    gap: Annotated[Number, Field(gt=0)] | None = None
    intervals: Annotated[list[Annotated[Number, Field(ge=0)]], one_or_more] = []
    time: str | None = None
    unit: Annotated[float | str, BeforeValidator(values.time_unit)] | None = None


class IndividualsConfig(Section):
    """`individuals`: the distribution of the animals' own covariates."""

    formula: Formula = "1"
    lognormal: Words = []
    covariates: Words = []


class AugmentationConfig(Section):
    """`augmentation`: the ceiling M, and how the model is written in BUGS."""

    M: Annotated[int | Literal["auto", "none"], BeforeValidator(values.ceiling)] = "auto"
    form: Annotated[Literal[tuple(FORMS)], lower] = "augmented"  # type: ignore[valid-type]


class Until(Section):
    """`mcmc.until`: the diagnostics that sampling goes on until it reaches."""

    ess: Number = Field(default=400, gt=0)
    rhat: Number = Field(default=1.01, gt=1)
    max_draws: Annotated[Whole, Field(ge=10)] | None = None


class McmcConfig(Section):
    """`mcmc`: the chains and their lengths. A length that is not given is chosen for the model."""

    chains: Whole = Field(default=4, ge=1, le=256)
    adapt: Annotated[Whole, Field(ge=0)] | None = None
    burnin: Annotated[Whole, Field(ge=0)] | None = None
    draws: Annotated[Whole, Field(ge=4, le=10_000_000)] | None = None
    thin: Whole = Field(default=1, ge=1)
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None
    until: Until | None = None


class OutputConfig(Section):
    """`output`: the run folder, and whether it gets a report."""

    dir: Path | None = None
    report: bool = True


class SlurmConfig(Section):
    """`slurm`: what `bugsda submit` asks of the cluster."""

    partition: Annotated[str, Field(pattern=r"^[\w.,+-]+$")] | None = None
    account: Annotated[str, Field(pattern=r"^[\w.@:+-]+$")] | None = None
    time: Annotated[str, AfterValidator(_duration)] = "4h"
    memory: Annotated[str, AfterValidator(_memory)] | None = None
    requeue: bool = True
    command: Words = []


class Config(Section):
    """A whole config, validated."""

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
        """Return a copy that records what the data made of its `auto` keys."""
        copy = self.changed()
        copy._settled = settled
        return copy

    def changed(self, **sections: dict[str, Any] | None) -> "Config":
        """Return a copy with some keys set, as in `config.changed(mcmc={"seed": 1})`.

        `priors` and `truth` are replaced whole, and None removes a section.
        """
        copy = self.model_copy(deep=True)
        for name, keys in sections.items():
            old = getattr(copy, name)
            if name == "open" and old is None:
                old = OpenConfig()
            if keys is not None and isinstance(old, Section):
                setattr(copy, name, old.model_copy(update=keys))
            else:
                setattr(copy, name, keys)
        return copy

    def to_yaml(self) -> str:
        """Return the config as a file, less its empty keys and the optional sections that are at their defaults."""
        optional = ["individuals", "slurm", "truth"]
        if not self.data.is_spatial:
            optional.append("space")
        tree = {}
        for name, keys in self.model_dump(mode="json", exclude_none=True).items():
            if name in optional and getattr(self, name) == type(self).model_fields[name].default:
                continue
            filled = {key: value for key, value in keys.items() if value not in ([], {})}
            if filled:
                tree[name] = filled
        if len(self.data.stratum) == 1:
            tree["data"]["stratum"] = self.data.stratum[0]
        return yaml.safe_dump(tree, sort_keys=False, allow_unicode=True)
