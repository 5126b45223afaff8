"""What stands in for the keys that the run.json of an earlier release lacks."""

from collections.abc import Mapping
from typing import Any

# What `reliable: false` meant, before `findings` named the checks that had failed.
UNNAMED_FAULT = "did not converge or had too small an M"


def fitted_sections(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sections of the config that the draws are from, as far as the record has them.

    Format 1 and some of format 2 have none, so their config.yaml is trusted. No model before format 4 was open.
    """
    sections: dict[str, Any] = record.get("model", {})
    return {"open": None} | sections
