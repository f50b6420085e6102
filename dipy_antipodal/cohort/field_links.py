"""Which images of a BIDS session show a scan's distortion.

As in QSIPrep, ``B0FieldSource`` is followed first, and then ``IntendedFor``. A scan
that has neither takes an opposed run from its own folder. Among what is linked, an
opposed run is preferred to an ``_epi`` image, and that to a field map.
"""

from pathlib import Path

from dipy_antipodal.declarations import NIFTI_SUFFIXES
from dipy_antipodal.io import bids
from dipy_antipodal.io.companions import Companion
from dipy_antipodal.io.image import read_image


class FieldLinks:
    """Looks through the sessions of the dataset at `root`."""

    def __init__(self, root: Path, dataset: bids.Inheritance) -> None:
        self._root = root
        self._dataset = dataset

    def files_for(self, scan: Path) -> dict[str, Path]:
        """Return the images by role, with an opposed run as ``reverse``."""
        runs = _images(scan.parent, ["dwi"])
        maps = _images(scan.parent.parent / "fmap", bids.FIELD_SUFFIXES)
        linked = self._linked(scan, [*runs, *maps])
        if not linked:
            linked = [run for run in runs if self._has_same_shim(scan, run)]
        by_suffix: dict[str, list[Path]] = {}
        for path in linked:
            by_suffix.setdefault(bids.suffix_of(path), []).append(path)

        opposed = [p for p in by_suffix.get("dwi", ()) if self._is_opposed(scan, p)]
        if opposed:
            return {"reverse": _most_alike(scan, opposed)}
        epis = [p for p in by_suffix.get("epi", ()) if self._may_be_opposed(scan, p)]
        if epis:
            return {"epi": _most_alike(scan, epis)}
        for suffix in ("fieldmap", "phasediff", "phase1"):
            if suffix in by_suffix:
                return {"fieldmap": _most_alike(scan, by_suffix[suffix])}
        return {}

    def _linked(self, scan: Path, images: list[Path]) -> list[Path]:
        own = self._dataset.metadata(scan)
        wanted = _words(own.get("B0FieldSource") or own.get("B0FieldIdentifier"))
        keys = {path: self._dataset.metadata(path) for path in images if path != scan}
        named = [p for p in keys if wanted & _words(keys[p].get("B0FieldIdentifier"))]
        in_root = scan.relative_to(self._root)
        spellings = {
            Path(*in_root.parts[1:]).as_posix(),
            f"bids::{in_root.as_posix()}",
        }
        return named or [
            p for p in keys if spellings & _words(keys[p].get("IntendedFor"))
        ]

    def _has_same_shim(self, scan: Path, other: Path) -> bool:
        shims = [self._dataset.metadata(p).get("ShimSetting") for p in (scan, other)]
        return not all(shims) or shims[0] == shims[1]

    def _is_opposed(self, scan: Path, other: Path) -> bool:
        """Go by the metadata, or where they give no polarity by dir-AP and dir-PA."""
        if agreement := _agreement(scan, other):
            return agreement < 0
        labels = [
            (bids.label(Path(p.name), "dir") or "").upper() for p in (scan, other)
        ]
        return len(labels[0]) == 2 and labels[0] != labels[1] == labels[0][::-1]

    def _may_be_opposed(self, scan: Path, epi: Path) -> bool:
        if agreement := _agreement(scan, epi):
            return agreement < 0
        return bids.label(Path(scan.name), "dir") != bids.label(Path(epi.name), "dir")


def _images(folder: Path, suffixes: list[str] | tuple[str, ...]) -> list[Path]:
    names = [f"sub-*_{suffix}{end}" for suffix in suffixes for end in NIFTI_SUFFIXES]
    found = sorted(path for name in names for path in folder.glob(name))
    return [path for path in found if not bids.entities(path) & bids.NO_MAGNITUDES]


def _words(value: object) -> set[str]:
    """Read a key that holds a string or a list of them."""
    return {
        str(word) for word in (value if isinstance(value, list) else [value]) if word
    }


def _agreement(scan: Path, other: Path) -> int:
    """Return -1 for opposed encodings, 1 for others, and 0 if that is not stated."""
    images = [Companion.of(read_image(path)) for path in (scan, other)]
    own = images[0].encodings()[0]
    theirs = images[1].encodings()[0].seen_from(images[0].grid, images[1].grid)
    if None not in (own.axis, theirs.axis) and own.axis != theirs.axis:
        return 1
    return own.sign * theirs.sign


def _most_alike(scan: Path, images: list[Path]) -> Path:
    """Choose the image whose name differs least, such as that of the same run."""
    return min(images, key=lambda path: len(bids.entities(path) ^ bids.entities(scan)))
