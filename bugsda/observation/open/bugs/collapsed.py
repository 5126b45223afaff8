"""An open population in the collapsed form: the recursions of open/lives.py, in BUGS."""

import numpy as np

from bugsda.arrays import Array
from bugsda.bugs.coordinates import mapped_block
from bugsda.bugs.text import Parts, lines
from bugsda.model.approximation import Approximation
from bugsda.model.code import CollapsedPart, CollapsedText, Values
from bugsda.observation.histories.classes import ClassCoordinates
from bugsda.observation.histories.predictor import design_data, design_rows, individual_effect
from bugsda.observation.histories.tallies import Tally
from bugsda.observation.open.behaviour import EARLIER, LAST_PERIOD, NEVER
from bugsda.observation.open.bugs.survival import survival_data, survival_rows
from bugsda.observation.open.likelihood import OpenLikelihood

LIVES = Parts("open/collapsed")


def _tally_data(prefix: str, tallies: Tally) -> Values:
    """A second column keeps the rows a matrix in JAGS; it has no trials."""
    wide = ((0, 0), (0, int(tallies.row.shape[1] == 1)))
    return {f"{prefix}_{name}": np.pad(values, wide) + (name == "row") for name, values in vars(tallies).items()}


def _summed(shape: tuple[int, ...], at: tuple[Array, ...], values: Array) -> Array:
    total = np.zeros(shape)
    np.add.at(total, at, values)
    return total


