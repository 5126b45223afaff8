"""From the files to the study and its account, step by step."""

from dataclasses import replace

from bugsda.config import DataConfig, OpenConfig
from bugsda.data.account import Account
from bugsda.data.assembly import assemble
from bugsda.data.formats import Files, open_files
from bugsda.data.formats.source import Sources, read_sources
from bugsda.data.roles import Covariates, decide_roles
from bugsda.data.roles.periods import by_period_alone, with_likely_period, with_secr_sessions
from bugsda.data.roles.sessions import with_session_key
from bugsda.data.selection import blank_missing_codes, select
from bugsda.data.study import Study
from bugsda.data.verify import Reading, verify_rows, verify_study


def read_study(
    config: DataConfig,
    covariates: Covariates | None = None,
    sources: Sources | None = None,
    periods: OpenConfig | None = None,
    area_unit: str = "ha",
) -> Study:
    """Return the study that the config's files hold.

    Without data.captures, the study is a design: it has strata and occasions, and no animals yet.
    `area_unit` is space.unit, which helps to tell kilometres from metres.
    """
    files = open_files(sources or read_sources(config), config, periods)
    return study_from(files, config, covariates or {}, periods, area_unit)


def study_from(
    files: Files, config: DataConfig, covariates: Covariates, periods: OpenConfig | None, area_unit: str = "ha"
) -> Study:
    """Return the study of files that are already open. Their tables and accounts are changed on the way."""
    blank_missing_codes(files, config)
    config = with_session_key(files, config)
    if periods:
        periods = with_secr_sessions(files, config, periods)
        config = by_period_alone(files, config, periods)
    roles = decide_roles(files, config, covariates, periods)
    if periods:
        periods = with_likely_period(files, roles, periods)
    selection = select(files, roles, config, covariates)
    reading = Reading(config, files, roles, selection, periods, area_unit)
    doubts = verify_rows(reading)
    assembled = assemble(selection, roles, config, covariates, periods)
    if assembled.study.n:
        doubts += verify_study(reading, assembled)
    account = Account(
        layout_chosen_by="config" if config.layout else "guess",
        files={role: table.account for role, table in files.tables.items()},
    )
    return replace(
        assembled.study,
        warnings=assembled.study.warnings + [doubt.text for doubt in doubts],
        harmless=[doubt.text for doubt in doubts if doubt.harmless],
        account=account,
    )
