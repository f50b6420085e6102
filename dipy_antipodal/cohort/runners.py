"""Choose where plans run: here, in local processes, or on a Dask cluster.

Each runner yields the index of a plan and its outcome, as they finish.
"""

import logging
import sys
from collections.abc import Generator

from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.messages import logger
from dipy_antipodal.pipeline.budget import allowed_cpus
from dipy_antipodal.pipeline.execute import Outcome, Supervisor, execute
from dipy_antipodal.pipeline.plan import Plan


def run_plans(
    plans: list[Plan], options: FitOptions
) -> Generator[tuple[int, Outcome], None, None]:
    """Run the plans where the options say. Closing the result cancels the rest."""
    if options.scheduler is not None and plans:
        from dipy_antipodal.cohort.cluster import run_on_cluster

        # A worker runs one task on each of its own threads.
        return run_on_cluster(plans, options.scheduler, options.num_threads or 1)
    threads = options.num_threads or allowed_cpus()
    if threads < min(options.jobs, len(plans)):
        logger.info("Running %d at a time: one for each thread allowed.", threads)
    jobs = min(options.jobs, len(plans), threads)
    if jobs > 1:
        from dipy_antipodal.cohort.processes import run_in_processes

        return run_in_processes(plans, jobs, threads // jobs)
    show = sys.stderr.isatty() and logger.isEnabledFor(logging.INFO)
    return ((i, execute(p, threads, Supervisor(), show)) for i, p in enumerate(plans))
