"""From the files to the study and its account, step by step."""

from bugsda.config import DataConfig, OpenConfig
from bugsda.data.account import Account
from bugsda.data.assembly import assemble
from bugsda.data.assembly.numbering import Numbering, numbered_through
from bugsda.data.formats import Files, open_files
from bugsda.data.formats.source import Sources, read_sources
from bugsda.data.roles import Covariates, decide_roles
from bugsda.data.roles.layouts import by_period_alone
from bugsda.data.selection import select
from bugsda.data.study import Study
from bugsda.data.verify import Reading, verify_rows, verify_study


def read_study(
    config: DataConfig,
    covariates: Covariates | None = None,
    sources: Sources | None = None,
    periods: OpenConfig | None = None,
) -> Study:
    """Without data.captures, the study is a design: it has strata and occasions, and no animals yet."""
    return study_from(open_files(sources or read_sources(config), config, periods), config, covariates or {}, periods)


def study_from(files: Files, config: DataConfig, covariates: Covariates, periods: OpenConfig | None) -> Study:
    config = by_period_alone(files, config, periods) if periods else config
    roles = decide_roles(files, config, covariates)
    selection = select(files, roles, config, covariates)
    numbering = numbered_through(selection, roles, config, periods) if periods else Numbering(selection, roles, config)
    reading = Reading(config, files, numbering.roles, numbering.selection, periods)
    doubts = verify_rows(reading)
    study = assemble(numbering, covariates, periods)
    study.warnings += doubts + (verify_study(reading, study) if study.n else [])
    study.account = Account("config" if config.layout else "guess", {r: t.account for r, t in files.tables.items()})
    return study
