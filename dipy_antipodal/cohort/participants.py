"""Select the scans of some participants and sessions, as BIDS Apps do."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from dipy_antipodal.io import bids
from dipy_antipodal.messages import AntipodalError, listed, warn


def labels_of(key: str) -> Callable[[object], list[str]]:
    """Make the check of an option that takes labels, with or without ``key-``."""

    def check(given: object) -> list[str]:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        words = given if several else [given]
        return [str(word).removeprefix(f"{key}-") for word in words]  # type: ignore[attr-defined]

    return check


def select_scans(
    root: Path,
    scans: list[Path],
    participants: Sequence[str] | None,
    sessions: Sequence[str] | None,
) -> list[Path]:
    """Keep the scans with one of the labels given. None stands for every label."""
    if participants:
        scans = _with_labels(root, scans, "sub", participants, "--participant_label")
    if sessions:
        scans = _with_labels(root, scans, "ses", sessions, "--session_id")
    return scans


def _with_labels(
    root: Path, scans: list[Path], key: str, labels: Sequence[str], flag: str
) -> list[Path]:
    found = {scan: bids.label(scan.relative_to(root), key) for scan in scans}
    kept = [scan for scan in scans if found[scan] in labels]
    missing = [f"{key}-{label}" for label in labels if label not in found.values()]
    if not missing:
        return kept
    lack = f"{flag}: no diffusion scan was found for {listed(missing)}"
    # A label without a folder is a typing mistake; one without a scan is ordinary.
    folders = {folder.name for folder in (*root.glob("sub-*"), *root.glob("*/ses-*"))}
    if not kept or not folders.issuperset(missing):
        known = sorted(set(filter(None, found.values())))
        choices = f"Choose from {listed(known)}." if known else "The scans have none."
        raise AntipodalError(f"{lack}. {choices}")
    warn(f"{lack}.")
    return kept
