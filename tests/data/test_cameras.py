"""When each trap was set, as camera studies and their programs write it. All the data are invented."""

import numpy as np
import pandas as pd
import pytest
from helpers import said

import bugsda
from bugsda import InputError
from bugsda.bugs import make_plan
from bugsda.config import load_config
from bugsda.tasks.job import checked_model

DATED = "id,date,trap / a,2024-06-13 23:10,A / a,2024-06-15 01:00,B / b,2024-06-16 12:00,C / b,2024-06-18 03:00,A"
NUMBERED = "id,occasion,trap / a,1,A / a,3,B / b,4,C / b,6,A"
TRAPS = "trap,x,y / A,0,0 / B,900,0 / C,900,700"
EFFORT = ["110011", "011111", "000110"]


def traps_with(header, *cells):
    """Return TRAPS with more columns: their header, and then each trap's cells."""
    return " / ".join(f"{row},{more}" for row, more in zip(TRAPS.split(" / "), (header, *cells), strict=True))


def june(text):
    """Return the cells with their days of the month as dates."""
    return ",".join(f"2024-06-{day}" if day.isdecimal() else day for day in text.split(","))


def effort(study, s=0):
    """Return the effort of each trap of stratum s, with a digit for each occasion."""
    return ["".join(f"{value:g}" for value in trap) for trap in study.space.effort[s].T]


def operation_matrix(header):
    """Return an operation matrix that has EFFORT, and a row for a trap that is not listed."""
    return " / ".join([header, "C,NA,NA,NA,1,1,NA", "A,1,1,0,0,1,1", "B,,1,1,1,1,1", "lost,1,1,1,1,1,1"])


SPELLS = june("13,18,15,16"), june("14,18,,"), june("16,17,NA,NA")
DEPLOYED = traps_with("from,to", june("13,14"), june("14,18"), june("16,17")) + f" / A,1,0,{june('17,18')}"


@pytest.mark.parametrize(
    ("captures", "traps", "keys"),
    [
        (DATED, traps_with("Setup_date,Retrieval_date,Problem1_from,Problem1_to", *SPELLS), {}),
        (DATED, traps_with("pose,retrait,panne,reprise", *SPELLS), {}),
        (DATED, traps_with("a,b,c,d", *SPELLS), {"deployment": ["a", "b"], "out_of_action": ["c", "d"]}),
        (DATED, traps_with("ein1,aus1,ein2,aus2", june("13,14,17,18"), *SPELLS[1:]), {}),
        (DATED, DEPLOYED, {}),
        (DATED, traps_with("b,a", june("14,13"), june("18,14"), june("17,16")) + f" / A,0,0,{june('18,17')}", {}),
        (
            DATED.replace("2024-06-", "2024:06:"),
            DEPLOYED.replace("2024-06-", "juin/").replace("juin/", "2024/juin/"),
            {},
        ),
        (NUMBERED, DEPLOYED, {"occasion_length": "1 day"}),
        (
            NUMBERED,
            DEPLOYED,
            {"occasions": "occasion,date / " + " / ".join(f"{k},2024-06-{12 + k}" for k in range(1, 7))},
        ),
        (NUMBERED, traps_with("on,off", "1,2", "2,6", "4,5") + " / A,0,0,5,6", {"deployment": ["on", "off"]}),
        (DATED, TRAPS, {"operation": operation_matrix('"",' + june("13,14,15,16,17,18"))}),
        (
            DATED,
            TRAPS,
            {"operation": operation_matrix("Station," + ",".join(f"X2024.06.{day}" for day in range(13, 19)))},
        ),
        (NUMBERED, TRAPS, {"operation": operation_matrix('"",' + june("13,14,15,16,17,18"))}),
        (NUMBERED, TRAPS, {"operation": operation_matrix("trap,1,2,3,4,5,6")}),
        (
            NUMBERED,
            TRAPS,
            {
                "operation": operation_matrix("x,o1,o2,o3,o4,o5,o6").replace("B,", "B__CAM_1,")
                + " / B__CAM_2,0,1,0,0,0,0"
            },
        ),
        (NUMBERED, traps_with("1,2,3,4,5,6", *map(",".join, EFFORT)).replace("700,0,0,0", "700,NA,NA,NA"), {}),
        (NUMBERED, traps_with("a,b,c,d,e,f", *map(",".join, EFFORT)), {"usage": "a to f"}),
        (NUMBERED, traps_with("a,b,c,d,e,f,sep,road", *(",".join(own) + ",//,1" for own in EFFORT)), {}),
        (NUMBERED, traps_with("1.0,2.0,3.0,4.0,5.0,6.0", *map(",".join, EFFORT)), {}),
        (NUMBERED, "A 0 0 120021 / B 900 0 021111 / C 900 700 000130", {}),
        (NUMBERED, "# Stations at Oak Creek / A 0 0 110011 / B 900 0 011111 / C 900 700 000110", {}),
    ],
)
def test_every_source_gives_the_same_effort(spatial, captures, traps, keys):
    study = spatial(captures, traps, **keys)
    assert effort(study) == EFFORT
    assert study.space.occasion.tolist() == [0, 2, 3, 5]
    assert study.warnings == []


