"""A closed population in each stratum, whose animals have capture histories of 0s and 1s."""

from bugsda.observation.closed.model import Closed

__all__ = ["Closed"]
