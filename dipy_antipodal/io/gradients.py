"""Read FSL and MRtrix3 gradient tables."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dipy_antipodal.acquisition.table import (
    B0_THRESHOLD,
    FRAMES,
    MAX_VOLUMES,
    Excluded,
    Table,
    change_of_frame,
)
from dipy_antipodal.declarations import PathLike
from dipy_antipodal.io.conventions import frame_of_bvec
from dipy_antipodal.io.numbers import read_numbers
from dipy_antipodal.messages import AntipodalError, check_choice, counted, warn

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable


def read_gradients(
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    *,
    grad: PathLike | None = None,
    affine: ArrayLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
    exclude: Excluded = None,
    frame: str | None = None,
    bvalue_scaling: str = "auto",
) -> "GradientTable":
    """Read a gradient table, as rows or columns in any usual text format.

    Parameters
    ----------
    bval, bvec : path, optional
        FSL files with n b-values and n vectors.
    grad : path, optional
        In their place, an MRtrix3 table: n rows of ``x y z b`` in the world frame.
    affine : array_like, shape (4, 4), optional
        The image's affine, which relates the frames to each other.
    b0_threshold : float, optional
        Volumes with b up to this are b0s.
    exclude : int or iterable of int, optional
        Volumes to leave out of the table, counting from 0. Drop them from the data
        as well.
    frame : {"bvec", "voxel", "world"}, optional
        The axes of the vectors returned, and so of any fit made with them: those of
        an FSL bvec file, of the image's voxels, or of the scanner. Any frame but the
        file's own needs `affine`. The default is "bvec", or "world" for a `grad`
        table without `affine`. A bvec file from QSIPrep, which is in the image's axes,
        is turned into the other two frames accordingly.
    bvalue_scaling : {"auto", "yes", "no"}, optional
        Whether to multiply b by each vector's squared length. "auto" does so, with a
        warning, if the file holds one nominal b-value and the lengths code the rest.

    Returns
    -------
    dipy.core.gradients.GradientTable
        With unit vectors.

    Raises
    ------
    AntipodalError
        If a file is unreadable, ambiguous or inconsistent.

    Examples
    --------
    Write a b0 and two directions as FSL's files, and read them back.

    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> import numpy as np
    >>> from dipy_antipodal import read_gradients
    >>> with TemporaryDirectory() as folder:
    ...     bval, bvec = Path(folder, "dwi.bval"), Path(folder, "dwi.bvec")
    ...     np.savetxt(bval, [[0, 1000, 1000]])
    ...     np.savetxt(bvec, [[0, 1, 0], [0, 0, 0.6], [0, 0, 0.8]])
    ...     gtab = read_gradients(bval, bvec)
    >>> gtab.bvals.tolist()
    [0.0, 1000.0, 1000.0]
    >>> gtab.bvecs[2].round(3).tolist()
    [0.0, 0.6, 0.8]
    """
    values = read_values(bval, bvec, grad, b0_threshold)
    table = values.checked(
        b0_threshold=b0_threshold, exclude=exclude, bvalue_scaling=bvalue_scaling
    )
    own_frame = "bvec" if grad is None else "world"
    matrix = np.asarray(affine)
    if bvec is not None and frame in ("voxel", "world") and matrix.shape == (4, 4):
        own_frame = frame_of_bvec(Path(bvec), *values[1:], matrix)
    return table.turned(_turn_asked_for(own_frame, frame, affine)).to_gtab()


def _turn_asked_for(
    own_frame: str, frame: str | None, affine: ArrayLike | None
) -> np.ndarray:
    """Return the (3, 3) that takes a file's vectors to the frame asked for."""
    if frame is not None:
        check_choice("frame", frame, FRAMES)
    if affine is None:
        if frame not in (None, own_frame):
            raise AntipodalError(
                f"frame={frame!r} needs affine=, the image's affine, since the file's "
                f"vectors are in the {own_frame} frame."
            )
        return np.eye(3)
    if frame is None and own_frame == "bvec":
        warn(
            "affine has no effect on a bvec file unless frame is given. Add "
            "frame='voxel' for the image's axes, 'world' for the scanner's, or 'bvec' "
            "to keep the file's."
        )
        return np.eye(3)
    if np.shape(affine) != (4, 4):
        raise AntipodalError(f"affine must be (4, 4); got {np.shape(affine)}.")
    return change_of_frame(own_frame, frame or "bvec", np.asarray(affine))


