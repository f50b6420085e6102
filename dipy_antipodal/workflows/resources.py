"""Share threads and memory out."""

import os
from typing import NamedTuple

from dipy_antipodal.io.reader import working_dtype
from dipy_antipodal.messages import warn
from dipy_antipodal.reconst.kernel import BLOCK
from dipy_antipodal.workflows.plan import Plan

_SLAB_BYTES = 12_000_000

# Allowances in bytes, rounded up from peaks measured on Linux.
_INTERPRETER = 80_000_000
_OPTIONAL = {"pam": 130_000_000, "report": 130_000_000}
_LEARNING = 40_000_000
_LEARNING_PER_VOLUME = 800_000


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
    scan, options = plan.scan, plan.options
    # Odd, so that a voxel's values do not all compete for one set of the cache.
    slab = BLOCK * (_SLAB_BYTES // (4 * max(scan.n_volumes, 48) * BLOCK) | 1)
    n_kinds = len(plan.shells[0].files)
    widest = max(shell.design.n_coefficients for shell in plan.shells)
    copies = 1 if scan.scaling == (1, 0) and working_dtype(scan).itemsize == 4 else 2
    values = copies * (scan.n_volumes + (2 * n_kinds - 1) * widest)
    per_thread = slab * values * working_dtype(scan).itemsize + 8_000_000
    fixed = _INTERPRETER + sum(_OPTIONAL.get(kind, 0) for kind in options.out_names)
    if options.settings.learns or options.sigma or plan.noise_map or plan.report:
        fixed += _LEARNING + _LEARNING_PER_VOLUME * scan.n_volumes
    room = options.memory - fixed
    if room < per_thread:
        warn(
            f"--max_memory is below the {(fixed + per_thread) // 10**6} MB that this "
            "fit may need; using as little as possible."
        )
    threads = max(min(threads, room // per_thread), 1)
    images = [image for image in (scan, plan.mask, plan.noise_map) if image]
    unpacked = sum(image.n_bytes for image in images if image.compressed)
    packed = 5 * scan.n_voxels * widest * n_kinds * len(plan.shells) + 10_000
    spool = max(min(room - threads * per_thread, unpacked + packed), 0)
    return Budget(slab, threads, spool)
