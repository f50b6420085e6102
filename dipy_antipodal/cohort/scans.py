"""Which scans a command names, what goes with each, and where its results go."""

from collections import Counter
from pathlib import Path

from dipy_antipodal.cohort.maps import Owners
from dipy_antipodal.cohort.options import FitOptions
from dipy_antipodal.cohort.patterns import Match, Pattern
from dipy_antipodal.io.names import gradients_beside, split_name, with_extension
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import PathLike
from dipy_antipodal.pipeline.files import ScanFiles

_MAPS = ("mask", "sigma")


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
        self._scans_in = Counter(scan.path.parent for scan in self.scans)
        self._owners = Owners(self.scans)

    @property
    def own_outputs(self) -> dict[str, Path]:
        """The outputs that speak of all scans at once, by their kind."""
        names = {"summary": self._options.out_summary}
        if self.is_batch and self._options.out_report:
            names["index"] = "index.html"
        return {kind: self.out_dir / name for kind, name in names.items() if name}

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

    def _is_alone(self, scan: Match) -> bool:
        return self._scans_in[scan.path.parent] == 1

    def _map(self, pattern: Pattern, scan: Match) -> Path:
        return pattern.partner(scan, or_only_match=self._is_alone(scan))

    def _bids_name(self, scan: Match) -> str | None:
        return None

    def runs_of(self, scan: Match) -> list[Path]:
        """List the images that make up a scan."""
        return [scan.path]

    def series_files(self, scan: Match) -> dict[str, Path]:
        """Gather a scan's image and gradient files, by role."""
        files = {"dwi": scan.path}
        if not self._patterns.keys() & {"bval", "grad"}:
            files["bval"], files["bvec"] = gradients_beside(scan.path)
        for role, pattern in self._patterns.items():
            if role not in _MAPS:
                files[role] = pattern.partner(scan)
        return files

    def files_of(self, scan: Match) -> ScanFiles:
        """Gather all of a scan's files. An error here concerns that scan alone."""
        if not scan.path.exists():
            raise AntipodalError(f"{scan.path}: no such file.")
        if scan.path.is_dir():
            raise AntipodalError(f"{scan.path} is a folder. If it is BIDS, add --bids.")
        inputs = self.series_files(scan)
        for role in filter(self._patterns.__contains__, _MAPS):
            pattern = self._patterns[role]
            serves_all = pattern.is_literal
            inputs[role] = pattern.text if serves_all else self._map(pattern, scan)
            if self.is_batch:
                self._owners.check(
                    f"--{role}", inputs[role], scan, serves_all=serves_all
                )
        out_dir = self.out_dir / self._folder(scan)
        return ScanFiles(inputs, out_dir, self._bids_name(scan))

    def named_files(self) -> list[Path]:
        """List the files that the arguments name, and the scans' own sidecars."""
        scans = [run for scan in self.scans for run in self.runs_of(scan)]
        sidecars = [with_extension(scan, ".json") for scan in scans]
        others = [
            m.path for pattern in self._patterns.values() for m in pattern.matches
        ]
        if str(self._options.smooth).endswith(".json"):
            others.append(Path(str(self._options.smooth)))
        others += map(Path, self._options.dwi_table or ())
        return scans + others + [path for path in sidecars if path.exists()]

    def begin(self) -> None:
        """Write what the output folder needs besides the results."""
