# Simulated data: flocks seen on 4 surveys, with flock size as the stratum. N counts flocks.
# List every size that can occur in the strata table, also those that were never seen.
data:
  captures: group_size/simulated_captures.csv
  strata: group_size/simulated_strata.csv
  n_occasions: 4
abundance:
  formula: size
  totals:
    - weight: size        # flocks times their size: the number of individuals
detection:
  formula: I(size - 1)    # larger flocks are easier to see
augmentation:
  form: collapsed
mcmc:
  seed: 1
truth:
  beta[Intercept]: 4.5
  beta[size]: -0.4
  alpha[Intercept]: -1.3
  alpha[I(size-1)]: 0.4
