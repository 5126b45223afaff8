"""The three forms against the literal model, a Bernoulli node for each row and occasion, in ESS per CPU second.

    python benchmarks/literal.py [LITERAL_DRAWS]      # about 20 minutes on 2 cores

It keeps its runs in results/, and reuses those that it finds there.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import COLLAPSED, deer_mouse, fit

from bugsda.bugs import Program, make_plan
from bugsda.bugs.program import padded
from bugsda.results.diagnostics import summarise
from bugsda.sampling.jags import Sampler
from bugsda.tasks.job import checked_model, configure

WARMUP = 100
LITERAL = """model {
  for (j in 1:7) { beta[j] ~ dnorm(0, 0.1) }
  for (j in 1:2) { alpha[j] ~ dnorm(0, 0.1) }
  %s
  for (s in 1:S) {
    log(lam[s]) <- inprod(X[s, ], beta[])
    size[s] <- eta[s] * lam[s]
    gprobs[s] <- size[s] / sum(size[])
  }
  psi <- sum(size[]) / M
  for (i in 1:M) {
    g[i] ~ dcat(gprobs[])
    z[i] ~ dbern(psi)
    for (k in 1:K) {
      logit(p[i, k]) <- alpha[1] + alpha[2] * before[i, k]
      y[i, k] ~ dbern(z[i] * p[i, k] * sampled[g[i], k])
    }
  }
  N <- sum(z[])
}"""


def literal_chain(family: str, chain: int, draws: int) -> tuple[np.ndarray, float]:
    """It starts near the posterior, and is charged for its kept draws alone. Both favour it."""
    plan = make_plan(checked_model(configure(deer_mouse(family))))
    study, M, dcm = plan.model.study, plan.M, family == "dcm"
    theta = plan.approximation.theta(np.zeros((1, plan.model.parameters.size)))
    y = padded(study.y == 1, M, 0)
    data = {"S": study.S, "M": M, "K": study.K, "X": plan.model.abundance.X, "sampled": study.sampled, "y": y}
    data |= {"before": np.cumsum(y, axis=1) > y, "g": padded(study.stratum + 1, M, np.nan)}
    data |= {"z": padded(np.ones(study.n), M, np.nan)} | ({} if dcm else {"eta": np.ones(study.S)})
    parameters = ["beta", "alpha", "a"] if dcm else ["beta", "alpha"]
    inits = {name: theta[name][0] for name in parameters}
    inits |= {"eta": np.full(study.S, inits["a"][0])} if dcm else {}
    inits["z"] = padded(np.append(np.full(study.n, np.nan), np.ones(210)), M, 0)
    code = LITERAL % ("a ~ dunif(0, 1000)\n  for (s in 1:S) { eta[s] ~ dgamma(a, 1) }" if dcm else "")
    data = {name: np.atleast_1d(np.asarray(value, float)) for name, value in data.items()}
    sampler = Sampler(Program(code, data, [*parameters, "psi", "N"]), inits, chain)
    sampler.update(WARMUP)
    sampler.stop_adapting()
    began = time.process_time()
    sampler.record(draws)
    return np.hstack(list(sampler.recorded().values())), time.process_time() - began


def main(draws: int) -> None:
    print("| family | form | smallest ESS | CPU s | ESS per CPU s | times literal |")
    for family in ("poisson", "dcm"):
        with ProcessPoolExecutor(2) as pool:
            chains, seconds = zip(*pool.map(literal_chain, [family] * 2, [1, 2], [draws] * 2), strict=True)
        ess = summarise(list(np.concatenate(chains).T), 2)["ess_bulk"].min()
        literal = ess / sum(seconds)
        print(f"| {family} | literal | {ess:.0f} | {sum(seconds):.0f} | {literal:.3f} | 1 |", flush=True)
        for form, settings in (("augmented", ()), ("collapsed", COLLAPSED)):
            run = fit(deer_mouse(family), Path("results") / f"benchmark_{family}_{form}_1089", *settings)
            rate = run.ess / run.cpu_seconds
            figures = f"{run.ess:.0f} | {run.cpu_seconds:.1f} | {rate:.3f} | {rate / literal:,.1f}"
            print(f"| {family} | {form} | {figures} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
