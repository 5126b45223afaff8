"""What a slow command says of itself. The tests set the watcher's clock, and never wait for it."""

import io
import os
import sys
import threading
import time

import pytest
from helpers import invoke, write_study

import bugsda
from bugsda import activity
from bugsda.activity import Watcher, step, watching
from bugsda.sampling.processes import forks, start_worker


class Terminal(io.StringIO):
    """A stream that passes for a terminal."""

    def isatty(self):
        return True

    def lines(self):
        """Return what the screen shows, where a carriage return lets text be written over."""
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


def test_a_log_gets_the_innermost_step_after_each_silence():
    log = io.StringIO()
    watcher = Watcher(log)
    with step("Planning") as outer:
        with step("Choosing the grid") as inner:
            watcher.last_output = outer.began = inner.began = 0
            for seconds in range(9):
                watcher.look(seconds)
        watcher.look(65)
    assert log.getvalue().splitlines() == [
        "Choosing the grid (4 s so far)",
        "Choosing the grid (8 s so far)",
        "Planning (1 min 05 s so far)",
    ]


def test_a_terminal_gets_one_line_which_gives_way_to_other_output(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(activity, "LOOK_SECONDS", 3600)
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    with watching() as watcher, step("Planning") as current:
        watcher.look(current.began + 70)
        watcher.look(current.began + 7200)
        assert terminal.lines() == ["Planning (2 h 00 min so far)"]
        print("N")
        watcher.look(watcher.last_output + 3)
        with step("Sampling", draws_itself=True):
            watcher.look(watcher.last_output + 60)
        assert terminal.lines() == ["N", ""]
        watcher.look(watcher.last_output + 60)
    assert terminal.lines() == ["N", ""] and sys.stdout is terminal


@pytest.fixture
def watchers(monkeypatch):
    """The watchers that get made. To each, the search for the mode seems slow; then it refuses to go on."""
    real = activity.Watcher.__init__
    watchers = []

    def init(watcher, stream):
        real(watcher, stream)
        watchers.append(watcher)

    def slow_plan(_):
        for watcher in watchers:
            watcher.look(time.monotonic() + 5)
        raise bugsda.InputError("no further")

    monkeypatch.setattr(activity.Watcher, "__init__", init)
    monkeypatch.setattr("bugsda.bugs.plan.approximate", slow_plan)
    return watchers


@pytest.mark.parametrize("command", ["fit", "check", "render", "submit"])
def test_a_slow_command_names_its_step_on_stderr(tmp_path, watchers, command):
    result = invoke(command, write_study(tmp_path), exit_code=2)
    assert "Finding the mode" in result.stderr
    assert not result.stdout


def test_a_quiet_command_names_no_step(tmp_path, watchers):
    assert invoke("fit", write_study(tmp_path), "--quiet", exit_code=2).stderr == "Error: no further\n"
    assert not watchers


def test_a_call_from_python_names_no_step(tmp_path, watchers, capsys):
    with pytest.raises(bugsda.InputError):
        bugsda.check(write_study(tmp_path))
    assert not watchers
    assert capsys.readouterr() == ("", "")


def test_the_watcher_speaks_while_the_work_is_busy(monkeypatch):
    spoke = threading.Event()
    log = io.StringIO()
    log.flush = spoke.set
    monkeypatch.setattr(activity, "SILENT_SECONDS", 0)
    monkeypatch.setattr(activity, "LOOK_SECONDS", 0.001)
    monkeypatch.setattr(sys, "stderr", log)
    with step("Planning"), watching():
        assert spoke.wait(60)
    assert log.getvalue().startswith("Planning (")


@pytest.mark.skipif(not forks(), reason="workers are not forked here")
def test_a_worker_that_is_forked_while_the_watcher_writes_can_print():
    writing = threading.Event()

    def write_slowly():
        with activity._writing:
            writing.set()
            time.sleep(0.05)

    def work(parent):
        print("from the worker", file=sys.stderr)
        parent.send(os.getpid())

    with watching():
        threading.Thread(target=write_slowly).start()
        writing.wait()
        worker = start_worker(work)
        try:
            assert worker.connection.poll(60)
            assert worker.connection.recv() == worker.process.pid
        finally:
            worker.end()
