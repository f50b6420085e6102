"""Run plans on a Dask cluster, for ``--scheduler``."""

import time
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any

import distributed

from dipy_antipodal import __version__
from dipy_antipodal.cohort.resume import is_complete
from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.pipeline.execute import Outcome, Supervisor, execute
from dipy_antipodal.pipeline.plan import Plan

_POLL_SECONDS = 1.0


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
        if not distributed.get_client().run_on_scheduler(
            _is_connected, self._client_id
        ):
            raise AntipodalError("The command that asked for this fit has ended.")


def _is_connected(client_id: str, dask_scheduler: Any) -> bool:
    return client_id in dask_scheduler.clients


def _task(plan: Plan, threads: int, command: _Command) -> Outcome:
    outcome = execute(plan, threads, command)
    # Dask may run a task twice. The second run then finds the result of the first.
    if outcome.error and not plan.options.force and is_complete(plan):
        return Outcome(outcome.messages, None)
    return outcome


def _version_probe() -> Callable[[], str]:
    # Dask sends a nested function whole, so it runs where this package is missing.
    def probe() -> str:
        try:
            import dipy_antipodal

            if dipy_antipodal.__version__ == expected:
                import dipy_antipodal.cohort.cluster
        except ImportError as error:
            return f"cannot import it ({error})"
        found = dipy_antipodal.__version__
        return "" if found == expected else f"has version {found}"

    expected = __version__
    return probe


def _refuse(machine: str, problem: object) -> None:
    if problem and isinstance(problem, str):  # not a worker that has just died
        raise AntipodalError(
            f"The scheduler and every worker need dipy-antipodal {__version__}, but "
            f"{machine} {problem}. Install it there, and restart the cluster."
        )


def _check_new_workers(client: distributed.Client, checked: set[str]) -> None:
    """Refuse a worker that could not even unpack a task, which would hang for good."""
    if new := sorted(client.nthreads().keys() - checked):
        answers = client.run(_version_probe(), workers=new, on_error="ignore")
        for address, problem in answers.items():
            _refuse(f"the worker {address}", problem)
        checked.update(answers)


def _check_cluster(client: distributed.Client) -> set[str]:
    """Check the scheduler and the workers, and return the workers' addresses."""
    _refuse("the scheduler", client.run_on_scheduler(_version_probe()))
    if not client.nthreads():
        logger.warning("The scheduler has no workers yet; waiting for one.")
        client.wait_for_workers(1)
    checked: set[str] = set()
    _check_new_workers(client, checked)
    return checked


def run_on_cluster(
    plans: list[Plan], address: str, threads: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Fit each scan as one task with `threads` threads."""
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AntipodalError(f"Cannot reach the scheduler {address}: {error}") from None
    with client, client.as_current():
        checked, command = _check_cluster(client), _Command(client.id)
        # If a worker dies, Dask gives its task to another.
        futures = {
            client.submit(_task, plan, threads, command, pure=False): index
            for index, plan in enumerate(plans)
        }
        while futures:
            with suppress(TimeoutError):
                distributed.wait(list(futures), _POLL_SECONDS, "FIRST_COMPLETED")
            for future in [future for future in futures if future.done()]:
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = Outcome([], f"The cluster gave up on it: {error!r}")
                yield futures.pop(future), outcome
                future.release()  # or a worker's death would have it fitted again
            if futures:
                _check_new_workers(client, checked)
