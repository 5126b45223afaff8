"""Runs that began when each form had the same default run lengths for every study. model/effort.py has today's."""

from collections.abc import Callable
from dataclasses import replace

from bugsda.config import Config
from bugsda.model import Model


def with_lengths_as_begun(
    model: Model, asked: Config, read_begun: Callable[[], Config | None], is_same_job: Callable[[Model], bool]
) -> Model:
    """Return the model, with the form's full run lengths if it continues a run that began with those by default.

    `asked` is the user's config. `read_begun` returns that of the run in the folder, if there is one, and `is_same_job`
    says whether a model is that run's. The folder is not yet claimed, so the job asks again before it changes anything.
    """
    left_open = [key for key in ("adapt", "draws") if getattr(asked.mcmc, key) is None]
    begun = read_begun() if left_open else None
    if begun is None:
        return model
    kept = {}
    for key in left_open:
        full = getattr(model.form, key)
        if getattr(begun.mcmc, key) == full and getattr(model.config.mcmc, key) != full:
            kept[key] = full
    if not kept:
        return model
    longer = replace(model, config=model.config.changed(mcmc=kept))
    return longer if is_same_job(longer) else model
