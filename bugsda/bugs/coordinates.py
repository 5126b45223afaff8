"""The collapsed form's parameters and priors, as functions of the coordinates v."""

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.text import Member, Parts, lines, members, paragraphs, times
from bugsda.model import Description
from bugsda.model.code import CollapsedText, Values
from bugsda.model.nodes import Node
from bugsda.planning.bends import Bends

COORDINATES = Parts("bugs/coordinates")
QUANTILE_WIDTH = 0.0001  # the range that JAGS samples a quantile in
QUANTILE_DF = 8  # of the t distribution that it is a quantile of
FURTHEST_START = 12  # in SDs; further out, a quantile loses its digits


def _standard(by_quantiles: bool, w: str, j: str, precision: str = "1") -> str:
    """Return the BUGS that makes element j of the node w a standard normal."""
    part = "by_quantiles" if by_quantiles else "standard"
    return COORDINATES(part, w=w, j=j, width=QUANTILE_WIDTH, t=f"0, {precision}, {QUANTILE_DF}")


def quantile_scales(model: Description) -> Array:
    """Return the scale of each coordinate's t. That of an SD, or of a, can be far wider than its approximation."""
    scales = np.ones(model.parameters.size)
    for node, block in model.parameters.blocks.items():
        if block.kind == "bounded":
            scales[model.parameters.positions[node]] = 4
    return scales


def as_quantiles(w: Array) -> Array:
    from scipy.special import stdtr

    return QUANTILE_WIDTH * stdtr(QUANTILE_DF, w)


def _bounded(member: Member, j: int) -> str:
    low, high = member.prior.support
    part = "bounded_below" if np.isinf(high) else "bounded"
    return COORDINATES(part, m=member, j=j, low=f"{low:.15g} + " if low else "", width=f"{high - low:.15g}")


def mapped_shares(model: Description, node: str, name: str, moves: str = "") -> str:
    """Return the BUGS for the block of shares `node`, under this `name`. The node `moves` adds to their log odds."""
    positions = model.parameters.positions[node] + 1
    texts = [COORDINATES("first_share", node=node, share=name)]
    for c, j in enumerate(positions, 2):
        log_odds = f"v[{j}] + {moves}[{c - 1}]" if moves else f"v[{j}]"
        is_last = c == len(positions) + 1  # its log prior holds the first share's too, which has no coordinate
        and_first = f" + log({name}[1])" if is_last else ""
        texts.append(COORDINATES("share", node=node, share=name, c=c, j=j, log_odds=log_odds, and_first=and_first))
    return lines(*texts)


def mapped_block(model: Description, node: str, skip: int = 0) -> str:
    """Return the BUGS for a linear or bounded block, less its first `skip` elements."""
    block = model.parameters.blocks[node]
    positions = model.parameters.positions[node] + 1
    texts = []
    for member, j in zip(members(block.as_sampled)[skip:], positions[skip:], strict=True):
        if block.kind == "bounded":
            texts.append(_bounded(member, j))
        else:
            texts.append(COORDINATES("linear", m=member, j=j, value=f"v[{j}]"))
    return lines(*texts)


def _beta(model: Description, log_level: str) -> str:
    """Return the BUGS for beta, whose coordinates hold the DCM's log(a) and the node `log_level` too."""
    abundance = model.abundance
    held = ["log(a)"] if abundance.dcm else []
    if log_level:
        held.append(log_level)
    positions = model.parameters.positions[Node.BETA] + 1
    texts = []
    for at, member in enumerate(members(model.parameters.blocks[Node.BETA])):
        terms = [f"v[{positions[at]}]", *(times(abundance.level_direction[at], term) for term in held)]
        part = "level_of_free_psi" if abundance.free and at == 0 else "linear"
        texts.append(COORDINATES(part, m=member, j=positions[at], value=" - ".join(filter(None, terms))))
    return lines(*texts)


def bend_data(bends: Bends, root: Array) -> Values:
    """Return the bends as data. In BUGS the lags begin with a 0, so that every coordinate has at least one."""
    turn = np.pad(bends.turn, ((0, 0), (1, 0)))
    return {
        "bends": len(bends),
        "bend_reach": bends.coordinate + 1,
        "bend_root": bends.row @ root,
        "bend_turn": bends.row @ turn,
        "bend_shift": bends.shift,
        "curvature": bends.curvature,
        "softness": bends.softness,
        "turn": turn,
        "lags": 2 * np.searchsorted(bends.coordinate, np.arange(len(root)), side="right") + 1,
    }


def all_coordinates(model: Description, observed: CollapsedText, by_quantiles: bool, is_bent: bool = False) -> str:
    """Return the BUGS for the coordinates, and for every parameter and its prior."""
    parameters = [observed.coordinates]
    for node, block in model.parameters.blocks.items():
        if node == Node.BETA:
            parameters.append(_beta(model, observed.log_level))
        elif node not in model.parameters.observation_nodes:
            parameters.append(mapped_shares(model, node, node) if block.kind == "shares" else mapped_block(model, node))
    effects = [
        COORDINATES("random_effects", predictor=predictor, standard=_standard(by_quantiles, f"{predictor}_w", "l"))
        for predictor in model.groupings
    ]
    return COORDINATES(
        "coordinates",
        standard=_standard(by_quantiles, "w", "j", "w_precision[j]"),
        turn=COORDINATES("turn") if is_bent else "",
        bends=COORDINATES("bends") if is_bent else "",
        jacobian=" - sum(log_jacobian[])" if is_bent else "",
        parameters=lines(*parameters),
        random_effects=paragraphs(*effects),
    )
