"""Carry out one scan's plan."""

import logging
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dipy_antipodal.io.spool import Spool
from dipy_antipodal.io.staging import Staging, recover
from dipy_antipodal.messages import (
    AntipodalError,
    Message,
    collect,
    collect_in_this_thread,
    inform,
    warn,
)
from dipy_antipodal.pipeline.budget import make_budget
from dipy_antipodal.pipeline.checking import inspect_for_fit, make_fitter
from dipy_antipodal.pipeline.designs import volumes_to_read
from dipy_antipodal.pipeline.plan import Plan
from dipy_antipodal.pipeline.products import OutputFile, Product, Run, SlabFit
from dipy_antipodal.pipeline.sidecars import write_sidecars
from dipy_antipodal.pipeline.source import Source
from dipy_antipodal.pipeline.stopping import raise_if_stopped
from dipy_antipodal.quality.scan import Mapper

_RUNS_AT_A_TIME = 16


class Outcome(NamedTuple):
    """How a scan's fit ended, in a form that can cross processes."""

    messages: list[Message]
    error: str | None


class Supervisor:
    """Whoever is waiting for a fit. Either method may raise to abandon it."""

    def check(self) -> None:
        """Look for a reason to stop. This is called often, so it must be quick."""
        raise_if_stopped()

    def confirm(self) -> None:
        """Make sure, just before the commit, that the result is still wanted."""
        self.check()


def describe_failure(error: Exception, messages: list[Message]) -> str:
    """Put an exception in one line. A bug's traceback goes to the debug log."""
    if isinstance(error, AntipodalError | OSError):
        return str(error)
    messages.append((logging.DEBUG, "".join(traceback.format_exception(error))))
    return f"Unexpected {error!r}. --log_level DEBUG shows where."


def execute(
    plan: Plan, threads: int, supervisor: Supervisor, show_progress: bool = False
) -> Outcome:
    """Fit a scan and write its outputs. A failure leaves earlier files as they were."""
    with collect() as messages:
        try:
            recover(plan.paths())
            with Staging(
                force=plan.options.force, replaceable=plan.replaceable
            ) as staging:
                for path in plan.paths():
                    staging.add(path)
                _fit_into(staging, plan, threads, supervisor, show_progress, messages)
                staging.commit(supervisor.confirm)
        except Exception as error:
            return Outcome(messages, describe_failure(error, messages))
        inform(f"Wrote {', '.join(map(str, plan.paths()))}.")
    return Outcome(messages, None)


def _fit_into(
    staging: Staging,
    plan: Plan,
    threads: int,
    supervisor: Supervisor,
    show_progress: bool,
    messages: list[Message],
) -> None:
    budget, scan, options = make_budget(plan, threads), plan.scan, plan.options
    steps = -(-scan.n_voxels // budget.slab) + scan.compressed * scan.n_volumes

    def warnings() -> list[str]:
        said = plan.messages + messages
        return [text for level, text in said if level == logging.WARNING]

    with ExitStack() as stack:
        update_bar = stack.enter_context(
            _progress(steps, scan.path.name, show_progress)
        )

        def advance() -> None:
            supervisor.check()
            update_bar()

        # Each thread takes a slab from start to end, so BLAS gets one apiece.
        stack.enter_context(threadpool_limits(1))
        spool = stack.enter_context(Spool(budget.spool, plan.files[0].path.parent))
        open_files = stack.enter_context(ExitStack())
        pool = ThreadPoolExecutor(
            budget.threads, "", collect_in_this_thread, (messages,)
        )
        stack.callback(pool.shutdown, cancel_futures=True)

        volumes = volumes_to_read(plan.designs, options)
        helper = pool if budget.threads > 1 else None
        source = Source(
            scan, plan.mask, plan.noise_map, spool, volumes, helper, advance
        )
        mapper = _checked_map(pool, supervisor)
        inspection = inspect_for_fit(plan, source, volumes, mapper)
        fitter = make_fitter(plan, source, inspection)
        run = Run(plan, fitter, staging, spool, warnings, inspection)

        def open_product(file: OutputFile) -> Product:
            product = file.product(file, run)
            open_files.callback(product.close)
            return product

        # Files are opened and closed on the pool, where no signal can land in the
        # middle of a library's write.
        products = list(pool.map(open_product, plan.files))
        _fit_slabs(run, products, budget.slab, pool, advance)
        list(pool.map(lambda product: product.finish(), products))
        write_sidecars(run)


def _checked_map(pool: Executor, supervisor: Supervisor) -> Mapper:
    """Return the pool's `map`, which looks for a reason to stop as it goes."""

    def mapper(work: Callable[[int], object], starts: range) -> Iterator[object]:
        # In batches, so that results cannot pile up faster than they are taken.
        for first in range(0, len(starts), _RUNS_AT_A_TIME):
            supervisor.check()
            yield from pool.map(work, starts[first : first + _RUNS_AT_A_TIME])

    return mapper


def _fit_slabs(
    run: Run,
    products: list[Product],
    slab: int,
    pool: Executor,
    advance: Callable[[], None],
) -> None:
    """Fit every slab, hand it to every product, and warn of what came out as zero."""
    fitter, n_voxels = run.fitter, run.plan.scan.n_voxels

    def fit(start: int) -> list[bool]:
        results = fitter.fit(start, min(start + slab, n_voxels))
        fits = [SlabFit(fitted, run.plan.options.settings) for fitted in results]
        for product in products:
            product.write(start, fits)
        return [fitted.coeffs[0].any() for fitted in results]

    has_signal = np.zeros(len(fitter.designs), bool)
    for found in pool.map(fit, range(0, n_voxels, slab)):
        has_signal |= found
        advance()
    fitter.warn_of_faults()
    for shell in np.flatnonzero(~has_signal).tolist():
        warn(
            f"Shell {fitter.designs[shell].shell}: every voxel came out as zero. Check "
            "the scan, and any mask or sigma."
        )


@contextmanager
def _progress(steps: int, name: str, show: bool) -> Iterator[Callable[[], object]]:
    if not show:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=steps, desc=name, leave=False, bar_format="{l_bar}{bar}|") as bar:
        yield bar.update
