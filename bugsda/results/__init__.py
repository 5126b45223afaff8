"""From chains to a run folder's draws, tables, checks and report."""
