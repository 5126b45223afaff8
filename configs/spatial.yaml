# Simulated data: mice trapped for 5 nights on 6 grids of 49 traps, half of them thinned.
# data.traps makes the model spatial, so the abundance formula is for density. Paths are relative to this file.
data:
  captures: spatial/simulated_captures.csv  # a row for each capture: stratum, id, occasion, trap, sex
  strata: spatial/simulated_strata.csv      # a row for each grid, with covariates
  traps: spatial/simulated_traps.csv        # trap, x and y in metres; here the same for every grid
  n_occasions: 5
space:
  detector: multi     # an animal is in at most one trap a night; or proximity, or count
  kernel: halfnormal  # or exponential
  sigma: sex          # the scale of movement, on the log scale
  buffer: auto        # metres round the traps
  unit: ha
abundance:
  formula: thinned    # log(density)
detection:
  formula: 1          # the log of the baseline; try caught_here
augmentation:
  form: collapsed     # takes seconds; augmented gives the same posterior in hours
mcmc:
  seed: 1
truth:                # what the data were simulated from; only `bugsda simulate` reads it
  beta[Intercept]: 2.5
  beta[thinned]: 0.5
  alpha[Intercept]: -2.2
  log_sigma[Intercept]: 2.5
  log_sigma[sex=m]: 0.3
  proportion[sex=f]: 0.5
  proportion[sex=m]: 0.5
