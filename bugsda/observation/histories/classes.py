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
STEP = 0.01  # of the forward differences, in the approximation's SDs


@dataclass
class ClassCoordinates:
    """The coordinates v = centre + root w that JAGS samples in place of the approximation's, when there are classes."""

    likelihood: Likelihood
    detection: Detection
    approximation: Approximation

    def text(self) -> str:
        """Return the text that defines all the detection parameters from v, with their log priors."""
        model = self.likelihood.model
        return lines(
            mapped_block(model, DetectionNode.ALPHA, skip=1),
            *self._intercepts(),
            mapped_block(model, DetectionNode.SIGMA_INDIVIDUAL) if self.detection.logit_normal else "",
            mapped_shares(model, DetectionNode.CLASS_SHARE, "unsorted_share", moves="share_move"),
            CLASSES("moves", sorted=CLASSES("sorted")),
        )

    def _intercepts(self) -> list[str]:
        """Return each class's text. The first has the intercept's coordinate, and each other its gap from the last."""
        parameters = self.likelihood.model.parameters
        prior = parameters.blocks[DetectionNode.CLASS_SHIFT].priors[0]
        positions = [parameters.positions[DetectionNode.ALPHA][0], *parameters.positions[DetectionNode.CLASS_SHIFT]]
        return [
            CLASSES(
                "coordinate",
                c=c,
                j=position + 1,
                previous=f"class_line[{c - 1}] + " if c > 1 else "",
                log_density=prior.bugs_log_density(f"class_logit[{c}]"),
            )
            for c, position in enumerate(positions, 1)
        ]

    def _coordinates(self, w: Array, theta: Draws) -> Array:
        """Return (draws, coordinates): v at the approximation's w, where the parameters are theta."""
        model = self.likelihood.model
        positions = model.parameters.positions
        v = self.approximation.centre + w @ self.approximation.root.T
        v[:, positions[DetectionNode.CLASS_SHIFT]] = np.diff(theta[DetectionNode.CLASS_SHIFT])
        detected = self.likelihood.detected(theta)[:, :: model.abundance.periods]  # of those there from the start
        log_pcap = np.log(detected + 1e-9) @ model.study.caught / model.study.n
        v[:, positions[Node.BETA]] += np.outer(log_pcap, model.abundance.level_direction)
        return v

    @cached_property
    def data(self) -> Values:
        """The centre and root that match the approximation's near the mode. The root stays lower triangular."""
        w = nudges(len(self.approximation.centre), STEP)
        v = self._coordinates(w, self.approximation.theta(w))
        return {"centre": v[0], "root": np.tril((v[1:] - v[0]).T / STEP)}

    def inits(self, w: Array) -> Values:
        """Return the initial values that give the same parameters as the approximation's w."""
        theta = self.approximation.theta(w[None])
        v = self._coordinates(w[None], theta)[0]
        own_w = np.linalg.solve(self.data["root"], v - self.data["centre"])
        inits = {
            "w": own_w,
            "class_move": np.zeros(self.detection.classes),
            "share_move": np.zeros(self.detection.classes - 1),
        }
        # A random effect is linear in its standardised noise, so two values give the noise that matches theta.
        for predictor, effects in self.approximation.effects.items():
            sigma = theta[Node.sigma(predictor)]
            at_zero = effects.values(sigma, own_w[None], 0)[0]
            at_one = effects.values(sigma, own_w[None], 1)[0]
            inits[f"{predictor}_w"] = (theta[Node.effects(predictor)][0] - at_zero) / (at_one - at_zero)
        return inits
