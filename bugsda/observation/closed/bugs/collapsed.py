"""Capture histories in the collapsed form: the sums of closed/records.py, in BUGS."""

from dataclasses import replace

import numpy as np

from bugsda.arrays import Array, distinct_rows, widened
from bugsda.bugs.coordinates import mapped_block
from bugsda.bugs.individuals import recorded_covariates
from bugsda.bugs.text import Parts, lines
from bugsda.errors import InputError
from bugsda.model.approximation import Approximation
from bugsda.model.code import CollapsedPart, CollapsedText, Values
from bugsda.model.individuals import Individuals
from bugsda.observation.closed.likelihood import ClosedLikelihood
from bugsda.observation.closed.records import Records, distinct_records
from bugsda.observation.histories.classes import ClassCoordinates
from bugsda.observation.histories.detection import Detection
from bugsda.observation.histories.predictor import basis_values, design_data, design_rows, individual_effect, logit_p
from bugsda.observation.histories.quadrature import heterogeneity_components

HISTORIES = Parts("closed/collapsed")

# Each of three sets of animals has its own nodes and data, whose names start with its prefix.
SEEN = "seen_"  # caught, with every covariate recorded
GAP = "gap_"  # caught, with a covariate missing
NEVER = "never_"  # never caught

# JAGS sums the chances themselves, not their logarithms, and a longer history's could underflow.
MAX_INTEGRATED_OCCASIONS = 100


def _record_data(records: Records, individuals: Individuals) -> Values:
    """Return the records' arrays under their BUGS names, less the prefix."""
    terms = records.terms
    logits = records.logits
    sets = records.covariate_sets
    return {
        "records": len(records),
        "times": np.bincount(records.of_animal),
        "first": records.first_term + 1,
        "last": np.append(records.first_term[1:], len(terms)),
        "terms": len(terms),
        "term_set": terms.covariate_set + 1,
        # A second entry, with no trials, keeps these three matrices in JAGS.
        "logit_index": widened(terms.logit_index, 2, 0) + 1,
        "trials": widened(terms.trials, 2, 0),
        "hits": widened(terms.hits, 2, 0),
        "captures": terms.hits.sum(axis=1),
        "logits": len(logits.row),
        "row": logits.row * len(individuals.combinations) + sets.combination[logits.covariate_set] + 1,
        "logit_set": logits.covariate_set + 1,
        "covariate_sets": len(sets),
        "combination": sets.combination + 1,
        "setting": sets.setting + 1,
        "subgroup": individuals.subgroup(sets.setting, sets.combination) + 1,
        "known": sets.known,
        "unknown": sets.unknown,
        "node": sets.node,
        "node_weight": sets.node_weight,
    }


def _complete_record_data(records: Records, detection: Detection) -> Values:
    """Return the data for records with every covariate known, which have one term each.

    Their hits add up over animals, and so do their trials if there is no heterogeneity.
    """
    terms = records.terms
    data = _record_data(records, detection.individuals)
    times = data["times"]

    def total_by_logit(counts: Array) -> Array:
        return np.bincount(terms.logit_index.ravel(), (counts * times[:, None]).ravel())

    data["basis"] = detection.basis_values(records.covariate_sets.known)[:, 1:]
    data["hits"] = total_by_logit(terms.hits)
    if not detection.has_heterogeneity:
        return data | {"trials": total_by_logit(terms.trials)}

    # The rest of a term depends on how many its captures were, but not on when, so more terms are alike.
    rest = {name: data[name] for name in ("logit_index", "trials", "captures")}
    alike = distinct_rows(*rest.values())
    data |= {name: values[alike.first] for name, values in rest.items()}
    return data | {"terms": len(alike.first), "times": np.bincount(alike.which, times)}


