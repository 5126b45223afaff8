"""Spatial capture histories in the augmented and joint forms, with a continuous centre for each row."""

from collections import Counter
from functools import cached_property

import numpy as np

from bugsda.arrays import Array, padded_rows
from bugsda.bugs.individuals import RowCovariates
from bugsda.bugs.priors import Centred, stated
from bugsda.bugs.program import padded
from bugsda.bugs.text import Parts, lines, members, plus
from bugsda.data.space import distances
from bugsda.data.study import NOT_AT_RISK
from bugsda.draws import Draws
from bugsda.model.code import PaddedPart, PaddedText, Values
from bugsda.observation.histories.detection import NAIVE, DetectionNode, states_of
from bugsda.observation.histories.predictor import basis_values, slope_terms
from bugsda.observation.spatial.bugs.predictors import hazard, predictor_data, predictors
from bugsda.observation.spatial.detections import COUNT, MULTI, PROXIMITY
from bugsda.observation.spatial.likelihood import SpatialLikelihood
from bugsda.observation.spatial.scale import LOG_SIGMA
from bugsda.observation.spatial.setup import Setup
from bugsda.observation.spatial.terms import Numbered

PADDED = Parts("spatial/padded")


class _Entries:
    """An entry is an animal's occasions of one kind: those with the same usage and design for every trap."""

    def __init__(self, setup: Setup) -> None:
        study, found, places = setup.study, setup.detections, np.arange(setup.space.row.shape[1])
        kinds, entries = Numbered[bytes](), Numbered[tuple[int, int]]()
        self.kinds: list[Array] = []  # the usage and the rows

        def kind(s: int, k: int, state: int, here: Array | int) -> int:
            own = np.array([setup.space.effort[s, k], setup.row_at(np.array(s), k, state, here, places)])
            if (number := kinds[own.tobytes()]) == len(self.kinds):
                self.kinds.append(own)
            return number

        self.naive = [
            Counter(kind(s, k, NAIVE, 0) for k in np.flatnonzero(row).tolist()) for s, row in enumerate(study.sampled)
        ]
        entry, states = np.full(study.y.shape, -1), states_of(study.y)
        bounds = np.searchsorted(found.animal, np.arange(study.n + 1))
        for i, k in np.argwhere(study.y != NOT_AT_RISK).tolist():
            own = slice(bounds[i], bounds[i + 1])
            here = 1 * np.isin(places, found.place[own][found.occasion[own] < k]) if setup.has_here else 0
            entry[i, k] = entries[i, kind(study.stratum[i], k, states[i, k], here)]
        self.animal, self.kind = np.array(list(entries)).T
        self.trials = np.bincount(entry[entry >= 0])
        self.entry, self.place = (np.repeat(x, found.times) for x in (entry[found.animal, found.occasion], found.place))


