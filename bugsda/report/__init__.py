"""report.html and its figures."""

from bugsda.report.page import write_report

__all__ = ["write_report"]
