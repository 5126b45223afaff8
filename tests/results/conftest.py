import pytest
from verdict_studies import FAULTS

import bugsda


@pytest.fixture(scope="session")
def fit(tmp_path_factory):
    """Fits a study in fixtures/model-faults with some overrides, once for all the tests that ask."""
    runs = {}

    def fit(case, *overrides):
        if (case, overrides) not in runs:
            runs[case, overrides] = bugsda.fit(
                FAULTS / case / "config.yaml",
                out=tmp_path_factory.mktemp(case),
                overrides=["output.report=false", *overrides],
                quiet=True,
            )
        return runs[case, overrides]

    return fit