def test_days_are_grouped_into_occasions_whose_effort_is_their_days(spatial):
    study = spatial(DATED, DEPLOYED, occasion_length="4 days")
    assert effort(study) == ["22", "32", "11"]
    assert study.space.occasion.tolist() == [0, 0, 0, 1]


def test_without_the_traps_dates_the_groups_run_from_the_first_capture_to_the_last(spatial):
    study = spatial(DATED.replace("06-18", "07-05"), TRAPS, occasion_length="1 week")
    assert study.space.occasion.tolist() == [0, 0, 0, 3]
    assert said(study, "inferred")


def test_a_capture_shows_that_a_trap_worked_on_the_day_that_it_failed(spatial):
    traps = traps_with("start,end,Problem1_from,Problem1_to", june("13,18,13,16"), june("14,18,15,"), SPELLS[2])
    assert effort(spatial(DATED, traps)) == ["100011", "011000", "000110"]


def test_a_total_of_days_is_spread_over_the_occasions(spatial):
    study = spatial(NUMBERED, traps_with("days", "12", "6", "30"), usage="days")
    assert effort(study) == ["222222", "111111", "555555"]
    assert said(study, "total effort")


def test_each_stratum_has_the_days_of_its_own_traps(spatial):
    log = "stratum,id,date,trap / p,a,2024-06-14,A / p,a,2024-06-15,B / q,b,2025-06-13,A"
    days = [f"{year}-06-{day}" for year in (2024, 2025) for day in (13, 14, 15)]
    rows = ["A__SESS_p,1,1,0,,,", "B__SESS_p,0,1,1,,,", "A__SESS_q,,,,1,1,", "B__SESS_q,,,,,1,"]
    study = spatial(log, TRAPS.rpartition(" / ")[0], operation=" / ".join([",".join(["", *days]), *rows]))
    assert effort(study, 0) == ["110", "011"]
    assert effort(study, 1) == ["110", "010"]
    assert study.sampled.sum(axis=1).tolist() == [3, 2]


def test_dates_that_every_stratum_is_given_are_doubted_if_its_captures_keep_to_some(spatial):
    rows = (f"{'p' if day < 20 else 'q'},t{day}x{i},2024-06-{day},A" for day in range(10, 30) for i in range(4))
    deployment = june("10,29")
    traps = traps_with("from,to", deployment, deployment, deployment)
    assert said(spatial(" / ".join(["stratum,id,date,trap", *rows]), traps), "All the dates in")


@pytest.mark.parametrize(
    ("captures", "traps", "keys", "words"),
    [
        (DATED.replace("06-16", "06-18"), DEPLOYED, {}, "line 4.*trap 'C' on 2024-06-18, when that trap was not set"),
        (DATED.replace("06-18", "06-25"), DEPLOYED, {}, "line 5, column 'date'.*usage or dates"),
        (DATED, DEPLOYED.replace("A,1,0", "A,400,0"), {}, "line 5, column 'trap': 'A' stands elsewhere"),
        (DATED, DEPLOYED.replace(june("16,17"), june("16,")), {}, "line 4, column 'to'.*missing date"),
        (DATED, DEPLOYED.replace(june("16,17"), june("17,16")), {"deployment": ["from", "to"]}, "is before 'from'"),
        (DATED, DEPLOYED, {"n_occasions": 4}, "6 occasions.*data.occasion_length"),
        (DATED, DEPLOYED, {"occasion_length": 2, "exclude": {"date": "2024-06-13 23:10"}}, "single days"),
        (DATED, DEPLOYED, {"occasion_length": "12 hours"}, "whole number of days or weeks"),
        (NUMBERED, DEPLOYED, {"deployment": ["from", "to"]}, "data.occasion_length"),
        (NUMBERED, TRAPS, {"occasion_length": 7}, "the occasions have none"),
        (NUMBERED, TRAPS, {"operation": "trap,1,2 / A,1,1 / B,1,1"}, "line 4, column 'trap': 'C' has no row in"),
        (NUMBERED, traps_with("1,2,3,q,5,6", *map(",".join, EFFORT)), {}, "'q' stands among them"),
        (
            DATED,
            TRAPS,
            {"operation": operation_matrix("trap,13.6," + june("14,15,16,17,18"))},
            "'13.6' is not headed as",
        ),
        (NUMBERED, TRAPS, {"usage": "camop.csv"}, "data.operation: camop.csv"),
        (NUMBERED, "1 0 0 / 1 0 90 / 1 90 90 / 1 90 0", {}, "Polygon and transect"),
    ],
)
def test_a_mistake_is_refused_by_name(spatial, captures, traps, keys, words):
    with pytest.raises(InputError, match=words):
        spatial(captures, traps, **keys)


