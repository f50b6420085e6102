"""Measure the axes check, the slice check and --repair, for docs/accuracy.md.

    python workflows/benchmarks/data_checks.py {axes,slices,repair} FOLDER

FOLDER holds a real scan whose axes are right: dwi.nii.gz, dwi.bval and dwi.bvec.
"""

import argparse
import contextlib
import io
import json
import tempfile
from collections.abc import Callable, Iterator
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff

from damage import RINGS, Case, in_every_slice, read_case, ring_case
from dipy_antipodal.corrections.axes.anisotropy import CHANGES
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
        lambda case: in_every_slice(case, case.weighted, 1, rng),
        lambda case: in_every_slice(case, case.weighted, 3, rng),
        lambda case: in_every_slice(case, case.weighted, 5, rng),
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


class Fit(NamedTuple):
    """A fit's prediction of every volume, and what it repaired."""

    signal: np.ndarray  # (nx, ny, nz, n)
    repaired: np.ndarray  # (nz, n), bool


def fit(case: Case, folder: Path, *options: object) -> Fit:
    """Fit a scan, and predict all its volumes, excluded ones too."""
    scan, out = case.write(folder), folder / "fitted.nii"
    table = ("--dwi_table", folder / "dwi.bval", folder / "dwi.bvec")
    outputs = ("--out_dir", folder, "--out_sh", "sh.nii", "--out_dwi", out, "--force")
    command(fit_main, scan, *options, *table, *outputs)
    sidecar = json.loads((folder / "sh.json").read_text())
    repaired = np.zeros(case.data.shape[2:], bool)
    for outlier in sidecar.get("Quality", {}).get("Outliers", ()):
        repaired[outlier["Slice"], outlier["Volume"]] = outlier["Repaired"]
    return Fit(nib.load(out, mmap=False).get_fdata(), repaired)


def repair_rows(case: Case, smooth: str, folder: Path) -> Iterator[str]:
    """Dim two volumes in every fourth slice, and see how much error --repair removes.

    The error is that of predicting the truth: a simulation's Rician mean, or every
    fifth volume of a real scan, which no fit sees.
    """
    options, scored, seen = ["--smooth", smooth], case.weighted, case.weighted
    if case.truth is None:
        scored, seen = seen[2::5], np.delete(seen, slice(2, None, 5))
        options += ["--exclude", *scored]
    truth = (case.data if case.truth is None else case.truth)[..., scored]
    where = in_every_slice(case, seen, 2, np.random.default_rng(0))
    hit = np.arange(len(where)) % 4 == 2
    where[~hit] = False
    clean = fit(case, folder, *options).signal

    def error(signal: np.ndarray) -> float:
        return np.sum((signal[..., scored] - truth)[:, :, hit] ** 2)

    def size(signal: np.ndarray, slices: np.ndarray) -> float:
        return np.linalg.norm(signal[:, :, slices][..., case.weighted])

    for factor in (0.75, 0.5, 0.2):
        spoilt = fit(case.dimmed(where, factor), folder, *options).signal
        mended, repaired = fit(case.dimmed(where, factor), folder, *options, "--repair")
        rest = ~hit & ~repaired.any(axis=1)
        removed = (error(spoilt) - error(mended)) / (error(spoilt) - error(clean))
        closer = 1 - size(mended - clean, hit) / size(spoilt - clean, hit)
        yield (
            f"{case.name} | {smooth} | {1 - factor:.0%} | {removed:.0%} | {closer:.0%}"
            f" | {size(mended - clean, rest) / size(clean, rest):.2%}"
            f" | {np.sum(repaired & ~where)}"
        )


def repair(real: Case, folder: Path) -> None:
    """Measure --repair on the real scan and on two ring scans."""
    print(
        "scan | smooth | dimmed by | square error removed | distance from the", end=""
    )
    print(" undamaged fit removed | change elsewhere | other slices repaired")
    for case in (real, ring_case(4, 1000), ring_case(8, 3000)):
        for smooth in ("auto", "joint"):
            print(*repair_rows(case, smooth, folder), sep="\n", flush=True)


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
