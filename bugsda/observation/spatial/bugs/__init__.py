"""The spatial model in BUGS."""
