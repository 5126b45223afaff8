"""A process for each chain, `jobs` of them at a time."""

import os
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection, wait

from bugsda.errors import BugsdaError, Stopped
from bugsda.sampling import jags
from bugsda.sampling.chain import Chain
from bugsda.sampling.processes import Worker, how_it_died, start_worker
from bugsda.sampling.progress import Progress
from bugsda.sampling.stopping import AGAIN, SIGNALS, Stopper


def _work(chain: Chain, parent: Connection) -> bool:
    """Sends the iteration reached as it goes, then True if it finished, False if stopped, or a message."""
    try:
        chain.compile()
        with Stopper() as stopper:
            chain.run(lambda: stopper.reason is not None, parent.send)
    except Exception as error:  # pyjags raises several types, and each must reach the parent
        parent.send(jags.explain(error))
        return False
    parent.send(chain.finished)
    return chain.finished


def run_chains(
    chains: list[Chain], jobs: int, stopper: Stopper, progress: Progress, meanwhile: Callable[[], None]
) -> None:
    """Return once all have finished. `meanwhile` is the parent's own work while they get going."""
    jags.load()
    turns = os.pipe()
    os.write(turns[1], b"." * min(jobs, len(chains)))
    workers: dict[Connection, tuple[Chain, Worker]] = {}
    try:
        for chain in chains:
            process, connection = start_worker(partial(_work, chain), turns)
            workers[connection] = chain, process
        if not stopper.reason:
            meanwhile()
        with progress.watching(chains, jobs):
            _supervise(dict(workers), stopper, progress)
    finally:
        for connection, (_, process) in workers.items():
            process.kill()
            process.join()
            connection.close()
        for end in turns:
            os.close(end)


def _supervise(running: dict[Connection, tuple[Chain, Worker]], stopper: Stopper, progress: Progress) -> None:
    failure: BugsdaError | None = None
    told = False
    while running:
        if (failure or stopper.reason) and not told:
            told = True
            for _, process in running.values():
                process.terminate()
        progress.redraw()
        for connection in wait(list(running), timeout=0.1):
            assert isinstance(connection, Connection)
            chain, process = running[connection]
            try:
                message = connection.recv()
            except EOFError:
                process.join()
                died = f"its process died ({how_it_died(process.exitcode)}). {AGAIN}"
                message = False if -(process.exitcode or 0) in SIGNALS else died
            if type(message) is int:
                progress.update(chain.number, message)
                continue
            del running[connection]
            if isinstance(message, str) and (failure is None or isinstance(failure, Stopped)):
                failure = BugsdaError(f"Chain {chain.number} failed: {message}")
            elif message is False and failure is None:
                failure = Stopped(f"Stopped by {stopper.reason or f'a signal to chain {chain.number}'}. {AGAIN}")
    if failure:
        raise failure
