"""Tell in which axes a bvec file is, where a tool is known to depart from FSL's.

QSIPrep writes its vectors in the image's own axes. In its LPS images, x is then
mirrored against FSL's convention.
"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
from nibabel.orientations import aff2axcodes

from dipy_antipodal.acquisition.table import change_of_frame, is_flipped
from dipy_antipodal.io.bids import metadata_of
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.numbers import read_numbers
from dipy_antipodal.io.sidecar import read_json
from dipy_antipodal.messages import AntipodalError, inform, warn

_QSIPREP_NAME = re.compile(r"_space-(ACPC|T1w)_(.*_)?desc-preproc_dwi\.bvec$")
_SAME_DIRECTION = np.cos(np.radians(2))
_DATASET_DEPTH = 4  # dwi, ses-, sub-, and the dataset's own folder


def frame_of_bvec(
    bvec: Path, bvals: np.ndarray, bvecs: np.ndarray, affine: np.ndarray
) -> str:
    """Return "bvec" for FSL's axes, or "voxel" for QSIPrep's.

    `bvals` (n,) and `bvecs` (n, 3) are what the files hold. Any MRtrix3 table beside
    them is compared with them, and settles a doubt.
    """
    if np.linalg.matrix_rank(affine[:3, :3]) < 3:
        return "bvec"
    twin = with_extension(bvec, ".b")
    agreeing = _frames_that_agree(twin, bvals, bvecs, affine)
    if agreeing is not None and "bvec" in agreeing:
        return "bvec"
    may_be_qsiprep = is_flipped(affine) and (agreeing is None or "voxel" in agreeing)
    maker = _maker(bvec) if may_be_qsiprep else None
    is_named_so = is_named_as_by_qsiprep(bvec)
    reading = "so its vectors are read in the image's own axes, and not in FSL's"
    if may_be_qsiprep and maker == "qsiprep" and bvec.name.endswith("_dwi.bvec"):
        inform(f"{bvec.name} is from QSIPrep, {reading}.")
        return "voxel"
    if may_be_qsiprep and is_named_so and agreeing:
        inform(f"{bvec.name} is like QSIPrep's, {reading}, as {twin.name} confirms.")
        return "voxel"
    is_lps = may_be_qsiprep and aff2axcodes(affine) == ("L", "P", "S")
    if is_lps and is_named_so and not maker:
        warn(
            f"{bvec.name} is named like QSIPrep's, {reading}. If it is in FSL's after "
            "all, rename it."
        )
        return "voxel"
    if agreeing is not None:
        how = "x is mirrored between them" if agreeing else "their rows differ"
        warn(
            f"{twin} disagrees with {bvec.name}: {how}. The bvec file is used. If the "
            f"other is right, as it is from QSIPrep, give --grad {twin}."
        )
    return "bvec"


def is_named_as_by_qsiprep(bvec: Path) -> bool:
    """Tell whether the tools that follow QSIPrep would take a bvec file for its own."""
    return bool(_QSIPREP_NAME.search(bvec.name))


def preprocessor_of(scan: Path | None) -> str | None:
    """Name what corrected a scan before it came here, if anything is known to have."""
    if scan is None:
        return None
    with suppress(AntipodalError):  # whatever needs the metadata has said so
        if metadata_of(scan).get("Quantity") == "corrected":
            return SIGNATURE
    if not re.search("_desc-(preproc|corrected)", scan.name):
        return None
    maker = _maker(scan)
    return "QSIPrep" if maker == "qsiprep" else maker or "another program"


def _frames_that_agree(
    twin: Path, bvals: np.ndarray, bvecs: np.ndarray, affine: np.ndarray
) -> list[str] | None:
    """List the readings that give `twin`'s vectors. None means it is no table."""
    try:
        rows = read_numbers(twin) if twin.is_file() else np.empty((0, 0))
    except AntipodalError:
        return None
    if rows.shape[1] != 4:
        return None
    if len(rows) != len(bvals):
        return []
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(rows[:, :3], axis=1) * np.linalg.norm(bvecs, axis=1)
    used = np.isfinite(lengths) & (lengths > 0) & (bvals > bvals.max() / 10)

    def agrees(frame: str) -> bool:
        in_world = bvecs[used] @ change_of_frame(frame, "world", affine).T
        products = np.abs(np.sum(in_world * rows[used, :3], axis=1))
        return bool(np.all(products > _SAME_DIRECTION * lengths[used]))

    return [frame for frame in ("bvec", "voxel") if agrees(frame)]


def _maker(path: Path) -> str | None:
    """Name the program that made the BIDS dataset in which a file lies, if any did."""
    for folder in list(path.absolute().parents)[:_DATASET_DEPTH]:
        try:
            description = read_json(folder / "dataset_description.json")
        except AntipodalError:
            continue
        # The first is the one that wrote the files. Older datasets have only one.
        makers = description.get("GeneratedBy") or description.get(
            "PipelineDescription"
        )
        first = makers[0] if isinstance(makers, list) else makers
        return str(first.get("Name")).lower() if isinstance(first, dict) else None
    return None
