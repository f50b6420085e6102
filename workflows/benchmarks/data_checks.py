"""Measure the axes check, the slice check and --repair, for docs/quality.md.

    python workflows/benchmarks/data_checks.py {axes,slices,repair} FOLDER

FOLDER holds a real scan whose axes are right: dwi.nii.gz, dwi.bval and dwi.bvec.
"""

import argparse
import contextlib
import io
import json
import tempfile
from collections.abc import Callable
from itertools import permutations, product
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff

from damage import RINGS, Case, in_every_slice, read_case, ring_case
from dipy_antipodal.quality.axes import CHANGES
from dipy_antipodal.workflows.cli import check_main, fit_main

TRIALS = 5


def command(main: Callable[[list[str]], int], *arguments: object) -> str:
    """Run a command that must succeed, and return what it printed."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as errors,
    ):
        code = main(list(map(str, arguments)))
    assert code == 0, errors.getvalue()
    return out.getvalue()


def check(case: Case, folder: Path) -> dict:
    """Return the checker's verdict."""
    return json.loads(command(check_main, "--dwi", case.write(folder), "--json"))


def restored(case: Case, order: tuple[int, ...], sign: int) -> Case:
    """Store a scan with its axes in another order, and perhaps the other handedness."""
    orientation = np.column_stack([order, [sign, 1, 1]])
    turn = inv_ornt_aff(orientation, case.data.shape[:3])
    affine = case.affine @ turn
    before, after = ([-np.sign(np.linalg.det(a)), 1, 1] for a in (case.affine, affine))
    bvecs = case.bvecs * before @ turn[:3, :3] * after
    data = apply_orientation(case.data, orientation)
    return case._replace(data=data, affine=affine, bvecs=bvecs)


def axes(real: Case, folder: Path) -> None:
    """Try all 24 mistakes, in each axis order and handedness."""
    right, margins = 0, []
    for order, sign in product(permutations(range(3)), (1, -1)):
        case = restored(real, order, sign)
        for mistake in CHANGES:
            wrong = case._replace(bvecs=case.bvecs @ mistake.matrix.T)
            found = check(wrong, folder)["axes"]
            undone = np.array(found["matrix"] or np.eye(3)) @ mistake.matrix
            right += found["verdict"] != "undecided" and abs(np.trace(undone)) == 3
            margins.append(found["margin"])
    print(f"{right} of {len(margins)} right; margins {min(margins):.3f} to", end=" ")
    print(f"{max(margins):.3f}")


def flags(case: Case, folder: Path) -> np.ndarray:
    """Return what the checker flags, as a mask (nz, n)."""
    found = np.zeros(case.data.shape[2:], bool)
    for outlier in check(case, folder)["outliers"]:
        found[outlier["slice"], outlier["volume"]] = True
    return found


def in_one_volume(case: Case, rng: np.random.Generator) -> np.ndarray:
    """Mark half the slices of one volume."""
    where = np.zeros(case.data.shape[2:], bool)
    where[rng.permutation(len(where))[::2], rng.choice(case.weighted)] = True
    return where


def slices(real: Case, folder: Path) -> None:
    """Dim slices by 25%, and count what is found and what else is flagged."""
    rng = np.random.default_rng(0)
    patterns = [
        lambda case: in_every_slice(case, 1, rng),
        lambda case: in_every_slice(case, 3, rng),
        lambda case: in_every_slice(case, 5, rng),
        lambda case: in_one_volume(case, rng),
    ]
    print("scan | untouched | 1, 3, 5 in each slice | half of one volume | false")
    for case in [real, *(ring_case(*ring) for ring in RINGS)]:
        row, false = [case.name, str(flags(case, folder).sum())], []
        for pattern in patterns:
            planted = np.array([pattern(case) for _ in range(TRIALS)])
            found = np.array([flags(case.dimmed(p, 0.75), folder) for p in planted])
            row.append(f"{found[planted].mean():.1%}")
            false.append(found[..., case.weighted][~planted[..., case.weighted]].mean())
        print(" | ".join([*row, f"{max(false):.2%}"]), flush=True)


def fitted_signal(
    case: Case, folder: Path, unseen: np.ndarray, *more: str
) -> np.ndarray:
    """Fit without the `unseen` volumes, and predict every weighted one."""
    scan, out = case.write(folder), folder / "fitted.nii"
    table = ("--dwi_table", folder / "dwi.bval", folder / "dwi.bvec")
    exclude = ("--exclude", *unseen) if len(unseen) else ()
    outputs = ("--out_dir", folder, "--out_sh", "sh.nii", "--out_dwi", out, "--force")
    command(fit_main, scan, *more, *exclude, *table, *outputs)
    return nib.load(out, mmap=False).get_fdata()


def repair(real: Case, folder: Path) -> None:
    """Dim two volumes in every fourth slice, and see how much error --repair removes.

    Error is first the distance from the undamaged scan's fit. It is then how much
    worse than that fit the truth is predicted: the noiseless signal of a simulation,
    or every fifth volume of the real scan, which no fit sees.
    """
    print(
        "scan | smoothing | dimmed by | RMS distance | excess square error | elsewhere"
    )
    for case, smooth in product(
        [real, ring_case(4, 1000), ring_case(8, 3000)], ("auto", "joint")
    ):
        unseen = case.weighted[2::5] if case.truth is None else np.array([], int)
        scored = unseen if case.truth is None else case.weighted
        truth = (case.data if case.truth is None else case.truth)[..., scored]
        seen = case._replace(
            bvals=case.bvals * ~np.isin(range(len(case.bvals)), unseen)
        )
        where = in_every_slice(seen, 2, np.random.default_rng(0))
        hit = np.arange(len(where)) % 4 == 2
        where[~hit] = False
        clean = fitted_signal(case, folder, unseen, "--smooth", smooth)
        for factor in (0.75, 0.4):
            fits = [
                fitted_signal(
                    case.dimmed(where, factor),
                    folder,
                    unseen,
                    "--smooth",
                    smooth,
                    *more,
                )
                for more in ((), ("--repair",))
            ]
            moved = [(fit - clean)[..., case.weighted] for fit in fits]
            spoilt, mended = (np.linalg.norm(m[:, :, hit]) for m in moved)
            base, worse, better = (
                np.sum((fit[..., scored] - truth)[:, :, hit] ** 2.0)
                for fit in (clean, *fits)
            )
            signal = np.linalg.norm(clean[:, :, ~hit][..., case.weighted])
            print(
                f"{case.name} | {smooth} | {1 - factor:.0%} | {1 - mended / spoilt:.0%}"
                f" | {(worse - better) / (worse - base):.0%}"
                f" | {np.linalg.norm(moved[1][:, :, ~hit]) / signal:.2%}",
                flush=True,
            )


def main() -> None:
    """Run the measurement that the command line names."""
    tasks = {task.__name__: task for task in (axes, slices, repair)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tasks[arguments.task](read_case(arguments.folder), Path(folder))


if __name__ == "__main__":
    main()
