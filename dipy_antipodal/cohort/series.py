"""One image of a BIDS dataset, as its name, its header and its small files tell it."""

import re
from datetime import datetime, time
from functools import cached_property
from pathlib import Path

import numpy as np

from dipy_antipodal.corrections.distortion.field_files import (
    b0s_in,
    beside_field_map,
    is_whole_run,
)
from dipy_antipodal.declarations import NIFTI_SUFFIXES, Json
from dipy_antipodal.io import bids
from dipy_antipodal.io.companions import Companion, Encoding
from dipy_antipodal.io.image import read_image
from dipy_antipodal.messages import AntipodalError, collect, is_level

ECHO_PLANAR = ("dwi", "epi", "sbref", "m0scan")
"""What ends the name of an image that may be opposed to a scan."""

MAPS = ("fieldmap", "phasediff", "phase1")
"""What ends that of a field map."""


class Series:
    """Each file is read when it is first needed, and may raise an error then."""

    def __init__(self, path: Path, dataset: bids.Inheritance, b0: float) -> None:
        self.path = path
        self.name = path.name
        self.suffix = bids.suffix_of(path)
        self.session = path.parent.parent
        self.labels = dict(one.split("-", 1) for one in bids.entities(path))
        self._dataset = dataset
        self._b0_threshold = b0

    @cached_property
    def keys(self) -> Json:
        """Its JSON metadata, with what it inherits."""
        return self._dataset.metadata(self.path)

    @cached_property
    def image(self) -> Companion:
        """Its header, with those metadata."""
        with collect():  # whatever opens it later gives the warnings
            image = read_image(self.path, is_scan=True)
        return Companion(image, list(range(image.n_volumes)), self.keys)

    @cached_property
    def encoding(self) -> Encoding:
        """That of its first volume."""
        return self.image.encodings()[0]

    @cached_property
    def table_files(self) -> dict[str, Path]:
        """Whichever of its bval and bvec files exist, by their role."""
        found = {}
        for role in ("bval", "bvec"):
            try:
                found[role] = self._dataset.nearest(self.path, f".{role}")
            except AntipodalError:  # a reverse b0 needs neither
                continue
        return found

    @cached_property
    def is_b0(self) -> np.ndarray | None:
        """Which of its volumes are b0s, if it has a bval file."""
        table = self.table_files.get("bval")
        return b0s_in(self.image.image, table, self._b0_threshold)

    @property
    def n_directions(self) -> int:
        """Its weighted volumes, if it is a scan in ``dwi/`` that has its table."""
        is_scan = self.suffix == self.path.parent.name == "dwi"
        try:
            is_b0 = self.is_b0 if is_scan and len(self.table_files) == 2 else None
        except AntipodalError:  # which is told when it is planned
            return 0
        return 0 if is_b0 is None else int(np.count_nonzero(~is_b0))

    @property
    def is_whole_run(self) -> bool:
        """Whether it is long enough to be fitted together with an opposed scan."""
        return self.n_directions > 0 and is_whole_run(np.asarray(self.is_b0))

    def words(self, key: str) -> set[str]:
        """Read a key that holds a string or a list of them."""
        value = self.keys.get(key)
        items = value if isinstance(value, list) else [value]
        return {str(item).strip() for item in items if item}

    def links(self, key: str) -> set[str]:
        """Read such a key from it, and from the other images of its field map."""
        others = beside_field_map(self.path).values() if self.suffix in MAPS else []
        parts = (Series(path, self._dataset, self._b0_threshold) for path in others)
        return self.words(key).union(*(part.words(key) for part in parts))

    @property
    def intended_for(self) -> set[str]:
        """The stems of the files in its ``IntendedFor``, however that spells them."""
        names = (re.split(r"[/\\:]", link)[-1] for link in self.links("IntendedFor"))
        return {name.partition(".")[0] for name in names}

    @property
    def stem(self) -> str:
        """Its name without the extension."""
        return self.name.partition(".")[0]

    @cached_property
    def period(self) -> tuple[float, float] | None:
        """When it began and ended, in seconds since midnight, if that is stated."""
        try:
            if text := self.keys.get("AcquisitionTime"):
                hours, minutes, seconds = map(float, str(text).split(":"))
            else:
                at: time = datetime.fromisoformat(
                    self.keys["AcquisitionDateTime"]
                ).time()
                hours, minutes, seconds = at.hour, at.minute, at.second
        except (KeyError, TypeError, ValueError):
            return None
        start = 3600 * hours + 60 * minutes + seconds
        repetition = self.keys.get("RepetitionTime", 0)
        length = repetition * self.image.n_volumes if is_level(repetition) else 0
        return (start, start + length) if is_level(start) else None


class Study:
    """The series of the dataset at `root`. Each is read only once."""

    def __init__(self, root: Path, b0_threshold: float) -> None:
        self.inheritance = bids.Inheritance(root)
        self._root = root
        self._b0_threshold = b0_threshold
        self._series: dict[Path, Series] = {}
        self._by_participant: dict[str, list[Series]] = {}

    def __getitem__(self, path: Path) -> Series:
        if path not in self._series:
            self._series[path] = Series(path, self.inheritance, self._b0_threshold)
        return self._series[path]

    def showing_fields(self, scan: Path) -> list[Series]:
        """List every image of a scan's participant whose kind can show a field."""
        participant = scan.relative_to(self._root).parts[0]
        if participant not in self._by_participant:
            folder = self._root / participant
            paths = [*folder.glob("[!.]*/sub-*"), *folder.glob("ses-*/[!.]*/sub-*")]
            self._by_participant[participant] = [
                self[path]
                for path in sorted(paths)
                if path.name.endswith(NIFTI_SUFFIXES)
                and bids.suffix_of(path) in (*ECHO_PLANAR, *MAPS)
                and not bids.entities(path) & bids.NO_MAGNITUDES
            ]
        return self._by_participant[participant]
