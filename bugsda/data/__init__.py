"""Users' files, in every layout, read into one `Study`. `read.py` has the steps."""

from bugsda.data.read import read_study
from bugsda.data.study import Study
from bugsda.data.table import Table

__all__ = ["Study", "Table", "read_study"]
