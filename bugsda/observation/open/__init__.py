"""An open population in each stratum: animals enter and leave between periods, and are trapped within them."""

from bugsda.observation.open.answers import Open

__all__ = ["Open"]
