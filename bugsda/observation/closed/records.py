"""The chance of one animal's record: its capture history y, with whichever of its covariates were recorded.

Given all its covariates x and its individual effect e, an animal's captures are independent Bernoulli trials, as in
section 4 of the paper. Tallied by the rows r of the detection design,

    Pr(y | x, e) = prod over r of p[r]^hits[r] (1 - p[r])^(trials[r] - hits[r]),    logit p[r] = logit[r, x] + e

Whatever is not known of x and e is summed out, over categories, classes and Gauss-Hermite nodes:

    Pr(record) = sum over x of weight[x] Pr(y | x)                                                         (1)
    Pr(y | x)  = sum over j of share[j] Pr(y | x, e[j])                                                    (2)

x runs over the sets of covariates that agree with the record, and j over the components of heterogeneity. With
miss[r, j] = -log(1 - p[r]) at e[j], and captures the sum of the hits, the logarithm of (2) is

    log sum over j of exp(captures e[j] + log share[j] - sum over r of trials[r] miss[r, j])
        + sum over r of hits[r] logit[r, x]                                                                (3)

Many animals have the same record, the same x or the same logit, so each distinct one is worked out once. `Records`
lists them, and both `log_chance` here and the BUGS code of bugs/collapsed.py work from its arrays:

    axis      has one for each distinct                     its arrays are in
    records   history, recorded covariates and setting      `Records`
    terms     record and x, which makes a term of (1)       `Terms`
    logits    r and x                                       `Logits`
    sets      x                                             `CovariateSets`
"""

from dataclasses import dataclass

import numpy as np

from bugsda.arrays import Array, distinct_rows, group_sum, log_sum_exp, softplus
from bugsda.draws import Draws, draw_count
from bugsda.model.individuals import Individuals
from bugsda.model.likelihood import Rule
from bugsda.model.nodes import Node
from bugsda.observation.histories.detection import Detection, DetectionNode
from bugsda.observation.histories.pairs import distinct_pairs
from bugsda.observation.histories.quadrature import heterogeneity_components, node_grid
from bugsda.observation.histories.tallies import Tally


@dataclass
class KnownCovariates:
    """What is known of some animals, apart from their histories."""

    allowed: Array  # (animals, combinations): True for those that agree with what was recorded
    x: Array  # (animals, continuous covariates): NaN where it was not recorded
    setting: Array  # (animals,)

    def __getitem__(self, animals: Array) -> "KnownCovariates":
        return KnownCovariates(self.allowed[animals], self.x[animals], self.setting[animals])


@dataclass
class CovariateSets:
    """The values of x: a level for each category, and a recorded value or a node for each continuous covariate."""

    combination: Array  # (sets,)
    setting: Array  # (sets,)
    known: Array  # (sets, continuous covariates): the recorded value, else 0
    unknown: Array  # (sets, continuous covariates): 1 where it was not recorded, else 0
    node: Array  # (sets, continuous covariates): the standard normal node that then stands in for it
    node_weight: Array  # (sets,)

    def __len__(self) -> int:
        return len(self.combination)


@dataclass
class Logits:
    """The pairs r, x at which logit[r, x] is needed."""

    row: Array  # (logits,): of the detection design
    covariate_set: Array  # (logits,)


@dataclass
class Terms:
    """The terms of the sum (1) for all the records, end to end. The entries are those of the record's tally."""

    record: Array  # (terms,), rising
    covariate_set: Array  # (terms,)
    logit_index: Array  # (terms, entries): which of the logits applies
    trials: Array  # (terms, entries)
    hits: Array  # (terms, entries)

    def __len__(self) -> int:
        return len(self.record)


@dataclass
class Records:
    """The distinct records of some animals, and all that their chances are made of."""

    of_animal: Array  # (animals,): which record each has
    terms: Terms
    logits: Logits
    covariate_sets: CovariateSets

    def __len__(self) -> int:
        return int(self.terms.record[-1]) + 1

    @property
    def first_term(self) -> Array:
        """The first term of each record."""
        return np.searchsorted(self.terms.record, np.arange(len(self)))

    def working_size(self, detection: Detection, rule: Rule) -> int:
        """Return about how many numbers `log_chance` holds for each draw."""
        components = len(heterogeneity_components(detection, rule).node)
        return (self.terms.logit_index.size + len(self.logits.row)) * components


def log_chance(records: Records, detection: Detection, theta: Draws, rule: Rule) -> Array:
    """Return (draws, records): log Pr(record), by equation (1)."""
    terms = records.terms
    log_weight = _log_weight(records.covariate_sets, detection.individuals, theta)
    log_terms = _log_history(records, detection, theta, rule) + log_weight[:, terms.covariate_set]
    if len(terms) == len(records):
        return log_terms
    largest = np.maximum.reduceat(log_terms, records.first_term, axis=1)  # taken out, so that no sum underflows
    scaled = np.exp(log_terms - largest[:, terms.record])
    return np.log(group_sum(scaled, terms.record, len(records))) + largest


