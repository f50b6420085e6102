"""The table that a paper tests: a row for each scan and region."""

from pathlib import Path

from dipy_antipodal.cohort.output_folder import FITTED, Result
from dipy_antipodal.cohort.summary import may_replace
from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.io import bids
from dipy_antipodal.io.staging import write_files
from dipy_antipodal.io.tsv import MISSING, read_tsv, tsv_bytes
from dipy_antipodal.messages import AntipodalError, listed, logger

_MEASURED = ("name", "volume_ml", "coverage", "fa", "md", "ad", "rd", "density")
_COLUMNS = ("scan", "participant_id", "session_id", "label", *_MEASURED)

Participants = dict[str, dict[str, str]]
"""The cells of ``participants.tsv``, by the participant and then by the column."""


def read_participants(path: Path | None) -> Participants:
    """Read the table, or say what is wrong with it."""
    participants: Participants = {}
    for row in read_tsv(path) if path else []:
        if "participant_id" not in row:
            raise AntipodalError(
                f"{path} has no column participant_id. Separate its columns with tabs."
            )
        if not row["participant_id"]:
            raise AntipodalError(f"{path} has a row without a participant_id.")
        name = f"sub-{row.pop('participant_id').removeprefix('sub-')}"
        row.pop("", None)
        if participants.setdefault(name, row) != row:
            raise AntipodalError(f"{path} has two different rows for {name}.")
    return participants


def write_regions(
    path: Path, results: list[Result], participants: Participants, options: FitOptions
) -> None:
    """Gather the regions of every scan in the output folder that has this atlas's."""
    others = list(dict.fromkeys(name for row in participants.values() for name in row))
    header = [f"participant_{name}" if name in _COLUMNS else name for name in others]
    rows = []
    without, unlisted, uncovered = [], [], []
    for result in {r.scan: r for r in results if r.status == FITTED}.values():
        tables = result.files(("_labels.tsv", "_dseg.tsv"))
        digest = result.sidecar.get("Atlas", {}).get("Digest")
        if not tables or digest != options.atlas.digest:
            without.append(result.scan)
            continue
        ids = [_id_of(result.scan, key) for key in ("sub", "ses")]
        own = participants.get(ids[0] or "", {})
        if participants and ids[0] not in participants:
            unlisted.append(ids[0])
        for region in read_tsv(tables[0]):
            measured = [region["index"], *map(region.get, _MEASURED)]
            if region["volume_ml"] == MISSING:
                name = region["name"]
                uncovered.append(region["index"] if name == MISSING else name)
            rows.append([result.scan, *ids, *measured, *map(own.get, others)])

    if without:
        logger.warning("%s lacks these scans' regions: %s.", path, listed(without))
    if unlisted:
        logger.warning(
            "participants.tsv does not list %s.", listed(dict.fromkeys(unlisted))
        )
    if uncovered:
        logger.warning(
            "In %d of %d rows, the scan does not cover the region, so they are n/a. "
            "That concerns %s.",
            len(uncovered),
            len(rows),
            listed(dict.fromkeys(uncovered)),
        )
    content = tsv_bytes([*_COLUMNS, *header], rows)
    write_files({path: content}, force=may_replace(path, options))
    logger.info("Wrote %s.", path)


def _id_of(scan: Path, key: str) -> str | None:
    label = bids.label(Path(*scan.parts[-4:]), key)
    return label and f"{key}-{label}"
