"""The little of BIDS that finding scans and naming derivatives needs."""

from pathlib import Path

from dipy_antipodal import __version__
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.names import NIFTI_SUFFIXES, split_name
from dipy_antipodal.io.sidecar import read_json, write_json
from dipy_antipodal.io.staging import Staging
from dipy_antipodal.messages import AntipodalError

DESCRIPTION = "dataset_description.json"


def entities(path: Path) -> set[str]:
    """Return the key-value pairs in a file's name, such as ``sub-01``."""
    return {part for part in split_name(path)[0].split("_") if "-" in part}


def find_scans(root: Path) -> list[Path]:
    """Return the magnitude diffusion scans of a dataset."""
    if not root.is_dir():
        raise AntipodalError(f"--bids needs a BIDS folder, and {root} is not a folder.")
    others = {"part-phase", "part-real", "part-imag"}
    scans = sorted(
        path
        for folder in ("sub-*/dwi", "sub-*/ses-*/dwi")
        for suffix in NIFTI_SUFFIXES
        for path in root.glob(f"{folder}/sub-*_dwi{suffix}")
        if not entities(path) & others
    )
    if not scans:
        raise AntipodalError(f"{root} has no sub-*/[ses-*/]dwi/*_dwi.nii[.gz] files.")
    return scans


def most_specific(candidates: dict[Path, set[str]], scan: Path) -> Path | None:
    """Choose among files, each with its entities, the one that applies to `scan`."""
    applicable = {p: keys for p, keys in candidates.items() if keys <= entities(scan)}
    if not applicable:
        return None
    best = max(applicable, key=lambda path: len(applicable[path]))
    for other, keys in applicable.items():
        if other != best and not keys < applicable[best]:
            raise AntipodalError(f"Both {best} and {other} apply to {scan}.")
    return best


def inherited(root: Path, scan: Path, extension: str) -> Path:
    """Find the scan's .bval or .bvec by the inheritance principle."""
    for folder in (root / parent for parent in scan.relative_to(root).parents):
        found = [*folder.glob(f"dwi{extension}"), *folder.glob(f"[!.]*_dwi{extension}")]
        if best := most_specific({p: entities(p) for p in sorted(found)}, scan):
            return best
    raise AntipodalError(f"No {extension} file applies to {scan}.")


def derivative_name(scan: Path, shell: int | None, suffix: str, extension: str) -> str:
    """Name an output as BEP016 proposes. A shell goes into the model's label."""
    source = split_name(scan)[0].removesuffix("_dwi")
    model = "antipodal" if shell is None else f"antipodalb{shell}"
    return f"{source}_model-{model}_{suffix}{extension}"


def check_derivatives(folder: Path) -> None:
    """Refuse to write into a dataset that something else made."""
    path = folder / DESCRIPTION
    if not path.exists():
        return
    makers = read_json(path).get("GeneratedBy")
    names = [m.get("Name") for m in makers or () if isinstance(m, dict)]
    if SIGNATURE not in names:
        raise AntipodalError(f"{path} describes another dataset. Change --out_dir.")


def describe_derivatives(folder: Path) -> None:
    """Write the dataset description, unless an earlier run has."""
    if (folder / DESCRIPTION).exists():
        return
    description = {
        "Name": "Spherical harmonic fits of the diffusion signal",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": SIGNATURE, "Version": __version__}],
    }
    with Staging(force=True) as staging:  # another run may be writing the same
        write_json(staging.add(folder / DESCRIPTION), description)
        staging.commit()
