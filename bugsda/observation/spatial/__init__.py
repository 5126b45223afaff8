"""Spatial capture-recapture: each animal has an activity centre, and is caught more often in traps near it."""

from bugsda.observation.spatial.model import Spatial

__all__ = ["Spatial"]
