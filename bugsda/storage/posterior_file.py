"""posterior.nc. Its `posterior` group is for people, and `nodes` holds what else later commands need."""

import errno
from pathlib import Path

import numpy as np

from bugsda.arrays import Array
from bugsda.draws import draw_count
from bugsda.errors import InputError, Unreadable
from bugsda.model import Model
from bugsda.model.nodes import Node
from bugsda.results.posterior import BY_STRATUM, Posterior
from bugsda.storage.netcdf import Group, opened_groups, write_groups
from bugsda.version import __version__


def draw_axes(posterior: Posterior) -> dict[str, Array]:
    """Return the labels along the axes `chain`, from 1, and `draw`, from 0."""
    chains = posterior.chains
    draws = draw_count(posterior.theta) // chains
    return {"chain": np.arange(1, chains + 1), "draw": np.arange(draws)}


def arviz_groups(posterior: Posterior) -> dict[str, Group]:
    """Return the groups that ArviZ reads: the labelled draws, and the number caught in each stratum."""
    variables, coords = posterior.labelled()
    attrs = {"inference_library": "bugsda", "inference_library_version": __version__}
    caught = {"n": (("stratum",), posterior.model.study.caught)}
    return {
        "posterior": Group(variables, draw_axes(posterior) | coords, attrs),
        "observed_data": Group(caught, {"stratum": coords["stratum"]}),
    }


def save_posterior(posterior: Posterior, path: Path) -> None:
    nodes = {
        name: (("chain", "draw", f"{name}_element"), posterior.by_chain(values))
        for name, values in posterior.theta.items()
        if name not in BY_STRATUM  # which `posterior` has
    }
    write_groups(path, arviz_groups(posterior) | {"nodes": Group(nodes, draw_axes(posterior))})


def _read_nodes(path: Path) -> dict[str, Array]:
    """Return the draws of every node, each (chains, draws, elements)."""
    with opened_groups(path) as tree:
        nodes = {str(name): node.to_numpy() for name, node in tree["nodes"].data_vars.items()}
        labelled = tree["posterior"]
        return nodes | {name: labelled[name].to_numpy() for name in BY_STRATUM if name in labelled}


def load_posterior(model: Model, path: Path) -> Posterior:
    try:
        nodes = _read_nodes(path)
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        # HDF5's own complaints have no number, and EINVAL is a seek to where a damaged file points.
        if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT, errno.EINVAL):
            raise Unreadable(path, error.strerror) from None
        raise InputError(f"{path} is missing or damaged. `bugsda merge {path.parent}` rebuilds it.") from None
    chains, draws = nodes[Node.PI].shape[:2]
    theta = {name: values.reshape(chains * draws, values[0, 0].size) for name, values in nodes.items()}
    return Posterior(model, theta, chains)
