"""Name the real mistake in a command line that was written for another program."""

import os
from collections.abc import Sequence

from dipy_antipodal.messages import AntipodalError

_IMAGE_ENDINGS = (".nii", ".nii.gz", ".mif", ".mif.gz")

RESUME_ADVICE = "To keep the finished scans and fit the rest, use --skip_existing."


def check_file_arguments(names: Sequence[str], *, bids: bool, grad: bool) -> None:
    """Refuse positional arguments that are not ``DWI [BVAL BVEC]`` or a BIDS folder."""
    if bids and len(names) > 1 and names[-1] in ("participant", "group"):
        raise AntipodalError(
            "--bids takes only the dataset's folder. Give the output folder with "
            "--out_dir, and no analysis level."
        )
    if bids and (len(names) > 1 or grad):
        raise AntipodalError(
            "--bids takes one folder and finds the gradient files; give none with it. "
            "An output folder goes after --out_dir."
        )
    images = [name.lower().endswith(_IMAGE_ENDINGS) for name in names]
    if images[1:] in ([True], [False, False, True]) and images[0]:
        raise AntipodalError(_about_last_image(names))
    if len(names) > 3 or any(images[1:]):
        raise AntipodalError(
            f"Expected DWI [BVAL BVEC], but got {len(names)} files. If the shell "
            "expanded a pattern, put it in quotes: 'in/*/dwi.nii.gz'."
        )
    if len(names) not in (1, 3):
        raise AntipodalError(
            "Give the image with both its bval and bvec files, or with neither."
        )
    if len(names) == 3 and grad:
        raise AntipodalError("Give either BVAL and BVEC, or --grad, not both.")


def _about_last_image(names: Sequence[str]) -> str:
    """Explain ``DWI BVAL BVEC MASK``, as in DIPY, and ``DWI OUT``, as in MRtrix3."""
    last = names[-1]
    name, exists = os.path.basename(last), os.path.exists(last)
    as_mask, as_output = f"--mask {last}", f"--out_sh {last}"
    if "mask" in name.lower():
        return f"A mask needs its flag: use {as_mask}."
    if len(names) == 4:
        return (
            f"{last} needs a flag: use {as_mask} if it is a mask, or {as_output} if it "
            "is the output."
        )
    if not exists:
        return f"An output needs its flag: use {as_output}."
    return (
        f"Got two images. If {last} is the output, use {as_output}; if a mask, "
        "--mask. If the shell expanded a pattern, put it in quotes: 'in/*/dwi.nii.gz'."
    )
