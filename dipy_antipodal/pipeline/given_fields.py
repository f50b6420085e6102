"""The reverse images and field maps that Python holds."""

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from nibabel.spatialimages import SpatialImage

from dipy_antipodal.acquisition.table import Table, change_of_frame
from dipy_antipodal.corrections.distortion.sources import field_source
from dipy_antipodal.corrections.motion.poses import identities
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.companions import Companion, Encoding
from dipy_antipodal.io.gradients import read_gradients
from dipy_antipodal.io.image import read_image
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.voxel_grid import VoxelGrid
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.pipeline.field_inputs import (
    b0s_in,
    beside_field_map,
    is_whole_run,
    only_b0s,
    open_field_map,
)
from dipy_antipodal.pipeline.in_memory import GivenScan
from dipy_antipodal.reconst.arrays import serve_image


def with_field(
    given: GivenScan, reverse: Any, fieldmap: Any, encoding: Encoding
) -> GivenScan:
    """Return a scan with its field source, and with any whole opposed run joined."""
    if reverse is not None and fieldmap is not None:
        raise AntipodalError("Give either reverse or fieldmap, not both.")
    grid = VoxelGrid(given.voxels.grid, given.affine)
    keys = metadata_of(given.path) if given.path else {}
    name = given.path.name if given.path else "the scan"
    volumes = list(range(given.table.n_volumes))
    runs = [Companion(name, grid, volumes, given.header, keys, np.empty)]

    if fieldmap is not None:
        image, path = _companion(fieldmap, "fieldmap", grid)
        field_map = open_field_map(image, beside_field_map(path) if path else {})
        source = field_source(runs, encoding, field_map=field_map)
    elif reverse is None:
        source = field_source(runs, encoding) if "pe_scheme" in keys else None
    else:
        image, is_b0, gtab = _reverse_with_table(reverse, grid, given)
        if gtab is None:
            source = field_source(runs, encoding, reverse=[only_b0s(image, is_b0)])
        else:
            source = field_source([*runs, image], encoding, ends_in_reverse=True)
            given = _joined(given, image, gtab)
    return given._replace(field_source=source)


def _companion(given: Any, name: str, grid: VoxelGrid) -> tuple[Companion, Path | None]:
    """Describe a file, an image, or an array that lies on the scan's `grid`."""
    if isinstance(given, str | os.PathLike):
        return Companion.of_file(read_image(Path(given))), Path(given)
    is_image = isinstance(given, SpatialImage)
    values = np.asarray(given.dataobj if is_image else given)
    if values.ndim not in (3, 4) or values.dtype.kind not in "uif":
        raise AntipodalError(f"{name} must be a 3D or 4D image of real numbers.")
    if is_image and given.affine is not None:
        grid = VoxelGrid(values.shape[:3], given.affine)
    if values.shape[:3] != grid.shape:
        raise AntipodalError(
            f"{name} has shape {values.shape}, but the scan's voxels are {grid.shape}. "
            "Give it as a NiBabel image, whose affine says where it lies."
        )
    volumes = np.moveaxis(values.reshape(*grid.shape, -1), 3, 0)
    path = Path(file) if is_image and (file := given.get_filename()) else None
    found = Companion(
        path.name if path else name,
        grid,
        list(range(len(volumes))),
        getattr(given, "header", None),
        metadata_of(path) if path else {},
        lambda chosen: volumes[chosen].astype(np.float32),
    )
    return found, path


def _reverse_with_table(
    reverse: Any, grid: VoxelGrid, scan: GivenScan
) -> tuple[Companion, np.ndarray | None, GradientTable | None]:
    """Also return which volumes are b0s, if that is known, and a whole run's table."""
    if isinstance(reverse, tuple) and isinstance(reverse[-1], GradientTable):
        image, gtab = _companion(reverse[0], "reverse", grid)[0], reverse[-1]
        if len(gtab.bvals) != image.n_volumes:
            raise AntipodalError(
                f"reverse has {image.n_volumes} volumes, but its table has "
                f"{len(gtab.bvals)}."
            )
        return image, gtab.b0s_mask, gtab if is_whole_run(gtab.b0s_mask) else None
    image, path = _companion(reverse, "reverse", grid)
    if path is None:
        return image, None, None
    bval, bvec = with_extension(path, ".bval"), with_extension(path, ".bvec")
    is_b0 = b0s_in(read_image(path), bval, scan.table.b0_threshold)
    if is_b0 is None or not (is_whole_run(is_b0) and bvec.is_file()):
        return image, is_b0, None
    if scan.frame == "bvec":
        return image, is_b0, read_gradients(bval, bvec)
    axes = {"affine": image.grid.affine, "frame": scan.frame}
    return image, is_b0, read_gradients(bval, bvec, **axes)  # type: ignore[arg-type]


def _joined(scan: GivenScan, run: Companion, gtab: GradientTable) -> GivenScan:
    """Append a run, on the scan's grid and with its directions in the scan's axes."""
    grid = VoxelGrid(scan.voxels.grid, scan.affine)
    n_own = scan.table.n_volumes
    volumes = list(run.read())
    placements = None
    vectors = gtab.bvecs
    if not run.grid.equals(grid):
        placement = run.grid.placement_on(grid)
        if placement is None:
            raise AntipodalError(
                f"A whole opposed run must have the scan's voxel size and view, but "
                f"{run.name} has {run.grid}, and the scan {grid}."
            )
        volumes = list(map(placement.apply, volumes))
        placements = identities(n_own + len(volumes))
        placements[n_own:] = placement.remainder
        to_world = change_of_frame(scan.frame, "world", run.grid.affine)
        from_world = change_of_frame("world", scan.frame, scan.affine)
        vectors = vectors @ (from_world @ to_world).T

    data = np.stack([*map(scan.voxels.volume, range(n_own)), *volumes], -1, dtype="f4")
    both = gradient_table(
        np.r_[scan.gtab.bvals, gtab.bvals],
        bvecs=np.r_[scan.gtab.bvecs, vectors],
        big_delta=scan.gtab.big_delta,
        small_delta=scan.gtab.small_delta,
        b0_threshold=scan.gtab.b0_threshold,
    )
    mask = scan.voxels.mask_image() if scan.voxels.has_mask else None
    image = nib.Nifti1Image(np.asfortranarray(data), scan.affine, scan.header)
    return scan._replace(
        voxels=serve_image(image, data.shape[3], mask, scan.voxels.spacing),
        gtab=both,
        table=Table.from_gtab(both),
        run_starts=[n_own],
        placements=placements,
    )
