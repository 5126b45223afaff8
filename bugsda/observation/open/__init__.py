"""An open population in each stratum: animals enter and leave between periods, and are trapped within them."""

from bugsda.observation.open.model import Open

__all__ = ["Open"]
