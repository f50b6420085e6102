"""Run plans here, in local processes, or on a Dask cluster.

Each runner yields the index of a plan and its outcome, as they finish.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed

from dipy_antipodal.messages import AntipodalError, logger
from dipy_antipodal.workflows.execute import Outcome, execute
from dipy_antipodal.workflows.options import FitOptions
from dipy_antipodal.workflows.plan import Plan
from dipy_antipodal.workflows.resources import allowed_cpus

Outcomes = Generator[tuple[int, Outcome], None, None]


def run_plans(plans: list[Plan], options: FitOptions) -> Outcomes:
    """Run the plans where the options say."""
    if options.scheduler is not None and plans:
        # A worker runs one task on each of its own threads.
        return _on_cluster(plans, options.scheduler, options.num_threads or 1)
    threads = options.num_threads or allowed_cpus()
    if threads < min(options.jobs, len(plans)):
        logger.info("Running %d at a time: one for each thread allowed.", threads)
    jobs = min(options.jobs, len(plans), threads)
    if jobs > 1:
        return _in_processes(plans, jobs, threads // jobs)
    show = sys.stderr.isatty() and logger.isEnabledFor(logging.INFO)
    return ((i, execute(plan, threads, show)) for i, plan in enumerate(plans))


def _in_processes(plans: list[Plan], jobs: int, threads: int) -> Outcomes:
    # One process a scan, not a pool: a pool breaks as a whole when one member is
    # killed, and makes the caller's script guard its main block.
    command = [sys.executable, "-P", "-m", "dipy_antipodal.workflows.worker"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    running: set[subprocess.Popen[bytes]] = set()
    starting, stopped = threading.Lock(), threading.Event()

    def run(plan: Plan) -> Outcome:
        with starting:
            if stopped.is_set():
                return Outcome([], "Interrupted.")
            child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
            )
            running.add(child)
        reply, _ = child.communicate(pickle.dumps((plan, threads)))
        running.discard(child)
        if child.returncode:
            return Outcome([], f"Its process ended with status {child.returncode}.")
        return pickle.loads(reply)

    pool = ThreadPoolExecutor(jobs)
    try:
        futures = {pool.submit(run, plan): i for i, plan in enumerate(plans)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        with starting:
            stopped.set()
            for child in running.copy():
                child.terminate()
        pool.shutdown(cancel_futures=True)


def _on_cluster(plans: list[Plan], address: str, threads: int) -> Outcomes:
    import distributed

    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AntipodalError(f"Cannot reach the scheduler {address}: {error}") from None
    with client:
        if not client.nthreads():
            logger.warning("The scheduler has no workers yet; waiting for one.")
        # If a worker dies, Dask runs its task again. That is safe: outputs were
        # checked before, and are replaced whole.
        futures = {
            client.submit(execute, plan, threads, pure=False): i
            for i, plan in enumerate(plans)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome([], f"The cluster gave up on it: {error!r}")
            yield futures.pop(future), outcome
            future.release()  # or a worker's death would have it fitted again
