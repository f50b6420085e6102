"""A checked gradient table, and the three sets of axes that it can refer to.

It is not DIPY's class, since importing that takes as long as fitting a brain.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from dipy_antipodal.acquisition.lengths import (
    BVALUE_SCALINGS,
    ZERO_LENGTH,
    read_lengths,
)
from dipy_antipodal.messages import AntipodalError, check_choice, inform, listed

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

B0_THRESHOLD = 50.0
MAX_VOLUMES = 10_000
LOW_B = 150.0
"""Below this, a b-value that causes trouble is probably a b0 with crushers."""

Excluded = int | Iterable[int] | None

FRAMES = ("bvec", "voxel", "world")


@dataclass(frozen=True)
class Table:
    """The volumes of a scan that are in use."""

    bvals: np.ndarray  # (n,)
    bvecs: np.ndarray  # (n, 3), unit vectors; a b0's may be zero
    is_b0: np.ndarray  # (n,)
    volumes: np.ndarray  # (n,), each row's position in the scan
    n_volumes: int  # in the scan, excluded ones too
    b0_threshold: float = B0_THRESHOLD
    shell_tolerance: float | None = None  # the gap in b that parts shells, if given
    other_scale: float | None = None  # b times this is as likely a reading of the file

    @classmethod
    def from_gtab(cls, gtab: "GradientTable") -> "Table":
        """Take a DIPY table as it is, including its own choice of b0s."""
        if not hasattr(gtab, "b0s_mask"):
            raise AntipodalError(
                f"gtab must be a DIPY GradientTable; got {type(gtab).__name__}."
            )
        bvals = np.asarray(gtab.bvals, dtype=float)
        bvecs = np.asarray(gtab.bvecs, dtype=float)
        is_b0 = np.asarray(gtab.b0s_mask, dtype=bool)
        volumes = np.arange(len(bvals))
        _check_bvals(bvals, volumes)
        _check_directions(bvals, bvecs, is_b0, volumes)
        return cls(bvals, _unit(bvecs), is_b0, volumes, len(bvals), gtab.b0_threshold)

    @classmethod
    def from_values(
        cls,
        bvals: np.ndarray,
        bvecs: np.ndarray,
        *,
        b0_threshold: float = B0_THRESHOLD,
        exclude: Excluded = None,
        bvalue_scaling: str = "auto",
        exclude_directionless: bool = False,
    ) -> "Table":
        """Check b-values (n,) and vectors (n, 3) as a file gave them."""
        if not isinstance(b0_threshold, Real) or not 0 <= b0_threshold < np.inf:
            raise AntipodalError(
                f"b0_threshold must be a number, 0 or more; got {b0_threshold!r}."
            )
        check_choice("bvalue_scaling", bvalue_scaling, BVALUE_SCALINGS)
        n_volumes = len(bvals)
        volumes = _kept_volumes(n_volumes, volume_list(exclude))
        bvals, bvecs = bvals[volumes], bvecs[volumes]
        _check_bvals(bvals, volumes)
        bvals, other_scale = read_lengths(
            bvals, _norms(bvecs), volumes, b0_threshold, bvalue_scaling
        )
        _check_bvals(bvals, volumes)
        if exclude_directionless:
            kept = _without_directionless(bvecs, bvals <= b0_threshold, volumes)
            bvals, bvecs, volumes = bvals[kept], bvecs[kept], volumes[kept]
        is_b0 = bvals <= b0_threshold
        _check_directions(bvals, bvecs, is_b0, volumes)
        table = cls(bvals, _unit(bvecs), is_b0, volumes, n_volumes, b0_threshold)
        return replace(table, other_scale=other_scale)

    @property
    def b0_volumes(self) -> np.ndarray:
        """The positions of the b0s in the scan."""
        return self.volumes[self.is_b0]

    def only(self, volumes: np.ndarray) -> "Table":
        """Return the table with all but some of the scan's volumes left out."""
        kept = np.isin(self.volumes, volumes)
        return replace(
            self,
            bvals=self.bvals[kept],
            bvecs=self.bvecs[kept],
            is_b0=self.is_b0[kept],
            volumes=self.volumes[kept],
        )

    def turned(self, matrix: np.ndarray) -> "Table":
        """Return the table with its vectors multiplied by an orthogonal (3, 3)."""
        return replace(self, bvecs=self.bvecs @ matrix.T)

    def to_gtab(self) -> "GradientTable":
        """Return the same table as DIPY's class."""
        from dipy.core.gradients import gradient_table

        return gradient_table(
            self.bvals, bvecs=self.bvecs, b0_threshold=self.b0_threshold
        )


def volume_list(exclude: Excluded) -> list[int]:
    """Return the volumes to exclude, sorted and without repeats."""
    if exclude is None:
        return []
    volumes = list(exclude) if isinstance(exclude, Iterable) else [exclude]
    if not all(isinstance(v, Integral) and not isinstance(v, bool) for v in volumes):
        raise AntipodalError(f"exclude must be volume numbers; got {exclude!r}.")
    return sorted(set(map(int, volumes)))


