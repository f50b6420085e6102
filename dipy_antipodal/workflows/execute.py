"""Carry out one scan's plan."""

import logging
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dipy_antipodal.io.atomic import Staging
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.messages import AntipodalError, Message, collect, inform
from dipy_antipodal.reconst.calibrate import Calibration, calibrate
from dipy_antipodal.reconst.kernel import count_faults, warn_of_faults
from dipy_antipodal.reconst.sampling import Sample
from dipy_antipodal.workflows.console import raise_if_stopped
from dipy_antipodal.workflows.plan import Plan, ShellPlan
from dipy_antipodal.workflows.products import ShellProducts
from dipy_antipodal.workflows.resources import make_budget
from dipy_antipodal.workflows.source import Slab, Source


class Outcome(NamedTuple):
    """How a scan's fit ended, in a form that can cross processes."""

    messages: list[Message]
    error: str | None


def describe_failure(error: Exception, messages: list[Message]) -> str:
    """Put an exception in one line. A bug's traceback goes to the debug log."""
    if isinstance(error, AntipodalError | OSError):
        return str(error)
    messages.append((logging.DEBUG, "".join(traceback.format_exception(error))))
    return f"Unexpected {error!r}. --log_level DEBUG shows where."


def execute(plan: Plan, threads: int, show_progress: bool = False) -> Outcome:
    """Fit a scan and write its outputs. A failure leaves earlier files as they were."""
    with collect() as messages:
        try:
            _execute(plan, threads, show_progress, messages)
        except Exception as error:
            return Outcome(messages, describe_failure(error, messages))
    return Outcome(messages, None)


def _execute(
    plan: Plan, threads: int, show_progress: bool, messages: list[Message]
) -> None:
    budget, scan = make_budget(plan, threads), plan.scan
    steps = -(-scan.n_voxels // budget.slab) + scan.compressed * scan.n_volumes

    def warnings() -> list[str]:
        said = plan.messages + messages
        return [text for level, text in said if level == logging.WARNING]

    with Staging() as staging, ExitStack() as stack:
        for kind, paths in plan.outputs().items():
            for path in paths:
                staging.add(path, label=kind.endswith("sidecar"))
        advance = stack.enter_context(_progress(steps, scan.path.name, show_progress))
        # Each thread takes a slab from start to end, so BLAS gets one apiece.
        stack.enter_context(threadpool_limits(1))
        scratch = plan.shells[0].files["sh"].parent
        spool = stack.enter_context(Spool(budget.spool, scratch))
        files = stack.enter_context(ExitStack())
        pool = ThreadPoolExecutor(budget.threads)
        stack.callback(pool.shutdown, cancel_futures=True)

        source = Source(plan, spool, pool, budget, advance)
        sample = source.sample() if plan.options.learns or plan.report else None
        calibrations = [_calibrate(plan, shell, sample) for shell in plan.shells]
        # Files are opened and closed on the pool, where no signal can land in the
        # middle of a library's write.
        start = partial(
            ShellProducts, plan, staging=staging, spool=spool, cleanup=files
        )
        products = list(pool.map(start, plan.shells, calibrations))
        _fit_all_slabs(source, products, advance)
        list(pool.map(ShellProducts.finish, products))
        if plan.report and sample is not None:
            from dipy_antipodal.workflows.reporting import render_report

            page = render_report(plan, source, sample, products, warnings())
            staging[plan.report].write_text(page, "utf-8", "replace")
        for shell_products in products:
            shell_products.write_sidecars(warnings())
        raise_if_stopped()
    inform(f"Wrote {', '.join(map(str, plan.paths()))}.")


def _calibrate(plan: Plan, shell: ShellPlan, sample: Sample | None) -> Calibration:
    settings, sigma = plan.options.settings, plan.options.sigma
    calibration = Calibration(settings)
    if sample is not None and plan.options.learns:
        calibration = calibrate(
            shell.design, settings, sample, find_sigma=sigma == "auto"
        )
    if isinstance(sigma, float):
        return replace(calibration, sigma=sigma, sigma_source="given")
    return replace(calibration, sigma_source="map") if plan.noise_map else calibration


def _fit_all_slabs(
    source: Source, products: list[ShellProducts], advance: Callable[[], object]
) -> None:
    def fit(slab: Slab) -> np.ndarray:
        return count_faults(np.max([shell.write(slab) for shell in products], axis=0))

    faults = np.zeros(2, int)
    for counts in source.map(fit):
        raise_if_stopped()
        faults += counts
        advance()
    warn_of_faults(faults)
    for shell in products:
        shell.warn_if_empty()


@contextmanager
def _progress(steps: int, name: str, show: bool) -> Iterator[Callable[[], object]]:
    if not show:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=steps, desc=name, leave=False, bar_format="{l_bar}{bar}|") as bar:
        yield bar.update
