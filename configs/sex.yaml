# Simulated data: one population, with sex as the stratum (S = 2).
# exp(beta[sex=male]) is the sex ratio; `pi` in abundance.csv is each sex's share.
data:
  captures: sex/simulated_captures.csv
  strata: sex/simulated_strata.csv
  n_occasions: 6
abundance:
  formula: sex
detection:
  formula: sex        # males are caught more often, so the raw counts overstate them
augmentation:
  form: collapsed
mcmc:
  seed: 1
truth:
  beta[Intercept]: 4.6
  beta[sex=male]: -0.4
  alpha[Intercept]: -1.5
  alpha[sex=male]: 0.9
