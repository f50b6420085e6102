"""File names: stems, sidecars and the files that belong beside an image."""

import glob
import os
import shlex
from pathlib import Path

from dipy_antipodal.declarations import NIFTI_SUFFIXES, PathLike
from dipy_antipodal.messages import AntipodalError, inform


def split_name(path: Path) -> tuple[str, str]:
    """Return the stem and the extension, taking .nii.gz as one."""
    if path.name.lower().endswith(".nii.gz"):
        return path.name[:-7], path.name[-7:]
    return path.stem, path.suffix


def with_extension(path: Path, extension: str) -> Path:
    """Return the file beside `path` with the same stem."""
    return path.parent / (split_name(path)[0] + extension)


def with_tag(path: Path, tag: str) -> Path:
    """Return `path` with `tag` added to its stem."""
    return with_extension(path, tag + split_name(path)[1])


def why_not_nifti(path: Path, *, is_scan: bool) -> str:
    """Say that a file is not NIfTI, and give the command that converts it if known."""
    reason = "not a NIfTI image (.nii or .nii.gz)"
    unpacked = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    nifti = str(unpacked.with_suffix(".nii.gz"))
    if unpacked.suffix.lower() in (".mif", ".mih"):
        command = ["mrconvert", str(path), nifti]
        if is_scan:
            bvec = str(unpacked.with_suffix(".bvec"))
            bval = str(unpacked.with_suffix(".bval"))
            command += ["-export_grad_fsl", bvec, bval]
    elif unpacked.suffix.lower() in (".hdr", ".img"):
        command = ["nib-convert", str(path), nifti]
    else:
        return reason
    return f"{reason}. Convert it with `{shlex.join(command)}`"


def gradients_beside(image: Path) -> tuple[Path, Path]:
    """Find the bval and bvec files with the image's stem, or else with FSL's names."""
    if not image.name.lower().endswith(NIFTI_SUFFIXES):
        raise AntipodalError(f"{image}: {why_not_nifti(image, is_scan=True)}.")
    endings = (".bval", ".bvals", ".bvec", ".bvecs")
    if not any(with_extension(image, ending).exists() for ending in endings):
        bval, bvec = image.with_name("bvals"), image.with_name("bvecs")
        if bval.exists() and bvec.exists():
            inform(f"Using the gradient table in {bval} and {bvec}.")
            return bval, bvec
    found = []
    for kind in ("bval", "bvec"):
        names = [with_extension(image, ext) for ext in (f".{kind}", f".{kind}s")]
        present = [name for name in names if name.exists()]
        if not present:
            raise AntipodalError(
                f"There is no {names[0].name} beside {image}. Give the bval and bvec "
                "files after the image, or use --grad."
            )
        if len(present) > 1:
            raise AntipodalError(
                f"Both {present[0]} and {present[1]} exist. Give the bval and bvec "
                "files after the image."
            )
        found += present
    return found[0], found[1]


def is_pattern(text: PathLike) -> bool:
    """Tell whether an argument stands for many files."""
    _, rest = split_pattern(Path(text))
    return glob.has_magic(str(rest))


def split_pattern(path: Path) -> tuple[Path, Path]:
    """Return the part of a path that exists, brackets and all, and the rest."""
    base = next(p for p in (path, *path.parents) if os.path.lexists(p) or not p.name)
    return base, path.relative_to(base)
