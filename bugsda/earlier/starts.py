"""Initial values for a new chain of a run whose BUGS program an earlier release wrote.

A run keeps the program that it began with. Such a program may sample nodes that today's does not, so each function here
gives some of those, at the same starting point. The program then takes the ones that it has.
"""

import re
from copy import copy
from dataclasses import replace

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs import Plan, Program
from bugsda.bugs.augmented import Augmented
from bugsda.bugs.noise import PrintedNoise, ScaledNoise, SparseNoise
from bugsda.draws import Draws
from bugsda.model import Description
from bugsda.model.code import Values
from bugsda.model.nodes import Node
from bugsda.planning.starts import draw_start
from bugsda.seeds import Purpose, generator

LEAP_REACH = 10  # the coordinates w are this many times the node `leap`


def inits_for(program: Program, plan: Plan, seed: int, chain: int) -> dict[str, Array]:
    """Return a chain's initial values under the program that its run folder holds."""
    if program.stochastic == plan.program.stochastic:
        return plan.inits(seed, chain)
    rng = generator(seed, Purpose.START, chain)
    w, theta = draw_start(plan.approximation, plan.likelihood, plan.M, rng)
    if isinstance(plan.writer, Augmented):
        return program.usable(_padded(program, plan.writer, w, theta, rng))
    return program.usable(_collapsed(program, plan, w, theta, rng))


def _collapsed(program: Program, plan: Plan, w: Array, theta: Draws, rng: np.random.Generator) -> Values:
    writer = plan.collapsed_writer(samples_quantiles="w_quantile" in program.stochastic)
    inits = writer.inits(w, theta, rng)
    if "class_move" in inits and "class_move" not in program.stochastic:  # classes had no coordinates of their own
        inits["w"] = w
        for predictor in plan.model.groupings:
            inits[f"{predictor}_w"] = np.zeros_like(inits[f"{predictor}_w"])
    return inits


def _padded(program: Program, writer: Augmented, w: Array, theta: Draws, rng: np.random.Generator) -> Values:
    model = writer.model
    writer = copy(writer)
    writer.rows = replace(writer.rows, regime=None)  # a row drew g directly
    inits = writer.inits(w, theta, rng)
    if "combination" in inits:
        inits["profile"] = inits["combination"]
    for node in model.parameters.blocks:
        if f"{node}_centred" in inits or f"{node}_c" in program.stochastic:
            inits |= _decorrelated(program, model, node, theta)
    if model.abundance.dcm:
        for noise in (PrintedNoise, ScaledNoise, SparseNoise):
            with np.errstate(all="ignore"):
                inits |= writer.noise_inits(noise(model.abundance.free, writer.caught), theta)
        inits["stretch"] = 1  # the sparse noise's b
    if "leap" in program.stochastic:
        inits |= {"leap": _leaps(program, model, theta), "stretch": 0}
    return inits


def _decorrelated(program: Program, model: Description, node: str, theta: Draws) -> Values:
    """Return a regression's coefficients where the first few were sampled as `_c`, each leaning on those after it."""
    abundance = model.abundance
    coefficients = theta[node][0]
    shift = np.zeros(len(coefficients))
    if node == Node.BETA and abundance.free:
        coefficients = coefficients[1:]
        shift = shift[1:]
    elif node == Node.BETA and abundance.dcm:
        shift = abundance.level_direction * np.log(theta[Node.A][0])
    if f"{node}_lean" in program.data:
        shift = shift + program.data[f"{node}_lean"] @ coefficients
    shifted = [int(j) - 1 for j in re.findall(rf"(?m)^\s*{node}_c\[(\d+)\] ~", program.code)]
    is_shifted = np.isin(np.arange(len(coefficients)), shifted)
    sampled = np.where(is_shifted, coefficients + shift, np.nan)
    return {
        f"{node}_c": sampled[: max(shifted, default=-1) + 1],  # JAGS sizes an array by the last element that is set
        node: np.where(is_shifted, np.nan, coefficients),
    }


def _leaps(program: Program, model: Description, theta: Draws) -> Array:
    """Return the node that held the slopes of abundance and the DCM's eta, in pairs for Metropolis steps."""
    w = np.zeros(0)
    if "leap_root" in program.data:
        w = np.linalg.solve(program.data["leap_root"], theta[Node.BETA][0, 1:] - program.data["leap_centre"])
    if model.abundance.dcm:
        a = theta[Node.A][0]
        lam = np.exp(model.abundance.log_lambda(theta)[0])
        eta = theta[Node.SIZE][0] / lam
        shape = a + model.study.caught
        guess = shape / (1 + lam * model.study.n / (a * lam.sum()))
        w = np.append(w, np.sqrt(shape) * np.log(eta / guess))
    return np.pad(w, (0, len(w) % 2)) / LEAP_REACH
