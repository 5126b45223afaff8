# The multinomial (Poisson) model of Royle, Converse and Link's Table 1.
# THE DATA ARE SIMULATED: a stand-in built to the published design, not the authors' field data.
# With the real data, change the two paths below. `--form collapsed` gives the same posterior in seconds.
data:
  captures: deer_mouse/simulated_captures.csv
  strata: deer_mouse/simulated_strata.csv
  n_occasions: n_occasions
abundance:
  family: poisson
  formula: trt + factor(block) + factor(year)
  psi: constrained
detection:
  formula: caught_before
augmentation:
  M: 1089
  form: augmented
mcmc:  # with no number of draws, sampling goes on until it has converged
  chains: 4
  adapt: 200
  burnin: 300
  seed: 1