def _kept_volumes(n_volumes: int, exclude: list[int]) -> np.ndarray:
    for volume in exclude:
        if not 0 <= volume < n_volumes:
            raise AntipodalError(
                f"cannot exclude volume {volume}: volumes count from 0 to "
                f"{n_volumes - 1}."
            )
    volumes = np.flatnonzero(~np.isin(np.arange(n_volumes), exclude))
    if not len(volumes):
        raise AntipodalError("every volume is excluded.")
    return volumes


def _norms(bvecs: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.linalg.norm(bvecs, axis=1)


def _unit(bvecs: np.ndarray) -> np.ndarray:
    norms = _norms(bvecs)[:, None]
    usable = np.isfinite(norms) & (norms > ZERO_LENGTH)
    return np.divide(bvecs, norms, out=np.zeros_like(bvecs), where=usable)


def _check_bvals(bvals: np.ndarray, volumes: np.ndarray) -> None:
    bad = ~((bvals >= 0) & (bvals < 1e7))
    if bad.any():
        remedy = "Correct it"
        if bad.mean() < 0.25:
            remedy += f", or use --exclude {listed(volumes[bad], ' ')}"
        raise AntipodalError(
            f"volume {volumes[bad][0]} has b = {bvals[bad][0]:g}, which is not a "
            f"b-value in s/mm^2. {remedy}."
        )


def _directionless(bvecs: np.ndarray, is_b0: np.ndarray) -> np.ndarray:
    return ~is_b0 & ~_unit(bvecs).any(axis=1)


def _without_directionless(
    bvecs: np.ndarray, is_b0: np.ndarray, volumes: np.ndarray
) -> np.ndarray:
    """Tell which rows to keep, and log the others."""
    dropped = _directionless(bvecs, is_b0)
    if dropped.all():
        raise AntipodalError("no volume has a direction, and none is a b0.")
    if dropped.any():
        inform(f"Volumes left out for having no direction: {listed(volumes[dropped])}.")
    return ~dropped


def _check_directions(
    bvals: np.ndarray, bvecs: np.ndarray, is_b0: np.ndarray, volumes: np.ndarray
) -> None:
    bad = _directionless(bvecs, is_b0)
    if bad.any():
        b = bvals[bad][0]
        if b < LOW_B:
            remedy = f"If it is a b0, use --b0_threshold {b + 10:g}."
        else:
            remedy = (
                "If it is a trace or ADC image, use --exclude "
                f"{listed(volumes[bad], ' ')} or --exclude_directionless; if it is a "
                "b0, set its b-value to 0."
            )
        raise AntipodalError(
            f"volume {volumes[bad][0]} has b = {b:g} but no direction. {remedy}"
        )


def is_flipped(affine: np.ndarray) -> bool:
    """Tell whether FSL's bvec axes have x opposite to the image's first axis."""
    return bool(np.linalg.det(affine[:3, :3]) > 0)


def from_bvec_frame(frame: str, affine: np.ndarray) -> np.ndarray:
    """Return the orthogonal (3, 3) that takes FSL bvecs to `frame`."""
    check_choice("sh_frame", frame, FRAMES)
    if frame == "bvec":
        return np.eye(3)
    linear = np.asarray(affine, dtype=float)[:3, :3]
    lengths = np.linalg.norm(linear, axis=0)
    usable = np.isfinite(linear).all() and lengths.all()
    if not usable or abs(np.linalg.det(linear / lengths)) < 1e-6:
        raise AntipodalError(
            f"The image's affine is singular, so its {frame} axes are undefined."
        )
    to_voxel = np.diag([-1.0 if is_flipped(linear) else 1.0, 1, 1])
    if frame == "voxel":
        return to_voxel
    # The nearest orthogonal matrix, as in MRtrix3: an sform may hold a shear.
    left, _, right = np.linalg.svd(linear / lengths)
    return left @ right @ to_voxel


def change_of_frame(source: str, target: str, affine: np.ndarray) -> np.ndarray:
    """Return the orthogonal (3, 3) that takes vectors from one frame to another."""
    return from_bvec_frame(target, affine) @ from_bvec_frame(source, affine).T


def checked_directions(given: Any) -> np.ndarray:
    """Return a DIPY sphere's vertices, or any vectors (n, 3), as unit vectors."""
    vectors = np.asarray(getattr(given, "vertices", given))
    if vectors.ndim == 2 and vectors.shape[1] == 3 and vectors.dtype.kind in "uif":
        lengths = np.linalg.norm(vectors.astype(float), axis=1, keepdims=True)
        if np.all((lengths > 0) & (lengths < np.inf)):
            return vectors / lengths
    raise AntipodalError(
        "Give the directions as an AntipodalScheme, a GradientTable, a DIPY Sphere, or "
        f"vectors of shape (n, 3) that are not zero; got {type(given).__name__} of "
        f"shape {vectors.shape}."
    )