class CollapsedLives(CollapsedPart):
    """The BUGS text and data of the records' chances, with the animals' lives summed out."""

    def __init__(self, likelihood: OpenLikelihood, approximation: Approximation) -> None:
        self.likelihood, self.model, self.setup = likelihood, likelihood.model, likelihood.setup
        self.detection, self.caught, self.mode = self.setup.detection, likelihood.caught, approximation.mode
        self.classes = (
            ClassCoordinates(likelihood, self.detection, approximation) if self.detection.classes > 1 else None
        )
        self.kinds = likelihood.anyone.traits[np.flatnonzero(likelihood.anyone.regime == 0)]
        self.is_known = np.diff(self.caught.starts, append=len(self.caught.line)) == 1  # of each record

    def text(self) -> CollapsedText:
        model, detection, individuals, known = self.model, self.detection, self.model.individuals, self.is_known
        share = "share_in[j, kind_combination[k]]" if individuals.odds_terms else "share[kind_combination[k]]"
        shares = [share] * bool(individuals.categorical) + ["class_share[kind_class[k]]"] * bool(self.classes)
        lives = LIVES(
            "lives",
            design_rows=design_rows(detection),
            survival=survival_rows(self.setup.survival, model.parameters),
            individual_effect=individual_effect(detection, "class_shift[kind_class[k]]", "kind_node[k]") or "0",
            weight=" * ".join(["node_weight[k]", *shares]),
            first_captures=LIVES("first_captures") if known.any() else "0",
            known=LIVES("known") * bool(known.any()),
            unsure=LIVES("unsure") * (not known.all()),
            from_the_start=LIVES("from_the_start") * bool(self.classes),
        )
        terms = ["known_loglik"] * bool(known.any()) + ["inprod(match_times[], log_match[])"] * (not known.all())
        if self.classes:
            survival = mapped_block(model, self.setup.survival.node)
            return CollapsedText(lines(self.classes.text(), survival), lives, terms, log_level="log_pcap")
        coordinates = lines(*(mapped_block(model, node) for node in model.parameters.observation_nodes))
        return CollapsedText(coordinates, lives, terms)

    def _known_data(self, pool: Array, record: Array, times: Array) -> Values:
        caught, T, kinds = self.caught, self.setup.T, len(self.kinds.owner)
        regimes, pools = len(self.setup.regimes.first), len(self.likelihood.pools[0])
        traits = caught.lines.traits[caught.line[caught.starts[record]]]
        kind, regime, first, last = traits.combination, caught.regime[record], caught.first[record], caught.last[record]
        tallies, rows = caught.tallies[record], (len(self.detection.W), kinds)
        starting, ending = (_summed((regimes, T, kinds), (regime, t, kind), times) for t in (first, last))
        return {
            "first_caught": _summed((pools, T, kinds), (pool, first, kind), times),
            "hits": _summed(rows, (tallies.row, kind[:, None]), tallies.hits * times[:, None]),
            "trials": _summed(rows, (tallies.row, kind[:, None]), tallies.trials * times[:, None]),
            "survived": np.cumsum(starting - ending, axis=1)[:, :-1],
            "released": _summed((regimes, T, kinds), (regime, last, kind), times * ~caught.lost[record]),
            "known": _summed((len(self.model.individuals.settings), kinds), (traits.setting, kind), times),
        }

    def _completion_data(self, record: Array, combination: Array) -> Values:
        """Return the data of each completion, which is a record with a combination of categories that it allows."""
        caught, combinations = self.caught, len(self.model.individuals.combinations)
        own_kinds = len(self.kinds.owner) // combinations
        tallies = caught.tallies[record]
        data = _tally_data("completion", tallies)
        at_mode = caught.since_first(self.mode, caught.lines.fates(self.mode))[0]
        return data | {
            "completions": len(record),
            "own_kinds": own_kinds,
            "completion_kind": combination[:, None] * own_kinds + np.arange(own_kinds) + 1,
            "completion_lp": (data["completion_row"] - 1) * combinations + combination[:, None] + 1,
            "completion_regime": caught.regime[record] + 1,
            "entries": np.maximum((tallies.trials > 0).sum(axis=1), 2),
            "times_caught": tallies.hits.sum(axis=1),
            "first": caught.first[record] + 1,
            "last": caught.last[record] + 1,
            "release": np.where(caught.lost, self.setup.T, caught.last + 1)[record],  # nothing follows a loss
            "scale": np.maximum.reduceat(at_mode, caught.starts)[record].round(),
        }

    def _unsure_data(self, pool: Array, record: Array, times: Array) -> Values:
        records, place = np.unique(record, return_inverse=True)
        allowed = self.model.individuals.allowed[self.caught.animal[records]]  # (records, combinations)
        owner, combination = np.nonzero(allowed)
        completion = np.cumsum(allowed).reshape(allowed.shape)  # counted from 1, where it is allowed

        matches, match = np.unique(pool * len(records) + place, return_inverse=True)
        match_pool, match_record = np.divmod(matches, len(records))
        cases = allowed[match_record].sum(axis=1)
        return self._completion_data(records[owner], combination) | {
            "cases": cases.sum(),
            "case_pool": np.repeat(match_pool, cases) + 1,
            "case_completion": completion[match_record][allowed[match_record]],
            "matches": len(matches),
            "first_case": np.cumsum(cases) - cases + 1,
            "last_case": np.cumsum(cases),
            "match_times": np.bincount(match, times),
        }

    def data(self) -> Values:
        setup, kinds, P = self.setup, self.kinds, len(self.model.individuals.combinations)
        (tallies, quiet), first, (stratum, record, times, _) = setup.quiet, setup.regimes.first, self.likelihood.kinds
        data = design_data(self.detection) | survival_data(setup, self.model.parameters) | _tally_data("quiet", tallies)
        data |= {
            "kinds": len(kinds.owner),
            "ones": np.ones(len(kinds.owner)),
            "kind_combination": kinds.combination + 1,
            "kind_class": kinds.latent_class + 1,
            "kind_node": kinds.node[:, -1],
            "node_weight": np.exp(kinds.log_node_weight),
            "detection_rows": len(self.detection.W),
            "kind_row": np.arange(len(self.detection.W))[:, None] * P + kinds.combination + 1,
            "quiets": len(tallies.row),
            "regimes": len(first),
            "regime_setting": self.model.individuals.settings.of_stratum[first] + 1,
            "stays_row": setup.survival.row[first][..., None] * P + kinds.combination + 1,
            "naive": quiet[:, NEVER] + 1,
            "marked": quiet[:, EARLIER] + 1,
            "recent": quiet[:, LAST_PERIOD] + 1,
        }
        pool, known = self.likelihood.pools[1][stratum], self.is_known[record]
        for own, of in ((known, self._known_data), (~known, self._unsure_data)):
            data |= of(pool[own], record[own], times[own]) if own.any() else {}
        return data | (self.classes.data if self.classes else {})

    def inits(self, w: Array) -> Values:
        return self.classes.inits(w) if self.classes else {}
