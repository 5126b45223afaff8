"""Signals and the time limit, while a fit is being set up."""

import signal
import time

import pytest
from helpers import CONFIGS, invoke, write_study

import bugsda
from bugsda.sampling.stopping import Stopper
from bugsda.storage.folder import Folder


def signal_in(monkeypatch, target, number):
    """Have a signal come in the place of this function, inside a handler of every Exception."""

    def work(*_, **__):
        try:
            signal.raise_signal(number)
        except Exception:
            pytest.fail("the stop was taken for a fault")
        pytest.fail("the work went on")

    monkeypatch.setattr(target, work)


@pytest.mark.parametrize(
    ("target", "number"),
    [
        ("bugsda.tasks.job.read_study", signal.SIGINT),
        ("bugsda.tasks.job.make_plan", signal.SIGTERM),
        ("bugsda.bugs.Plan.inits", signal.SIGUSR1),
        ("bugsda.storage.folder.Folder.program", signal.SIGTERM),
    ],
)
def test_a_signal_ends_set_up_on_the_spot(tmp_path, monkeypatch, target, number):
    signal_in(monkeypatch, target, number)
    said = invoke("fit", write_study(tmp_path), exit_code=75).stderr
    assert f"Stopped by {number.name} during set-up" in said and not list(tmp_path.glob("run/.claim*"))


def test_a_signal_ends_the_set_up_of_a_design_study(tmp_path, monkeypatch):
    signal_in(monkeypatch, "bugsda.tasks.simulating.read_study", signal.SIGTERM)
    invoke("simulate", CONFIGS / "voles.yaml", "--fit", "--out", tmp_path, exit_code=75)


def test_the_time_limit_ends_set_up_but_not_a_summary():
    with pytest.raises(bugsda.Stopped, match="time limit"), Stopper(0.02) as stopper, stopper.setting_up():
        time.sleep(60)
        pytest.fail("the work went on")
    with stopper.summarising():
        assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_a_signal_that_came_earlier_stops_set_up_before_it_begins():
    with pytest.raises(bugsda.Stopped, match="SIGUSR1"), Stopper() as stopper:
        signal.raise_signal(signal.SIGUSR1)
        with stopper.setting_up():
            pytest.fail("the work began")


@pytest.mark.parametrize(("M", "earlier_M"), [(80, 0), pytest.param("auto", 1, marks=pytest.mark.slow)])
def test_a_signal_never_leaves_a_folder_half_set_up(tmp_path, monkeypatch, M, earlier_M):
    real = Folder.begin

    def begin(folder, plan, seed, hashes, too_small, settled):
        if len(too_small) == earlier_M:
            signal.raise_signal(signal.SIGTERM)
        real(folder, plan, seed, hashes, too_small, settled)

    monkeypatch.setattr(Folder, "begin", begin)
    monkeypatch.setattr("bugsda.bugs.plan.choose_M", lambda *_: 18)
    invoke("fit", write_study(tmp_path, augmentation={"M": M}), exit_code=75)
    folder = Folder(tmp_path / "run")
    assert len(folder.record()["M_too_small"]) == earlier_M and folder.program().code
