"""The open model in words and equations."""

from markupsafe import Markup

from bugsda.errors import listing
from bugsda.formulas.design import Encoder
from bugsda.model.abundance import Abundance
from bugsda.model.nodes import ABUNDANCE, Node
from bugsda.model.recruitment import RECRUITMENT
from bugsda.model.wording import SUM, TIMES, Line, Wording, extras_of, noise_line, regression_lines
from bugsda.observation.histories.wording import predictor_lines, trapping
from bugsda.observation.open.rates import SURVIVAL
from bugsda.observation.open.setup import Setup


def open_wording(setup: Setup, abundance: Abundance) -> Wording:
    periods = setup.periods
    detection = setup.detection
    survival = setup.survival
    recruitment = abundance.parts[RECRUITMENT]
    design = "one occasion in each"
    if periods.is_robust:
        design = f"robust design, with up to {periods.occasions.max()} occasions in each"
    intervals = listing((f"{interval:.4g}" for interval in periods.intervals), 60)
    if periods.unit:
        intervals += f", in units of {periods.unit}"
    of_periods: dict[str, object] = {
        "periods": f"{setup.T} ({design})",
        "period names": "" if periods.are_numbered else listing(periods.names, 60),
        "intervals": intervals,
        "caught per period": " ".join(map(str, setup.caught.sum(axis=0))),
        "new per period": " ".join(map(str, setup.newly_caught)),
    }
    return Wording(
        trapping=trapping(setup.study) | of_periods,
        predictors={
            "recruitment columns": ", ".join(recruitment.names),
            "survival columns": "phi (constant)" if survival.constant else ", ".join(survival.names),
            "detection columns": "p (constant)" if detection.constant else ", ".join(detection.names),
        },
        latent={"detection classes": detection.classes if detection.classes > 1 else ""},
        sampled=f"sampled in {setup.T} periods ({design}) at intervals of {intervals}",
        methods=_methods(setup, recruitment),
        chances="Capture is the chance on one occasion for an animal that is alive and was not caught before. Caught "
        "at all is for any animal of the superpopulation. Each is averaged over the animals that enter, caught or "
        "not.",
        equations=_survival_equations(setup) + _capture_equations(setup),
        remark=", open population",
        total="The superpopulation, of all that were alive in any period,",
    )


def _methods(setup: Setup, recruitment: Abundance) -> Markup:
    """Return the sentences of the report's methods that follow those on abundance."""
    detection = setup.detection
    survival = setup.survival
    return Markup(
        "That is for the first period. The population was open between periods, as in the Crosbie-Manly-Schwarz-"
        "Arnason form of the Jolly-Seber model. Per unit of time, recruitment {recruitment}, and apparent survival "
        "{survival}. Detection probability {detection}{classes}."
    ).format(
        recruitment=_had_predictor("log", recruitment.encoder),
        survival="was constant" if survival.constant else _had_predictor("logit", survival.encoder),
        detection="was constant" if detection.constant else _had_predictor("logit", detection.encoder),
        classes=f", with {detection.classes} latent classes" if detection.classes > 1 else "",
    )


def _had_predictor(link: str, encoder: Encoder) -> Markup:
    return Markup("had {}-linear predictor <code>~ {}</code>").format(link, encoder.formula.text)


def _survival_equations(setup: Setup) -> list[Line]:
    survival = setup.survival
    phi = "phi" if survival.constant else "phi[i, t]"
    equation = f"alive[i, t + 1] ~ Bernoulli(alive[i, t] {TIMES} {phi} ^ interval[t])"
    lines = [(equation, "from its period of entry; an animal lost on capture is gone after that period")]
    if not survival.constant:
        extras = extras_of(survival.encoder.formula, SURVIVAL, survival.groupings)
        lines += regression_lines(f"logit {phi}", SURVIVAL, survival.names, extras)
    return lines


def _capture_equations(setup: Setup) -> list[Line]:
    detection = setup.detection
    p = "p" if detection.constant else "p[i, k]"
    lines = [(f"y[i, k] ~ Bernoulli(alive[i, t] {TIMES} {p})", "whether animal i is caught on occasion k of period t")]
    if not detection.constant:
        lines += predictor_lines(detection, f"logit {p}")
    return lines


def entry_equations(abundance: Abundance, M: int | None) -> list[Line]:
    """Return the equations of the numbers that enter in each period, under the ceiling M if there is one."""
    size = "eta[s, t] lambda[s, t]" if abundance.dcm else "lambda[s, t]"
    meaning = "the animals of stratum s that enter in period t; B[s, 1] are those there at the start"
    if M:
        lines = [
            (f"N ~ Binomial({M}, {SUM} {size} / {M})", "all that were alive in any period"),
            (f"B ~ Multinomial(N, {size} / {SUM} {size})", f"B[s, t] is {meaning}"),
        ]
    else:
        lines = [(f"B[s, t] ~ Poisson({size})", meaning)]
    if abundance.dcm:
        lines.append(noise_line("eta[s, t]"))

    first = abundance.parts[Node.BETA]
    extras = extras_of(first.encoder.formula, ABUNDANCE, first.groupings)
    lines += regression_lines("log lambda[s, 1]", Node.BETA, first.names, extras)
    later = abundance.parts[RECRUITMENT]
    extras = extras_of(later.encoder.formula, RECRUITMENT, later.groupings)
    return lines + regression_lines("log(lambda[s, t] / interval[t - 1])", RECRUITMENT, later.names, extras)
