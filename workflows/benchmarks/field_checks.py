"""Count how often a faulty field is mended, refused, or applied wrongly.

DATA is the folder that holds raw_heads/, raw_repeats/ and opposed/. Each field map is
tried as it is and with each fault. A result is right if its shifts are within a quarter
of the sound map's. Each pair of images is either opposed or not.
"""

import argparse
import json
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table

from dipy_antipodal import (
    AntipodalError,
    antipodal_gradient_table,
    preprocess,
    read_gradients,
)
from distortion import XA30_ECHO_GAP, blobs_in, distorted, first_volume, prepared
from scoring import print_table

READOUT = 0.0475693
OTHER_STEPS = ["motion", "gain", "repair", "axes"]
PLANTED = ("dark_centre", "philips_achieva", "thick_slices", "toshiba")
# What each fault multiplies the map by, and what it changes in the scan's metadata.
FAULTS: dict[str, tuple[float, dict[str, Any]]] = {
    "none": (1, {}),
    "wrong sign": (-1, {}),
    "no polarity": (1, {"PhaseEncodingDirection": None}),
    "rad/s, no Units": (2 * np.pi, {}),
    "readout doubled": (1, {"TotalReadoutTime": 2 * READOUT}),
    "readout halved": (1, {"TotalReadoutTime": READOUT / 2}),
    "readout tripled": (1, {"TotalReadoutTime": 3 * READOUT}),
    "no readout": (1, {"TotalReadoutTime": None}),
}


class Case(NamedTuple):
    """A scan, and a sound map of its field."""

    name: str
    scan: nib.Nifti1Image
    gtab: GradientTable
    direction: str
    hertz: nib.Nifti1Image
    magnitude: nib.Nifti1Image | None


def load(stem: Path) -> tuple[nib.Nifti1Image, GradientTable]:
    """Read a scan and its table."""
    return nib.load(f"{stem}.nii.gz"), read_gradients(f"{stem}.bval", f"{stem}.bvec")


def like(image: nib.Nifti1Image, values: np.ndarray) -> nib.Nifti1Image:
    """Return other values on an image's grid."""
    return nib.Nifti1Image(values.astype(np.float32), image.affine)


def map_cases(data: Path) -> Iterator[Case]:
    """Yield a gradient-echo map, the fields of two pairs, and planted fields."""
    xa30 = data / "raw_heads/siemens_xa30"
    phase = nib.load(xa30 / "fieldmap/phasediff.nii.gz")
    measured = like(phase, phase.get_fdata() / 8192 / XA30_ECHO_GAP)
    magnitude = nib.load(xa30 / "fieldmap/magnitude1.nii.gz")
    for stem, direction in (("dwi", "j-"), ("reverse", "j")):
        for own in (magnitude, None):
            yield Case(f"xa30 {stem}", *load(xa30 / stem), direction, measured, own)
    for folder in (xa30, data / "opposed/philips_other_echo"):
        other = first_volume(folder / "reverse.nii.gz")
        stated = {"phase_direction": "j-", "readout_time": READOUT}
        field = prepared(folder / "dwi", reverse=other, **stated).fieldmap
        yield Case(f"{folder.name} pair", *load(folder / "dwi"), "j-", field, None)
    for head, sign in zip(PLANTED, (1, -1, -1, 1), strict=True):
        scan = prepared(data / "raw_heads" / head / "dwi")
        spacing = np.array(scan.image.header.get_zooms()[:3])
        shifts = blobs_in(scan.mask, spacing) / spacing[1]
        volumes = np.moveaxis(scan.data[..., :13], -1, 0)
        moved = np.stack([distorted(one, sign * shifts) for one in volumes], -1)
        contrast = np.sqrt(np.abs(volumes[0] * volumes[1:].mean(axis=0)))
        for own in (like(scan.image, contrast), None):
            yield Case(
                head,
                like(scan.image, moved),
                gradient_table(scan.gtab.bvals[:13], bvecs=scan.gtab.bvecs[:13]),
                "j" if sign > 0 else "j-",
                like(scan.image, shifts / READOUT),
                own,
            )


def readout_with(case: Case, fault: str) -> float | None:
    """Return what the sound map is multiplied by in effect, or None if refused."""
    factor, changes = FAULTS[fault]
    keys = {"PhaseEncodingAxis": "j", "PhaseEncodingDirection": case.direction}
    keys = keys | {"TotalReadoutTime": READOUT} | changes
    units = {} if "Units" in fault else {"Units": "Hz"}
    with tempfile.TemporaryDirectory() as name:
        scan, field = Path(name, "dwi.nii"), Path(name, "fieldmap.nii")
        nib.save(case.scan, scan)
        nib.save(like(case.hertz, factor * case.hertz.get_fdata()), field)
        if case.magnitude:
            nib.save(case.magnitude, Path(name, "magnitude.nii"))
        stated = {key: value for key, value in keys.items() if value}
        scan.with_suffix(".json").write_text(json.dumps(stated))
        field.with_suffix(".json").write_text(json.dumps(units))
        try:
            found = preprocess(
                nib.load(scan), case.gtab, fieldmap=field, without=OTHER_STEPS
            )
        except AntipodalError:
            return None
    facts = found.steps["distortion"].facts["Distortion"]
    return float(facts["Factor"] * factor * stated.get("TotalReadoutTime", 0.05))