class CollapsedHistories(CollapsedPart):
    """The closed model's text and data in the collapsed form. In its methods, `who` is SEEN, GAP or NEVER."""

    def __init__(self, likelihood: ClosedLikelihood, approximation: Approximation) -> None:
        self.likelihood = likelihood
        self.model = likelihood.model
        self.detection = likelihood.detection
        self.complete = self.model.individuals.complete
        self.classes = None
        if self.detection.classes > 1:
            self.classes = ClassCoordinates(likelihood, self.detection, approximation)
        K = self.model.study.K
        if (self.detection.has_heterogeneity or not self.complete.all()) and K > MAX_INTEGRATED_OCCASIONS:
            raise InputError(
                f"Heterogeneity and missing covariates cannot be collapsed over more than {MAX_INTEGRATED_OCCASIONS} "
                f"occasions, and there are {K}. Use form: augmented."
            )

    def text(self) -> CollapsedText:
        seen = ""
        gaps = ""
        log_terms = []
        if self.complete.any():
            covariates, covariate_terms = recorded_covariates(self.model.individuals)
            seen = self._seen(covariates)
            log_terms += ["seen_loglik", *covariate_terms]
        if not self.complete.all():
            gaps = HISTORIES("gaps", chances=self._chances(GAP))
            log_terms.append("inprod(gap_times[], log(gap_chance[]))")
        histories = HISTORIES(
            "histories",
            design_rows=design_rows(self.detection),
            heterogeneity=self._heterogeneity() if self.detection.has_heterogeneity else "",
            seen=seen,
            gaps=gaps,
            never=self._chances(NEVER),
        )
        if self.classes:
            return CollapsedText(self.classes.text(), histories, log_terms, log_level="log_pcap")
        coordinates = [mapped_block(self.model, node) for node in self.model.parameters.observation_nodes]
        return CollapsedText(lines(*coordinates), histories, log_terms)

    def _heterogeneity(self) -> str:
        """Return the text for each component's individual effect and weight."""
        components = []
        weight = "node_weight[j]"
        if self.detection.classes > 1:
            components.append("classes")
            weight += " * class_share[component_class[j]]"
        if self.detection.logit_normal:
            components.append("Gauss-Hermite nodes")
        return HISTORIES(
            "heterogeneity",
            components=" times ".join(components),
            effect=individual_effect(self.detection, "class_shift[component_class[j]]", "component_node[j]"),
            weight=weight,
        )

    def _by_heterogeneity(self, part: str, **slots: str) -> str:
        """Return the version of a part that suits animals with heterogeneity, or without."""
        return HISTORIES(f"{part}_heterogeneous" if self.detection.has_heterogeneity else f"{part}_alike", **slots)

    def _seen(self, covariates: str) -> str:
        """Return the text for seen_loglik, followed by that for the distribution of those animals' covariates."""
        return HISTORIES(
            "seen",
            which="" if self.complete.all() else ", where all their covariates are known",
            logits=self._logits(SEEN),
            loglik=self._by_heterogeneity("seen", misses=self._misses(SEEN)),
            covariates=covariates,
        )

    def _logits(self, who: str) -> str:
        """Return the text for each distinct logit(p), and for its -log(1 - p)."""
        could_overflow = self.model.individuals.logged and who != SEEN
        predictor = logit_p(self.detection, f"{who}row[]", f"{who}basis", f"{who}logit_set[]")
        return lines(
            HISTORIES("capped_logit" if could_overflow else "logit", who=who, logit_p=predictor),
            self._by_heterogeneity("miss", who=who),
        )

    def _misses(self, who: str) -> str:
        """Return an expression for the chance of term h's history, but for the odds of its hits."""
        effect_on_hits = "" if who == NEVER else f"{who}captures[h] * individual_effect[] "
        return self._by_heterogeneity("misses", who=who, effect_on_hits=effect_on_hits)

    def _chances(self, who: str) -> str:
        """Return the text for each record's chance, summed over whatever is not known of the animal."""
        slots = {"who": who, "logits": self._logits(who), "misses": self._misses(who)}
        if not self.model.individuals:
            return HISTORIES("chances", **slots)
        return HISTORIES(
            "chances_over_covariates",
            covariates=self._covariates(who),
            weight=self._weight(who),
            odds_of_hits="" if who == NEVER else HISTORIES("odds_of_hits", who=who),
            **slots,
        )

    def _covariates(self, who: str) -> str:
        """Return the text for the continuous covariates of set k, and for their bases."""
        part = "unknown_covariate" if who == NEVER else "covariate_if_known"
        covariates = [
            HISTORIES(part, who=who, v=v, centre=f"x_centre[{who}subgroup[k], {v}]")
            for v in range(1, len(self.model.individuals.continuous) + 1)
        ]
        return lines(*covariates, basis_values(self.detection, f"{who}basis", f"{who}x", "k"))

    def _weight(self, who: str) -> str:
        """Return an expression for the weight of covariate set k."""
        individuals = self.model.individuals
        factors = [f"{who}node_weight[k]"]
        if individuals.odds_terms:
            factors.append(f"share_in[{who}setting[k], {who}combination[k]]")
        elif individuals.categorical:
            factors.append(f"share[{who}combination[k]]")
        if individuals.continuous and who != NEVER:
            factors.append(f"exp(sum({who}density[k, ]))")
        return " * ".join(factors)

    def data(self) -> Values:
        individuals = self.model.individuals
        by_prefix = {NEVER: _record_data(self.likelihood.unseen, individuals)}
        if self.complete.any():
            by_prefix[SEEN] = _complete_record_data(self._complete_records(), self.detection)
        if not self.complete.all():
            by_prefix[GAP] = _record_data(self._incomplete_records(), individuals)
        data: Values = {}
        for who, own in by_prefix.items():
            data |= {who + name: value for name, value in own.items()}

        components = heterogeneity_components(self.detection, self.likelihood.rule)
        data |= {
            "components": len(components.node),
            "component_class": components.latent_class + 1,
            "component_node": components.node,
            "node_weight": components.node_weight,
        }
        data |= design_data(self.detection)
        if self.classes:
            data |= self.classes.data
        return data

    def _complete_records(self) -> Records:
        likelihood = self.likelihood
        covariates = likelihood.covariates[self.complete]
        # The distribution of these animals' covariates enters by its own sums, so their records can ignore the setting.
        in_one_setting = replace(covariates, setting=np.zeros_like(covariates.setting))
        return distinct_records(likelihood.histories[self.complete], in_one_setting, likelihood.rule)

    def _incomplete_records(self) -> Records:
        likelihood = self.likelihood
        incomplete = ~self.complete
        return distinct_records(likelihood.histories[incomplete], likelihood.covariates[incomplete], likelihood.rule)

    def inits(self, w: Array) -> Values:
        if self.classes:
            return self.classes.inits(w)
        return {}
