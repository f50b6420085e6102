"""Track with DIPY through the fibre ODFs that dipy_fit_antipodal writes by default."""

import argparse
import json
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.data import default_sphere
from dipy.direction import DeterministicMaximumDirectionGetter
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.utils import random_seeds_from_mask

LEAST_STRENGTH = 0.06  # of degree 2; a single fibre has about 0.6
LEAST_STEPS = 10


def main() -> None:
    """Seed wherever the ODF is clearly anisotropic, and follow its peaks."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fod", type=Path, help="the image of --out_fod")
    parser.add_argument("tracts", type=Path, help="the .tck file to write")
    parser.add_argument("--seeds", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", PendingDeprecationWarning)  # of DIPY's own basis

    name = options.fod.name.split(".")[0]
    sidecar = json.loads(options.fod.with_name(f"{name}.json").read_text())
    if (sidecar["Basis"], sidecar["Frame"]) != ("descoteaux07_legacy", "voxel"):
        parser.error("DIPY's trackers need the default basis and frame.")
    image = nib.load(options.fod)
    coeffs = np.array(image.get_fdata())
    # Degree 2 tells fibres from the even ODFs of grey matter and noise.
    strength = np.linalg.norm(coeffs[..., 1:6], axis=-1)
    seeds = random_seeds_from_mask(
        strength > 2 * LEAST_STRENGTH,
        image.affine,
        seeds_count=options.seeds,
        seed_count_per_voxel=False,
        random_seed=0,
    )
    getter = DeterministicMaximumDirectionGetter.from_shcoeff(
        coeffs, max_angle=30, sphere=default_sphere
    )
    stop = ThresholdStoppingCriterion(strength, LEAST_STRENGTH)
    tracking = LocalTracking(getter, stop, seeds, image.affine, 0.5, max_cross=1)
    lines = [line for line in tracking if len(line) > LEAST_STEPS]
    tractogram = nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, options.tracts)
    print(f"Wrote {len(lines)} streamlines to {options.tracts}.")


if __name__ == "__main__":
    main()
