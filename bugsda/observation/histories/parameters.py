"""The parameters of the regression on detection, with their priors and a first guess at them."""

from dataclasses import replace

import numpy as np

from bugsda.model.parameters import Block, Guess, block_of
from bugsda.model.priors import COEFFICIENT, PROBABILITY, SCALE, PriorBook
from bugsda.observation.histories.detection import Detection, DetectionNode


def detection_blocks(detection: Detection, book: PriorBook) -> list[Block]:
    node = DetectionNode
    if detection.constant:
        return [replace(block_of(book, node.P, PROBABILITY, ["p"]), intercept_of=node.ALPHA)]
    blocks = [block_of(book, node.ALPHA, COEFFICIENT, [f"alpha[{name}]" for name in detection.names])]
    classes = [f"class={c + 1}" for c in range(detection.classes)]
    if detection.classes > 1:
        names = [f"alpha[{c}]" for c in classes]
        blocks.append(Block(node.CLASS_SHIFT, "rising", names, blocks[0].priors[:1], intercept_of=node.ALPHA))
    if detection.logit_normal:
        sigma = block_of(book, node.SIGMA_INDIVIDUAL, SCALE, ["sigma_detection[individual]"])
        blocks.append(replace(sigma, is_scalar=True, is_spread=True))
    if detection.classes > 1:
        blocks.append(Block(node.CLASS_SHARE, "shares", [f"proportion[{c}]" for c in classes], [], is_spread=True))
    return blocks


def first_guess(detection: Detection, odds: float) -> dict[str, Guess]:
    """`odds` is the exponential of a typical value of the predictor."""
    typical = np.nanmax(np.abs(detection.basis_values(detection.individuals.x)), axis=0)[detection.basis]
    alpha = np.zeros(len(detection.names))
    alpha[0] = (np.log(odds) - detection.offset.mean()) * detection.encoder.formula.intercept
    return {
        DetectionNode.P: Guess([odds / (1 + odds)]),
        DetectionNode.ALPHA: Guess(alpha, 0.1 / (np.abs(detection.W).max(axis=(0, 1)) * typical)),
        DetectionNode.SIGMA_INDIVIDUAL: Guess([0.5]),
    }
