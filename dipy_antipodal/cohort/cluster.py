"""Run plans on a Dask cluster, for ``--scheduler``."""

import pickle
import pkgutil
import sys
import time
import warnings
from collections.abc import Generator, Iterator
from typing import Any

import distributed
from distributed.versions import VersionMismatchWarning

from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.pipeline.ledger import Outcome
from dipy_antipodal.pipeline.resuming import is_complete
from dipy_antipodal.pipeline.run import execute
from dipy_antipodal.pipeline.workspace import Supervisor
from dipy_antipodal.version import __version__

PATIENCE = 120.0
"""The seconds for which a cluster that has lost all its workers is waited for."""

_POLL_SECONDS = 1.0
_GLANCE_SECONDS = 0.02


class _Command(Supervisor):
    """The command that submitted a task. Dask runs a task on after that has gone."""

    def __init__(self, client_id: str) -> None:
        self._client_id = client_id
        self._asked = -float("inf")

    def check(self) -> None:
        """Ask the scheduler now and then."""
        if time.monotonic() - self._asked > _POLL_SECONDS:
            self.confirm()

    def confirm(self) -> None:
        """Raise unless the command is still connected to the scheduler."""
        self._asked = time.monotonic()
        client = distributed.get_client()
        if not client.run_on_scheduler(_is_connected, self._client_id):
            raise AntipodalError("The command that asked for this fit has ended.")


def _is_connected(client_id: str, dask_scheduler: Any) -> bool:
    return client_id in dask_scheduler.clients


class _Task:
    """Unpickling it fits a scan. So Dask is sent only ``pickle.loads`` and bytes.

    A worker that cannot unpack a task dies or hangs without a word, and a function that
    is sent as bytecode crashes another version of Python. This way a worker without the
    package fails the task with an ordinary error.
    """

    def __init__(self, plan: Plan, threads: int, command: Supervisor) -> None:
        self._arguments = pickle.dumps((plan, threads, command))

    def __reduce__(self) -> tuple[Any, ...]:
        return fit_on_worker, (_own_versions(), self._arguments)


def _own_versions() -> tuple[str, str]:
    return "{}.{}".format(*sys.version_info), __version__


def fit_on_worker(expected: tuple[str, str], arguments: bytes) -> Outcome:
    """Carry out a pickled plan, if this is the Python and the package `expected`."""
    if problem := _mismatch(expected, *_own_versions()):
        return Outcome([], _needs(expected, "a worker that joined later", problem))
    plan, threads, command = pickle.loads(arguments)
    outcome = execute(plan, threads, command)
    # Dask may run a task twice. The second run then finds the result of the first.
    may_be_done = not (plan.options.force or plan.earlier)
    if outcome.error and may_be_done and is_complete(plan):
        return Outcome(outcome.messages, None)
    return outcome


def _mismatch(
    expected: tuple[str, str], python: str, version: str | None
) -> str | None:
    if python.split(".")[:2] != expected[0].split("."):
        return f"has Python {python.removesuffix('.final.0')}"
    if version != expected[1]:
        return f"has version {version}" if version else "cannot import it"
    return None


def _needs(expected: tuple[str, str], machine: str, problem: str) -> str:
    return (
        f"The scheduler and every worker need Python {expected[0]} and dipy-antipodal "
        f"{expected[1]}, but {machine} {problem}. Install them there, and restart the "
        "cluster."
    )


def _check_cluster(client: distributed.Client) -> None:
    """Compare Python's version by Dask's own means, and only then the package's."""
    expected = _own_versions()
    if not client.nthreads():
        logger.warning("The scheduler has no workers yet; waiting for one.")
    for wait_for in (0, 1):  # the scheduler's faults are told before any waiting
        if wait_for:
            client.wait_for_workers(wait_for)
        found = client.get_versions()
        machines = {None: found["scheduler"]} | found["workers"]
        for address, own in machines.items():
            name = f"the worker {address}" if address else "the scheduler"
            problem = _mismatch(expected, own["host"]["python"], __version__)
            if not problem:
                version = _version_at(client, address)
                problem = _mismatch(expected, expected[0], version)
            if problem:
                raise AntipodalError(_needs(expected, name, problem))


def _version_at(client: distributed.Client, worker: str | None) -> str | None:
    """Return the package's version on a worker, or else on the scheduler."""
    call = pkgutil.resolve_name, "dipy_antipodal:__version__"
    try:
        if worker is None:
            return client.run_on_scheduler(*call)
        return client.run(*call, workers=[worker])[worker]
    except (ImportError, AttributeError):
        return None
    except (OSError, KeyError):  # it has just left
        return __version__


def _outcome_of(future: distributed.Future) -> Outcome:
    try:
        return future.result()
    except (ImportError, AttributeError) as error:
        problem = f"cannot import it ({error})"
        message = _needs(_own_versions(), "a worker that joined later", problem)
        return Outcome([], message)
    except Exception as error:
        return Outcome([], f"The cluster gave up on this scan: {error!r}")


def run_on_cluster(
    plans: list[Plan], address: str, threads: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Fit each scan as one task with `threads` threads."""
    try:
        with warnings.catch_warnings():  # `_check_cluster` says it more plainly
            warnings.simplefilter("ignore", VersionMismatchWarning)
            client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AntipodalError(f"Cannot reach the scheduler {address}: {error}") from None
    with client:
        _check_cluster(client)
        command = _Command(client.id)
        tasks = (pickle.dumps(_Task(plan, threads, command)) for plan in plans)
        # If a worker dies, Dask gives its task to another.
        futures = {
            client.submit(pickle.loads, task, pure=False): i
            for i, task in enumerate(tasks)
        }
        for future in _as_completed(list(futures), client):
            yield futures.pop(future), _outcome_of(future)
            future.release()  # or a worker's death would have it fitted again
        gone = (
            f"The cluster had no worker for {PATIENCE:g} s. Start some, and resume "
            "with --skip_existing."
        )
        for number in futures.values():
            yield number, Outcome([], gone)


def _as_completed(
    futures: list[distributed.Future], client: distributed.Client
) -> Iterator[distributed.Future]:
    """Yield the futures as they end, until the cluster has long had no worker."""
    asked = last_staffed = time.monotonic()
    has_workers = True
    while futures and asked - last_staffed < PATIENCE:
        for future in [future for future in futures if future.done()]:
            futures.remove(future)
            yield future
        time.sleep(_GLANCE_SECONDS)
        if not futures or time.monotonic() - asked < _POLL_SECONDS:
            continue
        had_workers, has_workers = has_workers, _has_workers(client)
        asked = time.monotonic()
        if has_workers or had_workers:
            last_staffed = asked
        if had_workers and not has_workers:
            logger.warning(
                "The cluster's last worker has gone. Waiting %g s for another.",
                PATIENCE,
            )


def _has_workers(client: distributed.Client) -> bool:
    try:
        return bool(client.nthreads())
    except (OSError, RuntimeError):  # the scheduler has gone too
        return False
