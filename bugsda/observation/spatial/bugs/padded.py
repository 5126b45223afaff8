"""Spatial capture histories in the augmented and joint forms, with a continuous centre for each row."""

from functools import cached_property

import numpy as np

from bugsda.arrays import padded_rows
from bugsda.bugs.individuals import RowCovariates
from bugsda.bugs.priors import Centred, stated
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, lines, members, plus
from bugsda.data.space import Habitat, distances
from bugsda.draws import Draws
from bugsda.model.code import GraphSize, PaddedPart, PaddedText, Values
from bugsda.observation.histories.detection import DetectionNode
from bugsda.observation.histories.predictor import basis_values, slope_terms
from bugsda.observation.histories.rows import individual_inits
from bugsda.observation.spatial.bugs.entries import Entries
from bugsda.observation.spatial.bugs.predictors import predictor_data, predictors
from bugsda.observation.spatial.detections import MULTI, PROXIMITY
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.scale import LOG_SIGMA

PADDED = Parts("spatial/padded")


def _mask_data(habitats: list[Habitat], caught: int) -> Values:
    """Return the data for these masks, of which there is one for each layout.

    BUGS looks a cell up by interpolating between whole numbers, which costs JAGS far less than indexing.
    """
    distinct = list(dict.fromkeys(habitats))
    of_layout = [distinct.index(habitat) for habitat in habitats]
    across, up = np.array([habitat.cells.max(axis=0) + 2 for habitat in distinct]).T
    first_cell = np.cumsum(across * up) - across * up  # the cells of all the masks' rectangles are numbered in one run
    counts = np.array([len(habitat.cells) for habitat in distinct])
    column, row = np.vstack([habitat.cells for habitat in distinct]).T
    inside = np.repeat(first_cell, counts) + column + np.repeat(across, counts) * row
    edge = np.unique(np.concatenate([inside - 1, inside, inside + 1]))
    return {
        "side": [habitat.side for habitat in habitats],
        "across": across[of_layout],
        "first_cell": first_cell[of_layout],
        "edge": edge,
        "edge_is_habitat": np.isin(edge, inside),
        "in_habitat": np.ones(caught),
        "habitats": counts[of_layout],
        "first_habitat": (np.cumsum(counts) - counts)[of_layout],
        "habitat": np.arange(len(inside)),
        "habitat_column": column,
        "habitat_row": row,
    }


