"""Hold --correct_ringing against MRtrix3's mrdegibbs, on real heads.

DATA is the folder that holds raw_heads/ and whole_brain/, whose slices are sagittal.
The difference is the RMS over the brain between the two results, as a share of the RMS
change that mrdegibbs makes. Both run on one thread. Our time is that of the correction
alone, and that of mrdegibbs includes reading and writing a .nii file.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from dipy_antipodal import brain_mask, read_gradients
from dipy_antipodal.corrections.ringing import without_ringing
from dipy_antipodal.io.metadata import slice_axis
from scoring import print_table, rms


def compare(scan: Path, folder: Path) -> list[object]:
    """Return one row of the table."""
    image = nib.load(scan)
    data = image.get_fdata(dtype=np.float32)
    gtab = read_gradients(scan.with_name("dwi.bval"), scan.with_name("dwi.bvec"))
    brain = brain_mask(image, gtab)
    axis = slice_axis(scan, image.header)

    # With this affine, MRtrix3 numbers the axes as the file does.
    nib.save(nib.Nifti1Image(data, np.eye(4)), folder / "in.nii")
    plane = ",".join(str(other) for other in range(3) if other != axis)
    flags = ["-axes", plane, "-nthreads", "0", "-quiet", "-force"]
    start = time.perf_counter()
    subprocess.run(["mrdegibbs", "in.nii", "out.nii", *flags], cwd=folder, check=True)
    middle = time.perf_counter()
    volumes = [without_ringing(one, axis) for one in np.moveaxis(data, 3, 0)]
    ratio = (middle - start) / (time.perf_counter() - middle)

    theirs = nib.load(folder / "out.nii").get_fdata()[brain]
    ours = np.stack(volumes, axis=-1)[brain]
    difference = rms(ours - theirs) / rms(theirs - data[brain])
    return [scan.parent.name, f"{difference:.2f}", f"{ratio:.1f}"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    data = parser.parse_args().data
    scans = [
        *sorted(data.glob("raw_heads/*/dwi.nii.gz")),
        data / "whole_brain/dwi.nii.gz",
    ]
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        rows = [compare(scan, Path(folder)) for scan in scans]
    print_table("Against mrdegibbs", ["head", "difference", "times as fast"], rows)


if __name__ == "__main__":
    main()