class PaddedCentres(PaddedPart):
    is_constant = False

    def __init__(self, likelihood: SpatialLikelihood, M: int) -> None:
        self.model, self.setup, self.M = likelihood.model, likelihood.setup, M
        self.layouts, self.layout, self.detection = (
            likelihood.trials.layouts,
            likelihood.trials.layout,
            self.setup.detection,
        )

    @cached_property
    def _entries(self) -> _Entries:
        return _Entries(self.setup)

    @cached_property
    def _centred(self) -> list[Centred]:
        """The coefficients of the baseline and of sigma, each by the design at the captures."""
        setup, detection, individuals, entries = self.setup, self.detection, self.model.individuals, self._entries
        animal, combination = entries.animal[entries.entry], individuals.allowed.argmax(axis=1)
        rows = np.array(entries.kinds)[entries.kind[entries.entry], 1, entries.place].astype(int)
        x = np.where(np.isnan(individuals.x), np.nanmean(individuals.x, axis=0), individuals.x)
        designs = {
            DetectionNode.ALPHA: detection.W[rows, combination[animal]]
            * detection.basis_values(x)[animal][:, detection.basis],
            LOG_SIGMA: setup.scale.V[setup.scale.row[setup.study.stratum, combination][animal]],
        }
        blocks = self.model.parameters.blocks
        return [Centred(node, members(blocks[node]), design, np.ones(len(design))) for node, design in designs.items()]

    def _combination(self, animal: str) -> str:
        return f"combination[{animal}]" if self.model.individuals.categorical else "1"

    def _own(self, row: str, animal: str) -> str:
        """The factor that an animal's continuous covariates and random effect put on its weights."""
        slopes = slope_terms(self.detection, f"{row} + {self._combination(animal)}", "basis", animal)
        shift = plus(slopes, f"sigma_individual * eps[{animal}]" * self.detection.logit_normal)
        return shift and f" * exp({shift})"

    def _chance(self, weight: str) -> str:
        return f"{weight} / (1 + {weight})" if self.setup.is_logit else f"1 - exp(-{weight})"

    def _shared(self) -> str:
        setup, detection = self.setup, self.detection
        layout = "layout[g[i]]" if len(self.layouts) > 1 else "1"
        centres = PADDED("in_rectangle", rows="n" if setup.space.habitats else "M", layout=layout)
        traits = lines(basis_values(detection, "basis", "x", "i"), PADDED("own_effect") * detection.logit_normal)
        by_stratum = "g[i]" if (setup.scale.row != setup.scale.row[0]).any() else "1"
        return PADDED(
            "shared",
            predictors=predictors(setup),
            traits=RowCovariates(detection.individuals, self.M).text(traits) * detection.by_animal,
            centres=PADDED("in_mask", rectangle=centres, layout=layout) if setup.space.habitats else centres,
            layout=layout,
            scale=f"scale[{by_stratum}, {self._combination('i')}]" if len(setup.scale.V) > 1 else "1",
            distance="d2[i, ] / 2" if setup.kernel.power == 2 else "pow(d2[i, ], 0.5)",
        )

    def text(self) -> PaddedText:
        setup, blocks = self.setup, self.model.parameters.blocks
        outcomes = {
            MULTI: (PADDED("multi", chance=self._chance("sum(w[k, ])")), PADDED("which_trap")),
            COUNT: (PADDED("count"), PADDED("which_trap")),
            PROXIMITY: (
                PADDED("proximity", hazard=hazard(setup, "w[k, ]")),
                PADDED("at_trap", chance=self._chance("w[entry[c], trap[c]]")),
            ),
        }
        outcome, capture = outcomes[setup.detector]
        own = self._own("kind_row[kind[k], 1]", "animal[k]")
        missed = (
            f"sum({hazard(setup, 'w_pad[i, t, ]')})" if setup.is_logit_by_trap else hazard(setup, "sum(w_pad[i, t, ])")
        )
        spread = stated(members(blocks[DetectionNode.SIGMA_INDIVIDUAL])) if self.detection.logit_normal else ""
        return PaddedText(
            lines(*(centred.text() for centred in self._centred), spread),
            row=PADDED(
                "row", combination=self._combination("i"), own=self._own("naive_row[g[i], t]", "i"), hazard=missed
            ),
            shared=self._shared(),
            caught=PADDED(
                "caught", combination=self._combination("animal[k]"), own=own, outcome=outcome, capture=capture
            ),
            missed=PADDED("missed", strata="(S + 1)" if self.model.form.joint else "S"),
        )

    def _masks(self) -> Values:
        """BUGS looks a cell up by interpolating between whole numbers, which costs JAGS far less than indexing."""
        habitats = [layout.habitat for layout in self.layouts if layout.habitat]
        distinct = list(dict.fromkeys(habitats))
        at = [distinct.index(habitat) for habitat in habitats]
        across, up = (np.array([habitat.cells.max(axis=0) + 2 for habitat in distinct])).T
        counts = np.array([len(habitat.cells) for habitat in distinct])
        first, cells = np.cumsum(across * up) - across * up, np.vstack([habitat.cells for habitat in distinct])
        inside = np.repeat(first, counts) + cells[:, 0] + np.repeat(across, counts) * cells[:, 1]
        edge = np.unique(np.concatenate([inside - 1, inside, inside + 1]))
        return {
            "side": [habitat.side for habitat in habitats],
            "across": across[at],
            "first_cell": first[at],
            "edge": edge,
            "edge_is_habitat": np.isin(edge, inside),
            "in_habitat": np.ones(self.model.study.n),
            "habitats": counts[at],
            "first_habitat": (np.cumsum(counts) - counts)[at],
            "habitat": np.arange(len(cells)),
            "habitat_column": cells[:, 0],
            "habitat_row": cells[:, 1],
        }

    def data(self) -> Values:
        setup, entries, joint = self.setup, self._entries, self.model.form.joint
        usage, rows = np.array(entries.kinds).swapaxes(0, 1)
        rows, J = rows * len(self.model.individuals.combinations), usage.shape[1]
        naive = entries.naive + entries.naive[:joint]  # the joint form's rows that are not animals
        naive_kind = padded_rows([list(kinds) for kinds in naive], 0)
        hits = np.zeros((len(entries.trials), J if setup.detector == PROXIMITY else 1))
        np.add.at(hits, (entries.entry, entries.place * (setup.detector == PROXIMITY)), 1)
        traps = np.array([padded(layout.traps, J, 0) for layout in self.layouts])
        data = predictor_data(setup) | {
            "J": J,
            "combinations": len(self.model.individuals.combinations),
            "kinds": len(usage),
            "usage": usage,
            "kind_row": rows,
            "layout": np.append(self.layout, self.layout[: int(joint)]) + 1,
            "trap_x": traps[..., 0],
            "trap_y": traps[..., 1],
            "width": [layout.size[0] for layout in self.layouts],
            "height": [layout.size[1] for layout in self.layouts],
            "scale": np.vstack([setup.scale.row, setup.scale.row[: int(joint)]]) + 1,
            "entries": len(entries.trials),
            "animal": entries.animal + 1,
            "kind": entries.kind + 1,
            "trials": entries.trials,
            "hits": hits[:, 0],
            "misses": entries.trials[:, None] - hits,
            "none": np.zeros(len(hits)),
            "captures": len(entries.entry),
            "entry": entries.entry + 1,
            "trap": entries.place + 1,
            "seen": np.ones(len(entries.entry)),
            "naive_width": naive_kind.shape[1],
            "naive_kind": naive_kind + 1,
            "naive_row": rows[naive_kind, 0],
            "naive_trials": padded_rows([list(kinds.values()) for kinds in naive], 0),
            "y": np.zeros(self.M),
        }
        for centred in self._centred:
            data |= centred.data()
        return data | (self._masks() if setup.space.habitats else {})

    def inits(self, theta: Draws, rng: np.random.Generator) -> Values:
        """A caught animal starts amid its captures, or in the nearest habitat."""
        setup, study, spaces = self.setup, self.setup.study, self.setup.spaces
        middles = setup.detections.middles()
        for i, s in enumerate(study.stratum):
            if habitat := spaces.habitat[s]:
                middles[i] = habitat.midpoints[np.argmin(distances(middles[[i]], habitat.midpoints))]
        within = rng.random((self.M, 3))
        within[: study.n, :2], within[: study.n, 2] = (
            (middles - spaces.corner[study.stratum]) / spaces.size[study.stratum],
            np.nan,
        )
        inits: Values = dict(zip(("ux", "uy", "spot"), within.T, strict=True)) | {"eps": rng.normal(0, 0.5, self.M)}
        for centred in self._centred:
            inits |= centred.inits(theta[centred.node][0])
        return inits

    def size(self) -> tuple[int, int]:
        """An array's element costs about as much as half a link."""
        study, entries, J = self.setup.study, self._entries, self.setup.space.row.shape[1]
        width, P = max(map(len, entries.naive)), len(self.model.individuals.combinations)
        constants = J * (2 * len(entries.kinds) + len(entries.trials) * (self.setup.detector == PROXIMITY))
        nodes = self.M * (20 + 6 * width) + 6 * len(entries.trials) + constants
        elements = J * (self.M * (5 + 3 * width) + 2 * len(entries.trials) + 6 * P * len(entries.kinds))
        return nodes, elements // 2 + (self.M - study.n) * study.S * (3 + width * (1 + P))
