"""Which scans a command names, what goes with each, and where its results go."""

from pathlib import Path

from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.patterns import Match, Pattern
from dipy_antipodal.io import bids
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.names import (
    gradients_beside,
    split_name,
    with_extension,
)
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import PathLike
from dipy_antipodal.pipeline.plan import ScanFiles


class Cohort:
    """The scans named by a file or a pattern."""

    def __init__(self, options: FitOptions) -> None:
        self._options = options
        given = dict(zip(("bval", "bvec"), options.inputs[1:], strict=False))
        optional = {"grad": options.grad, "mask": options.mask}
        self._patterns = {
            role: Pattern(self._path(text))
            for role, text in (given | optional | {"sigma": options.noise_map}).items()
            if text is not None
        }
        self._source = self._path(options.inputs[0])
        self.out_dir = self._path(options.out_dir)
        self.is_batch = True
        self.scans = self._find_scans()

    def _path(self, text: PathLike) -> Path:
        # A cluster's workers have another working folder.
        return Path(text).absolute() if self._options.scheduler else Path(text)

    def _find_scans(self) -> list[Match]:
        pattern = Pattern(self._source)
        self.is_batch = not pattern.is_literal
        return pattern.matches

    def _folder(self, scan: Match) -> Path:
        if not self.is_batch:
            return Path()
        return (
            scan.relative_folder
            if scan.relative_folder.parts
            else Path(split_name(scan.path)[0])
        )

    def _gradients(self, scan: Match) -> tuple[Path, Path]:
        return gradients_beside(scan.path)

    def _partner(self, pattern: Pattern, scan: Match) -> Path:
        return pattern.partner(scan)

    def files_of(self, scan: Match) -> ScanFiles:
        """Gather a scan's files. An error here concerns that scan alone."""
        if not scan.path.exists():
            raise AntipodalError(f"{scan.path}: no such file.")
        if scan.path.is_dir():
            raise AntipodalError(f"{scan.path} is a folder. If it is BIDS, add --bids.")
        inputs = {"dwi": scan.path}
        if not self._patterns.keys() & {"bval", "grad"}:
            inputs["bval"], inputs["bvec"] = self._gradients(scan)
        for role, pattern in self._patterns.items():
            inputs[role] = self._partner(pattern, scan)
        return ScanFiles(inputs, self.out_dir / self._folder(scan), self._options.bids)

    def named_files(self) -> list[Path]:
        """List the files that the arguments name, and the scans' own sidecars."""
        scans = [scan.path for scan in self.scans]
        sidecars = [with_extension(scan, ".json") for scan in scans]
        others = [
            m.path for pattern in self._patterns.values() for m in pattern.matches
        ]
        if str(self._options.smooth).endswith(".json"):
            others.append(Path(str(self._options.smooth)))
        return scans + others + [path for path in sidecars if path.exists()]

    def begin(self) -> None:
        """Write what the output folder needs besides the results."""


class BidsCohort(Cohort):
    """The diffusion scans of a BIDS dataset."""

    def __init__(self, options: FitOptions) -> None:
        super().__init__(options)
        if not str(options.out_dir):
            self.out_dir = self._source / "derivatives" / SIGNATURE
        bids.check_derivatives(self.out_dir)

    def _find_scans(self) -> list[Match]:
        return [
            Match(path, path.parent.relative_to(self._source))
            for path in bids.find_scans(self._source)
        ]

    def _gradients(self, scan: Match) -> tuple[Path, Path]:
        return (
            bids.inherited(self._source, scan.path, ".bval"),
            bids.inherited(self._source, scan.path, ".bvec"),
        )

    def _partner(self, pattern: Pattern, scan: Match) -> Path:
        if pattern.is_literal:
            return pattern.text
        candidates = {}
        for match in pattern.matches:
            folders = {
                f for f in match.relative_folder.parts if f.startswith(("sub-", "ses-"))
            }
            named = {e for e in bids.entities(match.path) if not e.startswith("desc-")}
            if scan.relative_folder.parts[0] in folders | named:
                candidates[match.path] = folders | named
        if found := bids.most_specific(candidates, scan.path):
            return found
        raise AntipodalError(
            f"No match of {pattern.text} has the entities of {scan.path}."
        )

    def begin(self) -> None:
        """Write the derivatives' dataset description."""
        bids.describe_derivatives(self.out_dir)