class PaddedCentres(PaddedPart):
    """The code, data and initial values of templates/spatial/padded.bug.j2."""

    def __init__(self, likelihood: SpatialLikelihood, M: int) -> None:
        self.model = likelihood.model
        self.setup = likelihood.setup
        self.detection = self.setup.detection
        self.M = M
        self.layouts = likelihood.distinct.layouts
        self.layout = likelihood.distinct.layout  # of each stratum

    @cached_property
    def _entries(self) -> Entries:
        return Entries(self.setup)

    @cached_property
    def _centred(self) -> list[Centred]:
        """The coefficients of the baseline and of sigma, each centred by its design at the captures."""
        detection = self.detection
        scale = self.setup.scale
        individuals = self.model.individuals
        entries = self._entries
        animal = entries.animal[entries.capture_entry]
        combination = individuals.allowed.argmax(axis=1)[animal]
        row = np.array(entries.row)[entries.kind[entries.capture_entry], entries.capture_trap]
        x = np.where(np.isnan(individuals.x), np.nanmean(individuals.x, axis=0), individuals.x)
        designs = {
            DetectionNode.ALPHA: detection.W[row, combination] * detection.basis_values(x)[animal][:, detection.basis],
            LOG_SIGMA: scale.V[scale.row[self.model.study.stratum[animal], combination]],
        }
        blocks = self.model.parameters.blocks
        return [Centred(node, members(blocks[node]), design, np.ones(len(design))) for node, design in designs.items()]

    # ---- The code. These methods take and return BUGS expressions. ----

    def text(self) -> PaddedText:
        priors = [centred.text() for centred in self._centred]
        if self.detection.logit_normal:
            priors.append(stated(members(self.model.parameters.blocks[DetectionNode.SIGMA_INDIVIDUAL])))
        return PaddedText(
            lines(*priors),
            row=self._padded_row(),
            shared=self._centres(),
            caught=self._caught(),
            missed=PADDED("missed", strata="(S + 1)" if self.model.form.joint else "S"),
        )

    def _combination(self, animal: str) -> str:
        return f"combination[{animal}]" if self.model.individuals.categorical else "1"

    def _own_multiplier(self, row: str, animal: str) -> str:
        """Return what an animal's continuous covariates and random effect multiply its weights by, if it has any."""
        slopes = slope_terms(self.detection, f"{row} + {self._combination(animal)}", "basis", animal)
        effect = f"sigma_individual * eps[{animal}]" if self.detection.logit_normal else ""
        shift = plus(slopes, effect)
        return f" * exp({shift})" if shift else ""

    def _chance(self, weight: str) -> str:
        """Return the chance of capture at this weight."""
        return f"{weight} / (1 + {weight})" if self.setup.is_logit else f"1 - exp(-{weight})"

    def _hazard(self, weight: str) -> str:
        """Return minus the log chance of no capture at this weight."""
        return f"log(1 + {weight})" if self.setup.is_logit else weight

    def _traits(self) -> str:
        detection = self.detection
        if not detection.by_animal:
            return ""
        effect = PADDED("own_effect") if detection.logit_normal else ""
        in_each_row = lines(basis_values(detection, "basis", "x", "i"), effect)
        return RowCovariates(detection.individuals, self.M).text(in_each_row)

    def _centres(self) -> str:
        """Return the code for every row's traits, centre and kernels."""
        setup = self.setup
        layout = "layout[g[i]]" if len(self.layouts) > 1 else "1"
        if setup.space.habitats:
            centres = PADDED("in_mask", rectangle=PADDED("in_rectangle", rows="n", layout=layout), layout=layout)
        else:
            centres = PADDED("in_rectangle", rows="M", layout=layout)
        stratum = "g[i]" if (setup.scale.row != setup.scale.row[0]).any() else "1"
        return PADDED(
            "shared",
            predictors=predictors(setup),
            traits=self._traits(),
            centres=centres,
            layout=layout,
            scale=f"scale[{stratum}, {self._combination('i')}]" if len(setup.scale.V) > 1 else "1",
            distance="d2[i, ] / 2" if setup.kernel.power == 2 else "pow(d2[i, ], 0.5)",
        )

    def _caught(self) -> str:
        """Return the code for the records of the animals caught."""
        if self.setup.detector == PROXIMITY:
            outcome = PADDED("proximity", hazard=self._hazard("w[k, ]"))
            capture = PADDED("at_trap", chance=self._chance("w[entry[c], trap[c]]"))
        elif self.setup.detector == MULTI:
            outcome = PADDED("multi", chance=self._chance("sum(w[k, ])"))
            capture = PADDED("which_trap")
        else:
            outcome = PADDED("count")
            capture = PADDED("which_trap")
        own = self._own_multiplier("kind_row[kind[k], 1]", "animal[k]")
        return PADDED("caught", combination=self._combination("animal[k]"), own=own, outcome=outcome, capture=capture)

    def _padded_row(self) -> str:
        """Return the code for a row that was never caught."""
        if self.setup.is_logit_by_trap:
            hazard = f"sum({self._hazard('w_pad[i, t, ]')})"
        else:
            hazard = self._hazard("sum(w_pad[i, t, ])")
        own = self._own_multiplier("naive_row[g[i], t]", "i")
        return PADDED("row", combination=self._combination("i"), own=own, hazard=hazard)

    # ---- The data and the initial values ----

    def data(self) -> Values:
        data = predictor_data(self.setup) | self._layout_data() | self._kind_data() | self._capture_data()
        for centred in self._centred:
            data |= centred.data()
        if self.setup.space.habitats:
            data |= _mask_data([layout.habitat for layout in self.layouts if layout.habitat], self.model.study.n)
        return data

    @property
    def _strata(self) -> list[int]:
        """The stratum whose design each value of g has. The joint form's rows that are not animals take the first's."""
        strata = list(range(self.model.study.S))
        return [*strata, 0] if self.model.form.joint else strata

    def _layout_data(self) -> Values:
        J = self.setup.most_traps
        traps = np.array([padded(layout.traps, J, 0) for layout in self.layouts])
        width, height = np.array([layout.size for layout in self.layouts]).T
        return {
            "J": J,
            "layout": self.layout[self._strata] + 1,
            "trap_x": traps[..., 0],
            "trap_y": traps[..., 1],
            "width": width,
            "height": height,
            "scale": self.setup.scale.row[self._strata] + 1,
        }

    def _kind_data(self) -> Values:
        """Return the kinds of occasion, and those that an animal never caught goes through."""
        entries = self._entries
        combinations = len(self.model.individuals.combinations)
        kind_row = np.array(entries.row) * combinations
        naive = [entries.naive[s] for s in self._strata]
        naive_kind = padded_rows([list(kinds) for kinds in naive], 0)
        return {
            "combinations": combinations,
            "kinds": len(entries.usage),
            "usage": np.array(entries.usage),
            "kind_row": kind_row,
            "naive_width": naive_kind.shape[1],
            "naive_kind": naive_kind + 1,
            "naive_row": kind_row[naive_kind, 0],
            "naive_trials": padded_rows([list(kinds.values()) for kinds in naive], 0),
            "y": np.zeros(self.M),
        }

    def _capture_data(self) -> Values:
        entries = self._entries
        data = {
            "entries": len(entries),
            "animal": entries.animal + 1,
            "kind": entries.kind + 1,
            "trials": entries.trials,
            "captures": len(entries.capture_entry),
            "entry": entries.capture_entry + 1,
            "trap": entries.capture_trap + 1,
        }
        if self.setup.detector != PROXIMITY:
            return data | {"hits": np.bincount(entries.capture_entry, minlength=len(entries))}
        hits = np.zeros((len(entries), self.setup.most_traps))
        np.add.at(hits, (entries.capture_entry, entries.capture_trap), 1)
        return data | {
            "misses": entries.trials[:, None] - hits,
            "none": np.zeros(len(entries)),
            "seen": np.ones(len(entries.capture_entry)),
        }

    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        """Return the initial values. A caught animal starts amid its captures, or in the nearest habitat."""
        study = self.setup.study
        spaces = self.setup.state_spaces
        centres = self.setup.detections.mean_locations()
        for i, s in enumerate(study.stratum):
            if habitat := spaces.habitat[s]:
                centres[i] = habitat.midpoints[np.argmin(distances(centres[[i]], habitat.midpoints))]
        ux, uy, spot = rng.random((self.M, 3)).T
        ux[: study.n], uy[: study.n] = ((centres - spaces.corner[study.stratum]) / spaces.size[study.stratum]).T
        spot[: study.n] = np.nan  # only the other rows have one
        inits: Values = {"ux": ux, "uy": uy, "spot": spot}
        if self.detection.logit_normal:
            inits |= individual_inits(theta, self.M, rng)
        for centred in self._centred:
            inits |= centred.inits(theta[centred.node][0])
        return inits

    def size(self) -> GraphSize:
        """Return about how many nodes and links JAGS makes. An array's element costs about as much as half a link."""
        study = self.setup.study
        J = self.setup.most_traps
        entries = len(self._entries)
        kinds = len(self._entries.usage)
        naive_width = max(map(len, self._entries.naive))
        combinations = len(self.model.individuals.combinations)
        constants = 2 * J * kinds
        if self.setup.detector == PROXIMITY:
            constants += J * entries
        nodes = self.M * (20 + 6 * naive_width) + 6 * entries + constants
        elements = J * (self.M * (5 + 3 * naive_width) + 2 * entries + 6 * combinations * kinds)
        links_to_strata = (self.M - study.n) * study.S * (3 + naive_width * (1 + combinations))
        return GraphSize(nodes, links=elements // 2 + links_to_strata)
