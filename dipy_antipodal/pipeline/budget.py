"""Share threads and memory out."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from dipy_antipodal.acquisition.orders import joint_order
from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.corrections.sequence import cost_of
from dipy_antipodal.corrections.step import Cost, Step
from dipy_antipodal.io.image import Image
from dipy_antipodal.messages import warn
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.reconst.driver import pools_shells
from dipy_antipodal.scan.brain import FINDING_BYTES
from dipy_antipodal.scan.voxels import BLOCK
from dipy_antipodal.sphere.harmonics import n_coefficients

_SLAB_BYTES = 12_000_000
_DECONVOLVED_SLAB = 5 * BLOCK  # voxels; more would keep the other threads waiting

# Allowances in bytes, rounded up from peaks measured on Linux.
_INTERPRETER = 80_000_000
_LEARNING = 40_000_000
_LEARNING_PER_VOLUME = 800_000
_JOINT_WORK = 15_000_000
_JOINT_WORK_PER_VOLUME = 200_000
_SPATIAL_WORK = 60_000_000
_REPAIRING_WORK = 20_000_000
_LEARNING_RESPONSES = 110_000_000
_REPORT_PER_PIXEL = 120


class Budget(NamedTuple):
    """How one scan is to be worked through."""

    slab: int  # voxels at a time; it depends on the scan alone, and so do results
    threads: int
    spool: int  # bytes of memory for unpacked input and packed output


def allowed_cpus() -> int:
    """Count the CPUs that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def make_budget(plan: Plan, threads: int) -> Budget:
    """Fit the work inside ``--max_memory``, with up to `threads` threads."""
    image = plan.inputs.image
    steps = plan.inputs.steps
    slab = _slab_size(plan)
    per_thread = _bytes_for_a_thread(plan, slab)
    memory = _fixed_bytes(plan, per_thread)
    if any(step.works_in_slabs for step in steps):
        # A corrected copy of the slab, and the report's second reading of it.
        per_thread += _REPAIRING_WORK
        per_thread += 2 * slab * image.n_volumes * image.working_dtype.itemsize
    fit = Cost(memory, per_thread, _bytes_to_spool(plan))
    if any(step.needs_axes for step in steps) or plan.options.deconvolves:
        fit = fit._replace(memory=memory + FINDING_BYTES * image.n_voxels)
    corrections = cost_of(steps, image.n_voxels, image.n_volumes)
    return _share_out(fit, corrections, int(plan.options.max_memory), threads, slab)


def budget_for_checks(
    steps: list[Step], images: list[Image], max_memory: int
) -> Budget:
    """Do the same for steps that no fit follows. `images` starts with the scan."""
    scan = images[0]
    reading = Cost(FINDING_BYTES * scan.n_voxels, spool=_bytes_to_unpack(images))
    checks = cost_of(steps, scan.n_voxels, scan.n_volumes)
    return _share_out(reading, checks, max_memory, allowed_cpus(), 0)


def _share_out(
    rest: Cost, steps: Cost, max_memory: int, threads: int, slab: int
) -> Budget:
    """Give the threads what they need, and the spool what is left."""
    fixed = _INTERPRETER + rest.memory + steps.memory

    def needed(threads: int) -> int:
        # The steps are over before the rest begins, so the two share their room.
        for_steps = steps.working_memory + threads * steps.thread_memory
        return fixed + max(for_steps, threads * rest.thread_memory)

    if needed(1) > max_memory:
        warn(
            f"--max_memory is below the {needed(1) // 10**6} MB that this scan may "
            "need; using as little as possible."
        )
    while threads > 1 and needed(threads) > max_memory:
        threads -= 1
    spool = max(min(max_memory - needed(threads), rest.spool + steps.spool), 0)
    return Budget(slab, threads, spool)


def _slab_size(plan: Plan) -> int:
    image = plan.inputs.image
    if plan.options.settings.spatial:
        from dipy_antipodal.estimators.joint.spatial import TILE

        return image.n_voxels // image.grid[2] * TILE
    n_blocks = _SLAB_BYTES // (4 * max(image.n_volumes, 48) * BLOCK)
    # Odd, so that a voxel's values do not all compete for one set of the cache.
    slab = BLOCK * (n_blocks | 1)
    if plan.options.deconvolves:
        return min(slab, _DECONVOLVED_SLAB)
    return slab


def _bytes_for_a_thread(plan: Plan, slab: int) -> int:
    image = plan.inputs.image
    settings = plan.options.settings
    itemsize = image.working_dtype.itemsize
    fitted = sum(design.n_coefficients for design in plan.inputs.designs)
    written = sum(file.n_volumes for file in plan.files)
    held = fitted + 2 * (written - fitted)  # values for each voxel
    if not pools_shells(settings):
        copies = 1 if image.scaling == (1, 0) and itemsize == 4 else 2
        return slab * copies * (image.n_volumes + held) * itemsize + 8_000_000

    # The joint fit reads its slab only a part at a time.
    work = _JOINT_WORK
    if settings.spatial:
        work = _SPATIAL_WORK
        for shell in find_shells(plan.inputs.table):  # the own fits of slab and halo
            held += 2 * (n_coefficients(joint_order(shell)) + 8)
    work += _JOINT_WORK_PER_VOLUME * image.n_volumes
    return (4 * slab * held + work) * itemsize // 4


def _fixed_bytes(plan: Plan, per_thread: int) -> int:
    """Return what is needed however many threads there are."""
    image = plan.inputs.image
    options = plan.options
    settings = options.settings
    fixed = sum({f.kind: f.memory for f in plan.files}.values())
    may_repair = any(step.works_in_slabs for step in plan.inputs.steps)
    if settings.learns or settings.prior or options.noise.source or may_repair:
        learning = _LEARNING + _LEARNING_PER_VOLUME * image.n_volumes
        fixed += learning
        if pools_shells(settings):  # half of that is free again before it fits
            fixed -= min(learning // 2, per_thread)
    if options.out_report is not None:  # it keeps three planes of each shell
        nx, ny, nz = image.grid
        pixels = nx * ny + nx * nz + ny * nz
        fixed += _REPORT_PER_PIXEL * pixels * len(plan.inputs.designs)
    if options.deconvolves:
        fixed += _LEARNING_RESPONSES
    return fixed


def _bytes_to_spool(plan: Plan) -> int:
    """Return the most that the unpacked inputs and the packed outputs can take."""
    inputs = plan.inputs
    unpacked = _bytes_to_unpack([inputs.image, inputs.mask, inputs.noise_map])
    written = sum(file.n_volumes for file in plan.files)
    return unpacked + 5 * inputs.image.n_voxels * written + 10_000


def _bytes_to_unpack(images: Iterable[Image | None]) -> int:
    return sum(image.n_bytes for image in images if image and image.compressed)
