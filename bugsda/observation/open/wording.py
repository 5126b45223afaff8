"""The open model in words and equations."""

from markupsafe import Markup

from bugsda.errors import listing
from bugsda.model.abundance import Abundance
from bugsda.model.nodes import ABUNDANCE
from bugsda.model.recruitment import RECRUITMENT
from bugsda.model.wording import Line, Wording, extras_of, sum_of
from bugsda.observation.histories.wording import predictor_lines, trapping
from bugsda.observation.open.checks import periods_caught
from bugsda.observation.open.rates import SURVIVAL
from bugsda.observation.open.setup import Setup


def _equations(setup: Setup) -> list[Line]:
    survival, detection = setup.survival, setup.detection
    phi, p = "phi" if survival.constant else "phi[i, t]", "p" if detection.constant else "p[i, k]"
    lines = [
        (
            f"alive[i, t + 1] ~ Bernoulli(alive[i, t] \u00d7 {phi} ^ interval[t])",
            "from its period of entry; an animal lost on capture is gone after that period",
        )
    ]
    if not survival.constant:
        extras, effects = extras_of(survival.encoder.formula, SURVIVAL, survival.groupings)
        lines += [
            (f"logit {phi} = {sum_of({f'survival[{name}]': name for name in survival.names}, *extras)}", ""),
            *effects,
        ]
    lines.append(
        (f"y[i, k] ~ Bernoulli(alive[i, t] \u00d7 {p})", "whether animal i is caught on occasion k of period t")
    )
    return lines + ([] if detection.constant else predictor_lines(detection, f"logit {p}"))


def _described(constant: bool, link: str, text: str) -> Markup:
    return (
        Markup("was constant") if constant else Markup("had {}-linear predictor <code>~ {}</code>").format(link, text)
    )


def open_wording(setup: Setup, abundance: Abundance) -> Wording:
    study, periods, detection, survival = setup.study, setup.periods, setup.detection, setup.survival
    recruitment, most = abundance.parts[RECRUITMENT], periods.occasions.max()
    caught = periods_caught(setup, study.y, study.stratum)
    design = f"robust design, with up to {most} occasions in each" if periods.is_robust else "one occasion in each"
    unit = f", in units of {periods.unit}" * bool(periods.unit)
    intervals = listing((f"{interval:.4g}" for interval in periods.intervals), 60)
    return Wording(
        trapping=trapping(study)
        | {
            "periods": f"{setup.T} ({design})",
            "period names": "" if periods.are_numbered else listing(periods.names, 60),
            "intervals": intervals + unit,
            "caught per period": " ".join(map(str, caught.sum(axis=0))),
            "new per period": " ".join(str((caught.argmax(axis=1) == t).sum()) for t in range(setup.T)),
        },
        predictors={
            "recruitment columns": ", ".join(recruitment.names),
            "survival columns": "phi (constant)" if survival.constant else ", ".join(survival.names),
            "detection columns": "p (constant)" if detection.constant else ", ".join(detection.names),
        },
        latent={"detection classes": detection.classes if detection.classes > 1 else ""},
        sampled=f"sampled in {setup.T} periods ({design}) at intervals of {intervals}{unit}",
        methods=Markup(
            "That is for the first period. The population was open between periods, as in the Crosbie-Manly-Schwarz-"
            "Arnason form of the Jolly-Seber model. Per unit of time, recruitment {}, and apparent survival {}. "
            "Detection probability {}{}."
        ).format(
            _described(False, "log", recruitment.encoder.formula.text),
            _described(survival.constant, "logit", survival.encoder.formula.text),
            _described(detection.constant, "logit", detection.encoder.formula.text),
            f", with {detection.classes} latent classes" * (detection.classes > 1),
        ),
        chances="Capture is the chance on one occasion for an animal that is alive and was not caught before. Caught "
        "at all is for any animal of the superpopulation. Each is averaged over the animals that enter, caught or "
        "not.",
        equations=_equations(setup),
        remark=", open population",
        total="The superpopulation, of all that were alive in any period,",
    )


def entry_equations(abundance: Abundance, M: int | None) -> list[Line]:
    """Abundance in an open model."""
    size = "eta[s, t] " * abundance.dcm + "lambda[s, t]"
    said = "the animals of stratum s that enter in period t; B[s, 1] are those there at the start"
    lines = [(f"B[s, t] ~ Poisson({size})", said)]
    if M:
        lines = [
            (f"N ~ Binomial({M}, \u03a3 {size} / {M})", "all that were alive in any period"),
            (f"B ~ Multinomial(N, {size} / \u03a3 {size})", f"B[s, t] is {said}"),
        ]
    lines += [("eta[s, t] ~ Gamma(a, 1)", "noise, whose coefficient of variation cv is 1 / \u221aa")] * abundance.dcm
    sides = (ABUNDANCE, "log lambda[s, 1]"), (RECRUITMENT, "log(lambda[s, t] / interval[t - 1])")
    for (family, part), (predictor, left) in zip(abundance.parts.items(), sides, strict=True):
        extras, effects = extras_of(part.encoder.formula, predictor, part.groupings)
        lines += [(f"{left} = {sum_of({f'{family}[{name}]': name for name in part.names}, *extras)}", ""), *effects]
    return lines
