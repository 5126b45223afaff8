"""The collapsed form's parameters and priors, as functions of the coordinates v."""

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.program import log_a_shift
from bugsda.bugs.text import Member, Parts, lines, members, paragraphs, plus
from bugsda.model import Description
from bugsda.model.code import CollapsedText, Values
from bugsda.model.nodes import Node
from bugsda.planning.bends import Bends

COORDINATES = Parts("bugs/coordinates")
QUANTILE_WIDTH, QUANTILE_DF = 0.0001, 8


def _standard(by_quantiles: bool, w: str, j: str, precision: str = "1") -> str:
    part = "by_quantiles" if by_quantiles else "standard"
    return COORDINATES(part, w=w, j=j, width=QUANTILE_WIDTH, t=f"0, {precision}, {QUANTILE_DF}")


def quantile_scales(model: Description) -> Array:
    """Of each coordinate's t. The posterior of an SD, or of a, can be far wider than its approximation."""
    scales = np.ones(model.parameters.size)
    for node in (node for node, block in model.parameters.blocks.items() if block.kind == "bounded"):
        scales[model.parameters.positions[node]] = 4
    return scales


def as_quantiles(w: Array) -> Array:
    from scipy.special import stdtr

    return QUANTILE_WIDTH * stdtr(QUANTILE_DF, w)


def _bounded(m: Member, j: int) -> str:
    low, high = m.prior.support
    part = "bounded_below" if np.isinf(high) else "bounded"
    return COORDINATES(part, m=m, j=j, low=f"{low:.15g} + " if low else "", width=f"{high - low:.15g}")


def mapped_shares(model: Description, node: str, name: str, moves: str = "") -> str:
    """The block `node` under this `name`. `moves` are nodes that add to its log odds."""
    positions, texts = model.parameters.positions[node] + 1, [COORDINATES("first_share", node=node, share=name)]
    for c, j in enumerate(positions, 2):
        log_odds, and_first = (
            plus(f"v[{j}]", moves and f"{moves}[{c - 1}]"),
            f" + log({name}[1])" * (c > len(positions)),
        )
        texts.append(COORDINATES("share", node=node, share=name, c=c, j=j, log_odds=log_odds, and_first=and_first))
    return lines(*texts)


def mapped_block(model: Description, node: str, skip: int = 0) -> str:
    """A linear or bounded block, less its first `skip` elements."""
    block = model.parameters.blocks[node]
    pairs = list(zip(members(block.as_sampled), model.parameters.positions[node] + 1, strict=True))[skip:]
    if block.kind == "bounded":
        return lines(*(_bounded(m, j) for m, j in pairs))
    return lines(*(COORDINATES("linear", m=m, j=j, value=f"v[{j}]") for m, j in pairs))


def _beta(model: Description, log_level: str) -> str:
    """Its coordinates hold log(a) and `log_level` too."""
    texts, positions = [], model.parameters.positions[Node.BETA] + 1
    for at, (m, j) in enumerate(zip(members(model.parameters.blocks[Node.BETA]), positions, strict=True)):
        times = model.abundance.level_direction[at]
        terms = [f"v[{j}]", log_a_shift(model, at), f"({times:.12g}) * {log_level}" if times and log_level else ""]
        part = "level_of_free_psi" if model.abundance.free and at == 0 else "linear"
        texts.append(COORDINATES(part, m=m, j=j, value=" - ".join(filter(None, terms))))
    return lines(*texts)


def bend_data(bends: Bends, root: Array) -> Values:
    """In BUGS the lags begin with a 0, so that every coordinate has at least one."""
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
    parameters = model.parameters
    others = [
        mapped_shares(model, node, node) if block.kind == "shares" else mapped_block(model, node)
        for node, block in parameters.blocks.items()
        if node not in (*parameters.observation_nodes, Node.BETA)
    ]
    return COORDINATES(
        "coordinates",
        standard=_standard(by_quantiles, "w", "j", "w_precision[j]"),
        turn=COORDINATES("turn") if is_bent else "",
        bends=COORDINATES("bends") if is_bent else "",
        jacobian=" - sum(log_jacobian[])" if is_bent else "",
        parameters=lines(observed.coordinates, *others, _beta(model, observed.log_level)),
        random_effects=paragraphs(
            *(
                COORDINATES(
                    "random_effects", predictor=predictor, standard=_standard(by_quantiles, f"{predictor}_w", "l")
                )
                for predictor in model.groupings
            )
        ),
    )