def test_dates_that_numbered_occasions_cannot_use_are_warned_of(spatial):
    assert said(spatial(NUMBERED, traps_with("a,b", june("13,18"), june("14,18"), june("16,17"))), "data.deployment")


def survey(effort_matters, seed):
    """Return a simulated log and 40 traps, whose column `z` is 3 for half of them and 20 for the rest."""
    rng = np.random.default_rng(seed)
    z = np.tile([3, 20], 20)
    mean_catch = z / 6 if effort_matters else 2
    trap = np.repeat(np.arange(40), rng.negative_binomial(3, 3 / (3 + mean_catch), 40))
    log = "id,occasion,trap / " + " / ".join(f"t{i // 2},{i % 20 + 1},{j}" for i, j in enumerate(trap))
    traps = "trap,x,y,z / " + " / ".join(f"{j},{100 * (j % 8)},{100 * (j // 8)},{z[j]}" for j in range(40))
    return log, traps


@pytest.mark.parametrize(("effort_matters", "least", "most"), [(True, 18, 20), (False, 0, 0)])
def test_a_number_that_the_catches_rise_with_is_doubted_under_any_heading(spatial, effort_matters, least, most):
    doubted = [said(spatial(*survey(effort_matters, seed)), "set data.usage: z") for seed in range(20)]
    assert least <= sum(doubted) <= most


def test_spacecaps_flag_leaves_out_the_centres_that_are_no_habitat(spatial):
    cells = (f"{300 * i},{300 * j},{int(i < 4)}" for i in range(5) for j in range(4))
    study = spatial(NUMBERED, TRAPS, " / ".join(["X_COORD,Y_COORD,HABITAT", *cells]), n_occasions=6)
    assert len(study.space.habitats[0].cells) == 16
    assert not study.warnings


def with_lure(formula, **keys):
    """Return the config of a simulated study whose traps have a positive lure on each of four occasions."""
    rng = np.random.default_rng(1)
    traps = pd.DataFrame({"trap": np.arange(9), "x": 30 * (np.arange(9) % 3), "y": 30 * (np.arange(9) // 3)})
    traps[[f"lure.{k}" for k in range(1, 5)]] = rng.choice([0.5, 1, 3], (9, 4))
    log = pd.DataFrame({"id": np.arange(24) // 3, "occasion": np.arange(24) % 4 + 1, "trap": rng.integers(9, size=24)})
    data = {"captures": log, "traps": traps, "n_occasions": 4, **keys}
    space = {"buffer": 90, "spacing": 10}
    return {"data": data, "detection": {"formula": formula}, "space": space, "augmentation": {"form": "collapsed"}}


def test_a_covariate_by_trap_and_occasion_as_an_offset_has_the_likelihood_of_that_usage():
    configs = with_lure("offset(log(lure))"), with_lure("1", usage="lure")
    plans = [make_plan(checked_model(load_config(config))) for config in configs]
    theta = plans[0].approximation.sample(5)
    rule = {"spacing": 10, "reach": plans[0].likelihood.rule["reach"]}  # with every cell, as each thins its own
    as_offset, as_usage = (plan.model.likelihood(rule) for plan in plans)
    assert as_offset.detected(theta) == pytest.approx(as_usage.detected(theta), rel=1e-9)
    assert as_offset.records(theta) == pytest.approx(as_usage.records(theta), abs=1e-8)


def test_a_covariate_by_trap_and_occasion_is_simulated_with_its_columns(tmp_path):
    truth = {"beta[Intercept]": 3, "alpha[Intercept]": -1, "alpha[lure]": 0.3, "sigma_space": 20}
    (config,) = bugsda.simulate(with_lure("lure") | {"truth": truth}, out=tmp_path, seed=1)
    text, _ = bugsda.check(config)
    assert "Intercept, lure" in text


def test_a_covariate_by_trap_and_occasion_must_have_a_column_for_each_occasion():
    with pytest.raises(InputError, match=r"4 columns for 'lure'.*5 occasions"):
        bugsda.check(with_lure("lure", n_occasions=5))