def outcomes_of(case: Case) -> dict[str, str]:
    """Try each fault."""
    warnings.simplefilter("ignore")
    outcomes = {}
    for fault in FAULTS:
        found = readout_with(case, fault)
        polarity = -1 if fault == "no polarity" and "-" in case.direction else 1
        if found is None:
            outcomes[fault] = "refused"
        elif abs(found / (polarity * READOUT) - 1) < 0.25:
            outcomes[fault] = "right"
        else:
            outcomes[fault] = f"wrong ({found / READOUT:.2f})"
    print(case.name, "with" if case.magnitude else "alone", outcomes, flush=True)
    return outcomes


def field_maps(data: Path) -> None:
    """Count the outcomes, with a magnitude image and without."""
    cases = list(map_cases(data))
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(outcomes_of, cases))
    rows = []
    for fault in FAULTS:
        rows.append([fault])
        for has_magnitude in (True, False):
            counts = Counter(
                outcomes[fault].split()[0]
                for case, outcomes in zip(cases, found, strict=True)
                if bool(case.magnitude) == has_magnitude
            )
            kinds = ("right", "refused", "wrong")
            rows[-1].append("/".join(str(counts[kind]) for kind in kinds))
    print_table("Right/refused/wrong", ["fault", "with magnitude", "alone"], rows)


def as_scan(path: Path) -> tuple[nib.Nifti1Image, GradientTable]:
    """Make a scan of a lone b0, without its metadata."""
    b0 = nib.load(path)
    gtab = antipodal_gradient_table(4, 1000)
    values = b0.get_fdata()[..., None] * np.exp(-0.001 * gtab.bvals)
    return like(b0, values), gtab


def foreign_sources(data: Path) -> None:
    """Say what becomes of pairs, and of maps that are not the scan's."""
    ge, phantom = data / "opposed/ge_twice", data / "opposed/phantom_four_ways"
    heads = data / "raw_heads"
    xa30 = heads / "siemens_xa30"
    trials = []
    for one, other in [("first_ap", "first_pa"), ("second_pa", "second_ap")]:
        trials.append(
            ("opposed", as_scan(ge / f"{one}.nii.gz"), ge / f"{other}.nii.gz")
        )
    for one, other in [("ap", "pa"), ("lr", "rl")]:
        scan = as_scan(phantom / f"{one}.nii.gz")
        trials.append(("opposed", scan, phantom / f"{other}.nii.gz"))
    for folder in (xa30, data / "opposed/philips_other_echo"):
        trials.append(("opposed", load(folder / "dwi"), folder / "reverse.nii.gz"))
    for one, other in [("first_ap", "second_ap"), ("second_pa", "first_pa")]:
        scan = as_scan(ge / f"{one}.nii.gz")
        trials.append(("not opposed", scan, ge / f"{other}.nii.gz"))
    for repeat in sorted((data / "raw_repeats").rglob("*.nii.gz")):
        trials.append(("not opposed", load(heads / "dark_centre/dwi"), repeat))
    tilted = next((data / "tilted_head").glob("*.nii.gz"))
    trials.append(("not opposed", load(heads / "toshiba/dwi"), tilted))
    phase = xa30 / "fieldmap/phasediff.nii.gz"
    trials += [("another head's map", load(heads / h / "dwi"), phase) for h in PLANTED]
    done = prepared(xa30 / "dwi", reverse=first_volume(xa30 / "reverse.nii.gz"))
    for source in (phase, xa30 / "reverse.nii.gz"):
        trials.append(("corrected already", (done.image, done.gtab), source))

    rows = []
    for kind, (scan, gtab), path in trials:
        options: dict[str, Any] = {"fieldmap": path, "phase_direction": "j-"}
        options["readout_time"] = READOUT
        if path != phase:
            other = nib.load(path)
            volumes = other.get_fdata().reshape(*other.shape[:3], -1)
            options = {"reverse": like(other, volumes[..., 0])}
        try:
            preprocess(scan, gtab, without=OTHER_STEPS, **options)
            outcome = "applied"
        except AntipodalError as error:
            outcome = f"refused: {error}"[:90]
        rows.append([kind, path.name, outcome])
    print_table("Sources", ["kind", "source", "outcome"], rows)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    foreign_sources(data)
    field_maps(data)


if __name__ == "__main__":
    main()