class Values(NamedTuple):
    """The numbers in a table's files, before any check of what they mean."""

    source: str  # the files' names, for messages
    bvals: np.ndarray  # (n,)
    bvecs: np.ndarray  # (n, 3)

    def checked(self, **how: Any) -> Table:
        """Return the table, in the file's frame. `how` is for `Table.from_values`."""
        try:
            count = len(self.bvals)
            if count > MAX_VOLUMES:
                raise AntipodalError(f"{count} volumes; the limit is {MAX_VOLUMES}.")
            return Table.from_values(self.bvals, self.bvecs, **how)
        except AntipodalError as error:
            raise AntipodalError(f"{self.source}: {error}") from None


def read_values(
    bval: PathLike | None,
    bvec: PathLike | None,
    grad: PathLike | None,
    b0_threshold: float,
) -> Values:
    """Read FSL files or an MRtrix3 table."""
    for name in (bval, bvec, grad):
        if not isinstance(name, str | os.PathLike | None):
            raise AntipodalError(f"Expected a file's name; got {type(name).__name__}.")
    if grad is not None and bval is None and bvec is None:
        return Values(str(grad), *_read_mrtrix(Path(grad)))
    if grad is None and bval is not None and bvec is not None:
        numbers = _read_fsl(Path(bval), Path(bvec), b0_threshold)
        return Values(f"{bval} and {bvec}", *numbers)
    raise AntipodalError("Give either a bval and a bvec file, or a grad table.")


def _described(grid: np.ndarray) -> str:
    return f"{counted(len(grid), 'row')} of {grid.shape[1]}"


def _read_mrtrix(path: Path) -> tuple[np.ndarray, np.ndarray]:
    if path.suffix.lower() == ".dvs" or path.match("tensor*.dat"):
        raise AntipodalError(
            f"{path} is a scanner's direction file. Scanners may mirror or swap its "
            "axes, so fit with the bval and bvec files that came with the image."
        )
    grid = read_numbers(path)
    if 4 not in grid.shape:
        raise AntipodalError(
            f"{path}: expected rows of 4 values, x y z b; found {_described(grid)}."
        )
    if grid.shape[1] != 4:
        grid = grid.T
    if (np.abs(grid[:, 0]) > 2).any() and not (np.abs(grid[:, 1:]) > 2).any():
        raise AntipodalError(
            f"{path}: the b-values seem to be in the first column; reorder the columns "
            "as x y z b."
        )
    return grid[:, 3], grid[:, :3]


def _read_fsl(
    bval: Path, bvec: Path, b0_threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    values = read_numbers(bval)
    vectors = read_numbers(bvec)
    if 3 in values.shape and 1 not in values.shape and 1 in vectors.shape:
        raise AntipodalError(
            f"The bval and bvec files look swapped: {bval} holds vectors, and {bvec} "
            "holds single values."
        )
    for path, grid, width in ((bval, values, 1), (bvec, vectors, 3)):
        if width not in grid.shape:
            expected = "one row or column" if width == 1 else "three rows or columns"
            hint = " For an x y z b table, use --grad." if 4 in grid.shape else ""
            raise AntipodalError(
                f"{path}: expected {expected}; found {_described(grid)}.{hint}"
            )
    bvals = values.ravel()
    bvecs = vectors.T if len(vectors) == 3 else vectors
    if len(bvals) != len(bvecs):
        raise AntipodalError(
            f"{bval} has {len(bvals)} b-values, but {bvec} has {len(bvecs)} vectors."
        )
    if vectors.shape == (3, 3):
        bvecs = _orient_square(vectors, bvals > b0_threshold, bvec)
    return bvals, bvecs


def _orient_square(grid: np.ndarray, weighted: np.ndarray, path: Path) -> np.ndarray:
    """Tell three rows from three columns by which gives unit vectors."""
    columns = _are_unit_vectors(grid.T[weighted])
    rows = _are_unit_vectors(grid[weighted])
    if columns and rows and not np.array_equal(grid[weighted], grid.T[weighted]):
        raise AntipodalError(
            f"{path}: the file has three rows of three values, so each vector could be "
            "either a row or a column. Write the table with one row of x y z b for "
            "each volume, and give it with --grad."
        )
    return grid if rows and not columns else grid.T


def _are_unit_vectors(vectors: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=0.01)
