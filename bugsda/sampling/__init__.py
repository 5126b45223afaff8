"""Running chains through JAGS, each in its own process, with checkpoints."""
