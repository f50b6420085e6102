"""Which runs of a BIDS dataset are parts of one scan, and what that scan is called.

Runs without a MultipartID need the same voxels and phase-encoding axis, and six
directions each. Their names may differ in ``run``, and also in ``acq`` and ``dir`` if
their polarity is stated. If two joined scans would get one name, the ID or the first
run's labels go into ``acq``.
"""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import FEWEST_DIRECTIONS
from dipy_antipodal.cohort.series import Series
from dipy_antipodal.io import bids
from dipy_antipodal.io.companions import unlike_timings
from dipy_antipodal.messages import AntipodalError, listed

# The parts of one protocol may differ in these entities, and in no others.
_OF_A_PART = {"run", "dir", "acq"}


class Parts(NamedTuple):
    """Runs that are fitted as one scan. There may be only one."""

    runs: list[Series]
    label: str  # tells it from another scan whose runs share as much of their names
    warnings: list[str]


def sharing_an_id(scans: list[Series]) -> dict[tuple[Path, str], list[Series]]:
    """Group the runs that share a folder and a MultipartID. Lone runs are left out."""
    groups: dict[tuple[Path, str], list[Series]] = defaultdict(list)
    for scan in sorted(scans, key=_in_natural_order):
        if (identifier := scan.keys.get("MultipartID")) not in (None, ""):
            groups[scan.path.parent, str(identifier)].append(scan)
    return {key: runs for key, runs in groups.items() if len(runs) > 1}


def find_parts(scans: list[Series], corrects_distortion: bool) -> list[Parts]:
    """Gather the runs that share an ID, and those without one that share a protocol."""
    found = []
    for (_, identifier), runs in sharing_an_id(scans).items():
        found += _split_by_timing(runs, identifier, corrects_distortion)

    protocols: dict[tuple, list[Series]] = defaultdict(list)
    for scan in sorted(scans, key=_in_natural_order):
        with suppress(AntipodalError):  # which is told when that scan is planned
            if not scan.words("MultipartID") and scan.n_directions >= FEWEST_DIRECTIONS:
                protocols[_protocol_of(scan, corrects_distortion)].append(scan)
    for runs in protocols.values():
        found += _split_by_timing(runs, None, corrects_distortion)
    return found


def _protocol_of(run: Series, corrects_distortion: bool) -> tuple:
    """Return what the runs of one protocol have in common, besides their timing."""
    encoding = run.encoding
    # Without a stated polarity, only the names can say that two runs are alike.
    varying = _OF_A_PART if encoding.sign else {"run"}
    labels = sorted(pair for pair in run.labels.items() if pair[0] not in varying)
    way = encoding.sign, run.labels.get("dir")
    if corrects_distortion and encoding.sign:
        way = 0, None
    grid = run.image.grid
    sizes = np.linalg.norm(grid.affine[:3, :3], axis=0).round(2).tolist()
    return run.path.parent, *labels, grid.shape, *sizes, encoding.axis, way


def _split_by_timing(
    runs: list[Series], identifier: str | None, corrects_distortion: bool
) -> list[Parts]:
    groups: list[list[Series]] = []
    for run in runs:
        alike = (g for g in groups if not _unlike_timings([*g, run]))
        if (group := next(alike, None)) is None:
            groups.append([run])
        else:
            group.append(run)
    warnings = [_unlike_timings(runs)]
    if not corrects_distortion:
        warnings.append(_unlike_encodings(runs))
    found = []
    for group in groups:
        first = bids.source_name(group[0].path).split("_")
        own = [part for part in first if part not in shared_name(runs).split("_")]
        label = "".join(part.title() for part in own)
        if identifier and len(groups) == 1:
            label = identifier
        found.append(Parts(group, label, list(filter(None, warnings))))
    return found


def _unlike_timings(runs: list[Series]) -> str | None:
    return unlike_timings({run.name: run.keys for run in runs})


def _unlike_encodings(runs: list[Series]) -> str | None:
    """Say so if some runs are distorted differently."""
    directions = {
        run.name: run.keys.get("PhaseEncodingDirection")
        or run.keys.get("PhaseEncodingAxis")
        for run in runs
    }
    if not all("PhaseEncodingDirection" in run.keys for run in runs):
        # Some give no polarity, so only their axes can be compared.
        axes = {name: str(found)[0] for name, found in directions.items() if found}
        directions = dict(axes) if len(set(axes.values())) > 1 else {}
    if len(list(filter(None, directions.values()))) < 2:
        directions = {run.name: run.labels.get("dir") for run in runs}
    known = {name: str(found) for name, found in directions.items() if found}
    if len(set(known.values())) < 2:
        return None
    each = listed(f"{name} has {found}" for name, found in known.items())
    return (
        "The runs differ in phase encoding, so their distortions differ unless they "
        f"have been corrected: {each}. See --correct_distortion."
    )


def shared_name(runs: list[Series]) -> str:
    """Keep the entities that all runs have, such as sub-01 but not run-1."""
    names = [bids.source_name(run.path).split("_") for run in runs]
    return "_".join(part for part in names[0] if all(part in name for name in names))


def names_of(joined: list[Parts], scans: list[Series]) -> dict[Series, str]:
    """Name each joined scan, by its first run, so that it is unlike any other."""
    inside = {run for parts in joined for run in parts.runs}
    uses = Counter(shared_name(parts.runs) for parts in joined)
    uses.update(bids.source_name(scan.path) for scan in scans if scan not in inside)
    names = {}
    for runs, label, _ in joined:
        name = shared_name(runs)
        names[runs[0]] = name if uses[name] == 1 else bids.with_acq_label(name, label)
    return names


def _in_natural_order(scan: Series) -> str:
    """Sort run-2 before run-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(scan.path))
