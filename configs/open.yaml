# Simulated data: voles on 6 plots, half of them mown, trapped for 3 nights in each of 6 months.
# The section `open` lets animals enter and leave between the months. Paths are relative to this file.
data:
  captures: open/simulated_captures.csv    # a row for each animal: id, stratum, y1..y18, sex
  strata: open/simulated_strata.csv        # a row for each plot, with covariates
  occasions: open/simulated_occasions.csv  # a row for each night, with its session and date
  deaths: lost_on_capture
open:
  period: session     # the robust design; without it, each occasion is a period
  time: date          # gives the intervals, which here are unequal
  unit: month
  recruitment: mown   # log(recruits per month)
  survival: sex       # logit(survival over one month); try period, or (1 | period)
abundance:
  formula: mown       # log(abundance in the first period)
detection:
  formula: 1          # on each night; try caught_before
augmentation:
  form: collapsed     # takes seconds; augmented gives the same posterior in many minutes
mcmc:
  seed: 1
truth:                # what the data were simulated from; only `bugsda simulate` reads it
  beta[Intercept]: 3.0
  beta[mown]: -0.3
  recruitment[Intercept]: 2.1
  recruitment[mown]: -0.7
  survival[Intercept]: 1.1
  survival[sex=m]: -0.6
  p: 0.35
  proportion[sex=f]: 0.5
  proportion[sex=m]: 0.5
