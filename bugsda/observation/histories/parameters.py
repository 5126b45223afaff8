"""The parameters of the regression on detection, with their priors and a first guess at them."""

from dataclasses import replace

import numpy as np

from bugsda.model.parameters import Block, Guess, block_of
from bugsda.model.priors import COEFFICIENT, PROBABILITY, SCALE, PriorBook
from bugsda.observation.histories.detection import Detection, DetectionNode


def detection_blocks(detection: Detection, book: PriorBook) -> list[Block]:
    if detection.constant:
        p = block_of(book, DetectionNode.P, PROBABILITY, ["p"])
        return [replace(p, intercept_of=DetectionNode.ALPHA)]
    alpha = block_of(book, DetectionNode.ALPHA, COEFFICIENT, [f"alpha[{name}]" for name in detection.names])
    blocks = [alpha]
    classes = [f"class={c + 1}" for c in range(detection.classes)]
    if detection.classes > 1:
        names = [f"alpha[{label}]" for label in classes]
        blocks.append(Block(DetectionNode.CLASS_SHIFT, "rising", names, alpha.priors[:1], intercept_of=alpha.node))
    if detection.logit_normal:
        sigma = block_of(book, DetectionNode.SIGMA_INDIVIDUAL, SCALE, ["sigma_detection[individual]"])
        blocks.append(replace(sigma, is_scalar=True, is_spread=True))
    if detection.classes > 1:
        names = [f"proportion[{label}]" for label in classes]
        blocks.append(Block(DetectionNode.CLASS_SHARE, "shares", names, [], is_spread=True))
    return blocks


def first_guess(detection: Detection, odds: float) -> dict[str, Guess]:
    """Return where the search for the mode starts. `odds` is the exponential of a typical value of the predictor."""
    alpha = np.zeros(len(detection.names))
    if detection.encoder.formula.intercept:
        alpha[0] = np.log(odds) - detection.offset.mean()
    largest_basis = np.nanmax(np.abs(detection.basis_values(detection.individuals.x)), axis=0)
    largest_in_column = np.abs(detection.W).max(axis=(0, 1)) * largest_basis[detection.basis]
    return {
        DetectionNode.P: Guess([odds / (1 + odds)]),
        DetectionNode.ALPHA: Guess(alpha, 0.1 / largest_in_column),
        DetectionNode.SIGMA_INDIVIDUAL: Guess([0.5]),
    }
