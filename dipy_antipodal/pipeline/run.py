"""Fit one scan: plan, correct, learn, fit slab by slab, and commit the outputs."""

import logging
import math
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_antipodal.corrections.sequence import announce, cost_of, run_steps
from dipy_antipodal.corrections.state import State
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.scan_inputs import ScanFiles, ScanInputs, input_files
from dipy_antipodal.io.staging import Staging, recover
from dipy_antipodal.messages import collect, inform, listed, logger, warn
from dipy_antipodal.outputs.base import Learnt, Output, Run, Writer
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.outputs.sidecars import write_sidecars
from dipy_antipodal.pipeline.budget import allowed_cpus, make_budget
from dipy_antipodal.pipeline.ledger import Ledger, Outcome, describe_failure
from dipy_antipodal.pipeline.resuming import warn_of_outdated
from dipy_antipodal.pipeline.workspace import Supervisor, Workspace
from dipy_antipodal.reconst.driver import Fitter
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.scan.scan import Scan
from dipy_antipodal.scan.voxels import Slab, slabs_of

_MOST_NAMED = 6


def fit_scan(options: FitOptions) -> dict[str, list[str]]:
    """Fit the one scan that `options` name, and list its outputs by their kind."""
    ledger = Ledger(is_batch=False)
    image = Path(options.inputs[0])
    named = {role: Path(name) for role, name in options.scan_files.items()}
    with ledger.planning([image]):
        files = ScanFiles(input_files(image, named), Path(options.out_dir))
        ledger.plan(files, options)
    ledger.refuse_overlap(options.shared_files, {})
    for plan in ledger.due():
        ledger.record(plan, execute_here(plan))
    return ledger.outputs()


def execute_here(plan: Plan) -> Outcome:
    """Carry a plan out in this process, with a progress bar on a terminal."""
    threads = plan.options.num_threads or allowed_cpus()
    show_progress = sys.stderr.isatty() and logger.isEnabledFor(logging.INFO)
    return execute(plan, threads, Supervisor(), show_progress)


def execute(
    plan: Plan, threads: int, supervisor: Supervisor, show_progress: bool = False
) -> Outcome:
    """Fit a scan and write its outputs. A failure leaves earlier files as they were."""
    staging = Staging(force=plan.options.force, replaceable=plan.replaceable)
    folder = plan.files[0].path.parent
    with collect() as messages:
        try:
            recover(plan.paths())
            with staging:
                for path in plan.paths():
                    staging.add(path)
                budget = make_budget(plan.earlier or plan, threads)
                with Workspace(budget, folder, supervisor) as work:
                    if show_progress:
                        work.show_progress(
                            plan.inputs.path.name, _count_ticks(plan, work)
                        )
                    learnt = _learn(plan, work)
                    _drop_unmade_files(plan, learnt.state, staging)
                    run = Run(learnt, staging, work.spool, plan.messages, messages)
                    _write_outputs(plan, run, work)
                staging.commit(supervisor.confirm)
        except Exception as error:
            return Outcome(messages, describe_failure(error, messages))
        inform(_describe_written(plan.paths()))
    return Outcome(messages, None)


def _learn(plan: Plan, work: Workspace) -> Learnt:
    if plan.earlier is None:
        return prepare(plan.inputs, work)
    from dipy_antipodal.pipeline.reopening import reopen

    return reopen(plan, work)


def _drop_unmade_files(plan: Plan, state: State, staging: Staging) -> None:
    """Take the files of steps that had to be left out off the plan."""
    planned = plan.paths()
    plan.files = [file for file in plan.files if file.is_made(state)]
    unmade = [path for path in planned if path not in plan.paths()]
    for path in unmade:
        staging.discard(path)
    earlier = [path for path in unmade if path.exists()]
    warn_of_outdated(earlier)
    plan.outdated += earlier


def _describe_written(paths: list[Path]) -> str:
    if len(paths) <= _MOST_NAMED:
        return f"Wrote {listed(paths)}."
    folder = os.path.commonpath([path.absolute().parent for path in paths])
    return f"Wrote {len(paths)} files to {os.path.relpath(folder)}{os.sep}."


def prepare(inputs: ScanInputs, work: Workspace) -> Learnt:
    """Correct the scan, and learn all that takes more than one slab of it."""
    options = inputs.options
    voxels = work.read(inputs, inputs.volumes_to_read, inputs.noise_map)
    measured = Scan(voxels, inputs.table, inputs.designs, work.map)
    state = run_steps(work.start(measured, inputs))
    announce(state.records)

    fitter = Fitter(state.scan, options.settings, options.noise)
    for step in inputs.steps:
        step.learn_from(fitter.estimators[0], state)
    calibration = None
    if options.deconvolves:
        from dipy_antipodal.reconst.calibration import calibrate

        calibration = calibrate(
            fitter, inputs.response, options.n_tissues, options.correct_bias
        )
    return Learnt(measured, state, fitter, calibration)


def _count_ticks(plan: Plan, work: Workspace) -> int:
    image = plan.inputs.image
    ticks = math.ceil(image.n_voxels / work.budget.slab)
    if image.compressed:
        ticks += image.n_volumes
    return ticks + cost_of(plan.inputs.steps, image.n_voxels, image.n_volumes).ticks


def _write_outputs(plan: Plan, run: Run, work: Workspace) -> None:
    """Fit every slab, hand it to every output, and describe the finished files."""
    fitter = run.learnt.fitter
    scan = fitter.scan
    calibration = run.learnt.calibration

    # The steps may have found the table's axes to be other than was planned.
    acquisition = run.learnt.state.acquisition
    table = plan.inputs.table.turned(acquisition.mend)
    inputs = replace(plan.inputs, acquisition=acquisition, table=table)

    def open_output(file: Output) -> Writer:
        writer = replace(file, inputs=inputs).open(run)
        work.open_files.callback(writer.close)
        return writer

    def fit_and_write(slab: Slab) -> list[bool]:
        if calibration is None:
            fit = SlabFit(slab, fitter.fit(slab), None)
        else:
            fit = calibration.deconvolver.fit_slab(slab, fitter)
        for writer in writers:
            writer.write(fit)
        return [fitted.coeffs[0].any() for fitted in fit.shells]

    # Files are opened and closed on the pool, where no signal can land in the middle
    # of a library's write.
    writers = list(work.pool.map(open_output, plan.files))
    has_signal = np.zeros(len(scan.shells), bool)
    for found in work.pool.map(fit_and_write, slabs_of(scan.voxels, work.budget.slab)):
        has_signal |= found
        work.advance()
    fitter.warn_of_faults()
    for shell in np.flatnonzero(~has_signal).tolist():
        warn(
            f"Shell {scan.shells[shell]}: every voxel came out as zero. Check the "
            "scan, and any mask or sigma."
        )
    list(work.pool.map(lambda writer: writer.finish(), writers))
    write_sidecars(plan, run)
