"""Latent classes, and the collapsed form's coordinates for them.

Where the data show no real classes, the posterior is a cross: either class may be rare and lie anywhere, or the
two coincide and share the animals in any way. One class may also be almost never caught, with N rising to match.
No linear map of the coordinates at the mode follows that. So JAGS gets the classes unsorted, with linear gaps,
and a further move for each intercept and share alone. The level of abundance is sampled as the expected catch.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, nudges
from bugsda.bugs.coordinates import mapped_block, mapped_shares
from bugsda.bugs.text import Parts, lines
from bugsda.draws import Draws
from bugsda.model.approximation import Approximation
from bugsda.model.code import Values
from bugsda.model.likelihood import Likelihood
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import Detection, DetectionNode

CLASSES = Parts("histories/classes")
STEP = 0.01


@dataclass
class ClassCoordinates:
    likelihood: Likelihood
    detection: Detection
    approximation: Approximation

    def text(self) -> str:
        """For all the detection parameters. The first intercept's coordinate is the first class's."""
        model, node = self.likelihood.model, DetectionNode
        prior, at = model.parameters.blocks[node.CLASS_SHIFT].priors[0], model.parameters.positions
        intercepts = (
            CLASSES(
                "coordinate",
                c=c,
                j=j + 1,
                previous=f"class_line[{c - 1}] + " * (c > 1),
                log_density=prior.bugs_log_density(f"class_logit[{c}]"),
            )
            for c, j in enumerate([at[node.ALPHA][0], *at[node.CLASS_SHIFT]], 1)
        )
        return lines(
            mapped_block(model, node.ALPHA, skip=1),
            *intercepts,
            mapped_block(model, node.SIGMA_INDIVIDUAL) if self.detection.logit_normal else "",
            mapped_shares(model, node.CLASS_SHARE, "unsorted_share", moves="share_move"),
            CLASSES("moves", sorted=CLASSES("sorted")),
        )

    def _of(self, w: Array) -> tuple[Array, Draws]:
        """These coordinates, and the parameters, at the approximation's w."""
        model, theta = self.likelihood.model, self.approximation.theta(w)
        v, at = self.approximation.centre + w @ self.approximation.root.T, model.parameters.positions
        v[:, at[DetectionNode.CLASS_SHIFT]] = np.diff(theta[DetectionNode.CLASS_SHIFT])
        detected = self.likelihood.detected(theta)[:, :: model.abundance.periods]  # of those there from the start
        log_pcap = np.log(detected + 1e-9) @ model.study.caught / model.study.n
        v[:, at[Node.BETA]] += np.outer(log_pcap, model.abundance.level_direction)
        return v, theta

    @cached_property
    def data(self) -> Values:
        """The centre and root that match the approximation's near the mode. The root stays lower triangular."""
        v = self._of(nudges(len(self.approximation.centre), STEP))[0]
        return {"centre": v[0], "root": np.tril((v[1:] - v[0]).T / STEP)}

    def inits(self, w: Array) -> Values:
        """For the same point as the approximation's w."""
        (v, theta), classes = self._of(w[None]), self.detection.classes
        ours = np.linalg.solve(self.data["root"], v[0] - self.data["centre"])
        inits = {"w": ours, "class_move": np.zeros(classes), "share_move": np.zeros(classes - 1)}
        for predictor, effects in self.approximation.effects.items():
            mean, one_up = (effects.values(theta[Node.sigma(predictor)], ours[None], noise)[0] for noise in (0, 1))
            inits[f"{predictor}_w"] = (theta[Node.effects(predictor)][0] - mean) / (one_up - mean)
        return inits
