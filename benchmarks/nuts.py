"""The collapsed deer mouse model in NumPyro, as a whole command for release.py to time.

    python benchmarks/nuts.py FAMILY CHAINS WARMUP DRAWS dense|block|diagonal

Prints the smallest ESS. It has the same sufficient statistics as bugsda, and writes no files.
"""

import csv
import sys
from pathlib import Path

import numpy as np
import numpyro

FAMILY, MASS = sys.argv[1], sys.argv[5]
CHAINS, WARMUP, DRAWS = map(int, sys.argv[2:5])
M = 1089
numpyro.set_host_device_count(CHAINS)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpyro.distributions as dist  # noqa: E402
from numpyro.diagnostics import effective_sample_size  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_value  # noqa: E402

folder = Path(__file__).parent.parent / "configs" / "deer_mouse"
strata, animals = (list(csv.DictReader((folder / f"simulated_{name}.csv").open())) for name in ("strata", "captures"))
marks = [("trt", "1"), ("block", "2"), ("block", "3"), ("year", "2001"), ("year", "2002"), ("year", "2003")]
X = np.array([[1, *(row[column] == level for column, level in marks)] for row in strata], float)
K = np.array([int(row["n_occasions"]) for row in strata])
n = np.array([sum(animal["stratum"] == row["stratum"] for animal in animals) for row in strata])
histories = ["".join(animal[f"y{k + 1}"] for k in range(10)).replace("NA", "") for animal in animals]
hits = np.array([len(histories), sum(h.count("1") - 1 for h in histories)])
trials = np.array([sum(h.index("1") + 1 for h in histories), sum(len(h) - h.index("1") - 1 for h in histories)])


def model():
    prior = dist.Normal(0, 10**0.5)
    alpha = numpyro.sample("alpha", prior.expand([2]))
    beta = numpyro.sample("beta", prior.expand([7]))
    size = jnp.exp(X @ beta)
    if FAMILY == "dcm":
        a = numpyro.sample("a", dist.Uniform(0, 1000))
        size = size * a * numpyro.sample("noise", dist.Gamma(a, a).expand([len(n)]))
    logit = jnp.cumsum(alpha)
    catch = size @ -jnp.expm1(-K * jax.nn.softplus(logit[0]))
    psi = numpyro.deterministic("psi", size.sum() / M)
    seen = n @ jnp.log(size) + hits @ logit - trials @ jax.nn.softplus(logit)
    numpyro.factor("data", jnp.where(psi < 1, seen + (M - n.sum()) * jnp.log1p(-catch / M), -jnp.inf))


start = {"alpha": jnp.array([-2.0, 0.0]), "beta": jnp.zeros(7).at[0].set(1.0), "a": 4.0, "noise": jnp.ones(len(n))}
dense = [("alpha", "beta", *["a"] * (FAMILY == "dcm"))] if MASS == "block" else MASS == "dense"
kernel = NUTS(model, dense_mass=dense, init_strategy=init_to_value(values=start))
mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
mcmc.run(jax.random.PRNGKey(1))
draws = mcmc.get_samples(group_by_chain=True)
print(min(effective_sample_size(np.asarray(values)).min() for name, values in draws.items() if name != "noise"))
