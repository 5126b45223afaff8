"""The collapsed spatial model in NumPyro, as a whole command for spatial.py to time.

    python benchmarks/spatial_nuts.py GRID.npz WARMUP DRAWS dense|diagonal

It is given bugsda's cells, their symmetry, the distinct records and a start at the truth. It runs two chains in
parallel, in single precision, and prints the smallest ESS and some means.
"""

import json
import sys

import numpy as np
import numpyro

numpyro.set_host_device_count(2)

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpyro.distributions as dist  # noqa: E402
from numpyro.diagnostics import effective_sample_size  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_value  # noqa: E402

data = {name: jnp.asarray(values) for name, values in np.load(sys.argv[1]).items()}
DESIGN = jnp.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])


def model():
    prior = dist.Normal(0, 10**0.5)
    alpha, beta = numpyro.sample("alpha", prior.expand([3])), numpyro.sample("beta", prior.expand([5]))
    sigma = jnp.exp(numpyro.sample("log_sigma", dist.Normal(0, 10)))
    log_baseline, log_lambda = DESIGN @ alpha, data["X"] @ beta + data["offset"]
    miss = -jnp.log1p(jnp.outer(jnp.exp(log_baseline), jnp.exp(-data["distance"] / sigma).sum(axis=0)))
    detected = -jnp.expm1(5 * (miss[0] + miss[1])) @ data["share"]
    records = jax.nn.logsumexp(data["occasions"] @ miss[:, data["image_of"]] - data["summed"] / sigma, axis=1)
    counts = data["n"] @ log_lambda - jnp.exp(log_lambda).sum() * detected
    numpyro.factor("data", data["times"] @ records + data["hits"] @ log_baseline + counts)


start = {"alpha": jnp.array([-5.36, 3.89, 1.4]), "beta": jnp.array([0.52, 0.63, 0.42, -0.09, 0.76]), "log_sigma": 2.91}
kernel = NUTS(model, dense_mass=sys.argv[4] == "dense", init_strategy=init_to_value(values=start))
mcmc = MCMC(kernel, num_warmup=int(sys.argv[2]), num_samples=int(sys.argv[3]), num_chains=2, progress_bar=False)
mcmc.run(jax.random.PRNGKey(1))
draws = {name: np.asarray(values) for name, values in mcmc.get_samples(group_by_chain=True).items()}
means = {name: round(float(values.reshape(2 * int(sys.argv[3]), -1)[:, 0].mean()), 3) for name, values in draws.items()}
print(json.dumps({"ess": float(min(effective_sample_size(values).min() for values in draws.values()))} | means))
