# Simulated data: voles trapped for 5 nights on 12 plots, half of them grazed.
# The model is the paper's Panel 1. Paths are relative to this file.
data:
  captures: voles/simulated_captures.csv  # a row for each animal: id, stratum, y1..y5
  strata: voles/simulated_strata.csv      # a row for each plot, with covariates
  n_occasions: 5
abundance:
  family: poisson     # or dcm, if plots vary more than their covariates explain
  formula: grazed     # log link
  totals: grazed      # also report N summed by this column
detection:
  formula: 1          # constant p; try caught_before
augmentation:
  M: auto             # the ceiling on N
  form: augmented     # the paper's code; collapsed gives the same posterior sooner
mcmc:
  draws: 5000
  seed: 1
truth:                # what the data were simulated from; only `bugsda simulate` reads it
  beta[Intercept]: 2.6
  beta[grazed]: -0.7
  p: 0.35