def _log_history(records: Records, detection: Detection, theta: Draws, rule: Rule) -> Array:
    """Return (draws, terms): log Pr(y | x), by equation (3)."""
    terms = records.terms
    logit = _logit(records, detection, theta)  # (draws, logits)
    e, log_share = _individual_effects(detection, theta, rule)  # (draws, components)
    miss = softplus(logit[:, :, None] + e[:, None, :])  # (draws, logits, components)

    captures = terms.hits.sum(axis=1)
    by_component = captures[:, None] * e[:, None, :] + log_share[:, None, :]  # (draws, terms, components)
    for index, trials in zip(terms.logit_index.T, terms.trials.T, strict=True):
        by_component -= trials[:, None] * miss[:, index]
    return log_sum_exp(by_component) + (logit[:, terms.logit_index] * terms.hits).sum(axis=-1)


def _logit(records: Records, detection: Detection, theta: Draws) -> Array:
    """Return (draws, logits): logit[r, x]."""
    sets = records.covariate_sets
    logits = records.logits
    bases = np.ones((1, len(sets), 1))
    if detection.individuals.continuous:
        mean, sd = _mean_and_sd(sets, detection.individuals, theta)
        bases = detection.basis_values(sets.known + sets.unknown * (mean + sd * sets.node))
    slopes = detection.slopes(theta)[:, logits.row, sets.combination[logits.covariate_set]]
    return (slopes * bases[:, logits.covariate_set]).sum(axis=-1)


def _individual_effects(detection: Detection, theta: Draws, rule: Rule) -> tuple[Array, Array]:
    """Return e[j] and log share[j], which broadcast to (draws, components)."""
    components = heterogeneity_components(detection, rule)
    e = np.zeros((draw_count(theta), len(components.node)))
    log_share = np.log(components.node_weight)[None, :]
    if detection.logit_normal:
        e += theta[DetectionNode.SIGMA_INDIVIDUAL] * components.node
    if detection.classes > 1:
        e += theta[DetectionNode.CLASS_SHIFT][:, components.latent_class]
        log_share = log_share + np.log(theta[DetectionNode.CLASS_SHARE][:, components.latent_class])
    return e, log_share


def _log_weight(sets: CovariateSets, individuals: Individuals, theta: Draws) -> Array:
    """Return (draws, sets): log weight[x].

    The weight is the combination's share, times the weights of the nodes, times the normal densities of the recorded
    values. The densities leave out `Individuals.log_constant`.
    """
    log_share = np.log(individuals.shares(theta)[:, sets.setting, sets.combination])
    if not individuals.continuous:
        return log_share
    mean, sd = _mean_and_sd(sets, individuals, theta)
    log_density = (1 - sets.unknown) * (-0.5 * ((sets.known - mean) / sd) ** 2 - np.log(sd))
    return log_share + np.log(sets.node_weight) + log_density.sum(axis=-1)


def _mean_and_sd(sets: CovariateSets, individuals: Individuals, theta: Draws) -> tuple[Array, Array]:
    """Return the continuous covariates' means and SDs, which broadcast to (draws, sets, continuous covariates)."""
    subgroup = individuals.subgroup(sets.setting, sets.combination)
    return individuals.means(theta)[:, subgroup], theta[Node.X_SD][:, None, :]


def distinct_records(tallies: Tally, covariates: KnownCovariates, rule: Rule) -> Records:
    """Return the records of animals with these histories and covariates."""
    distinct = distinct_rows(
        tallies.row, tallies.trials, tallies.hits, covariates.allowed, covariates.x, covariates.setting
    )

    # A record has a term for each combination that it allows, at each node of the covariates that it lacks.
    record, combination = np.nonzero(covariates.allowed[distinct.first])
    unknown = np.isnan(covariates.x[distinct.first[record]])
    grid = node_grid(unknown, [rule["covariate"] for _ in unknown.T])
    record = record[grid.animal]
    combination = combination[grid.animal]
    animal = distinct.first[record]  # one that has the term's record

    x = covariates.x[animal]
    setting = covariates.setting[animal]
    sets = distinct_rows(combination, x, grid.node, setting)
    covariate_sets = CovariateSets(
        combination=combination[sets.first],
        setting=setting[sets.first],
        known=np.nan_to_num(x[sets.first]),
        unknown=1.0 * np.isnan(x[sets.first]),
        node=grid.node[sets.first],
        node_weight=grid.weight[sets.first].prod(axis=1),
    )

    histories = tallies[animal]
    row, covariate_set, logit_index = distinct_pairs(histories.row, sets.which[:, None])
    terms = Terms(record, sets.which, logit_index, histories.trials, histories.hits)
    return Records(distinct.which, terms, Logits(row, covariate_set), covariate_sets)
