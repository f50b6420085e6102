"""Gather the images of a participant that could show a scan's field, and rank them.

Only names, headers and small files are read. The ranking says what is tried first; the
images themselves then settle what is used.
"""

import math
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from dipy_antipodal.cohort.series import MAPS, Series
from dipy_antipodal.corrections.distortion.field_files import beside_field_map
from dipy_antipodal.corrections.distortion.sources import Candidate
from dipy_antipodal.io.companions import shims_agree, unlike_timings
from dipy_antipodal.messages import AntipodalError, listed

_MOST_ATTEMPTS = 3
_OTHER_SESSION = (
    "belongs to another session. Unless the head stayed in the scanner, its field is "
    "not quite the scan's, and some distortion will remain."
)
_SAME_TIME = 120  # seconds. Within so many, the numbers of the runs decide.


class Link(IntEnum):
    """What ties an image to a scan, the strongest first."""

    IDENTIFIER = 0
    INTENDED = 1
    NONE = 2


class Kind(IntEnum):
    """What an image is said to be to a scan, the most useful first."""

    OPPOSED = 0
    UNKNOWN = 1
    MAP = 2
    SAME = 3


_LINKS = {
    Link.IDENTIFIER: "has the scan's B0FieldSource as its B0FieldIdentifier",
    Link.INTENDED: "names the scan in its IntendedFor",
    Link.NONE: "lies in the scan's folder",
}
_KINDS = {
    Kind.OPPOSED: "has the opposite phase encoding",
    Kind.UNKNOWN: "has a polarity that the images must show",
    Kind.MAP: "is a field map",
    Kind.SAME: "may be opposed, though it is stated not to be",
}


class Rank(NamedTuple):
    """How well an image suits a scan. Lower is better, and earlier fields decide."""

    is_same_way: bool
    link: Link
    is_other_session: bool
    kind: Kind
    has_other_shim: bool
    has_other_timing: bool
    has_other_grid: bool
    is_other_length: bool
    n_other_labels: int
    is_other_run: bool
    time_apart: float
    runs_apart: float

    def why_below(self, best: "Rank") -> str:
        """Say in what the `best` image is better, as the end of a sentence."""
        for own, other, reason in zip(self, best, _ADVANTAGES, strict=True):
            if own != other:
                return reason
        return "suits the scan just as well"


_ADVANTAGES = (
    "may be opposed by its metadata, which this one is not",
    "has a stronger link to the scan",
    "belongs to the scan's own session",
    "is likelier to be opposed, and opposed images are the most accurate",
    "has the scan's shim",
    "has the scan's echo time and repetition time",
    "lies on the scan's grid",
    "is of a more suitable length",
    "has a name more like the scan's",
    "has the scan's run number",
    "was taken nearer in time",
    "is nearer in the order of the runs",
)


class Offer(NamedTuple):
    """An image, with its rank or else the reason why it is not to be tried."""

    series: Series
    rank: Rank | None
    note: str  # the evidence for it, or that reason
    is_guess: bool
    files: dict[str, Path] = {}  # noqa: RUF012


def offers_for(runs: list[Series], images: list[Series]) -> list[Offer]:
    """Judge a participant's `images` for the scan that some `runs` make up."""
    offers = [_offer(runs, image) for image in images if image not in runs]
    found = [offer for offer in offers if offer is not None]
    if any(offer.rank and not offer.is_guess for offer in found):
        # Then nobody wonders about the unlinked images of other sessions.
        found = [o for o in found if o.rank or o.series.session == runs[0].session]
    return found


def match_partners(offers: dict[Series, list[Offer]]) -> dict[Series, Series]:
    """Pair scans with their best images, each at most once. It holds both ways.

    So of runs that alternate in polarity, the first goes with the second, and the third
    with the fourth.
    """
    edges = []
    for scan, own in offers.items():
        best = min((offer.rank for offer in own if offer.rank), default=None)
        edges += [(o.rank, scan, o.series) for o in own if best and o.rank == best]
    edges.sort(key=lambda edge: (edge[0], sorted(map(_place, edge[1:]))))
    edges.sort(key=lambda edge: not edge[1].is_whole_run)  # which choose first
    partners: dict[Series, Series] = {}
    for _, scan, image in edges:
        if scan not in partners and image not in partners:
            partners |= {scan: image, image: scan}
    return partners


def in_order(offers: list[Offer], partner: Series | None) -> list[Offer]:
    """Return the offers that have a rank, the best first."""
    ranked = [(o.rank, o.series is not partner, o) for o in offers if o.rank]
    return [entry[-1] for entry in sorted(ranked, key=lambda entry: entry[:2])]


def as_candidates(
    offers: list[Offer], partner: Series | None, is_joined: bool
) -> list[Candidate]:
    """Give the step its list. The `partner` may be joined to the scan, as a run."""
    ranked = in_order(offers, partner)
    candidates = []
    for number, (series, rank, note, is_guess, files) in enumerate(ranked):
        best = ranked[0]
        assert rank and best.rank
        if number:
            note = f"{best.series.name} comes first, since it "
            note += f"{rank.why_below(best.rank)}."
        if is_joined and not number:
            tables = series.table_files.items()
            files = {"reverse": series.path} | {f"reverse_{r}": p for r, p in tables}
        elif is_joined or number >= _MOST_ATTEMPTS:
            files = {}
        doubts = (f"{series.name} {_OTHER_SESSION}",) if rank.is_other_session else ()
        candidates.append(Candidate(series.name, files, note, is_guess, doubts))
    rest = (offer for offer in offers if not offer.rank)
    return candidates + [Candidate(o.series.name, {}, o.note, o.is_guess) for o in rest]


def _offer(runs: list[Series], image: Series) -> Offer | None:
    """Return None for an image of another kind of scan that nothing links."""
    scan = runs[0]
    is_of_its_kind = image.path.parent.name in ("dwi", "fmap")
    is_near = image.session == scan.session
    link = Link.NONE
    try:
        link = _link(runs, image)
        if link != Link.NONE or (is_near and is_of_its_kind):
            return _judged(scan, image, link)
    except AntipodalError as error:
        if link != Link.NONE or (is_near and is_of_its_kind):
            return Offer(image, None, str(error), False)
    reason = "It belongs to another session, and nothing links it to the scan."
    return Offer(image, None, reason, True) if is_of_its_kind else None


def _judged(scan: Series, image: Series, link: Link) -> Offer:
    kind = _kind(scan, image)
    is_guess = link == Link.NONE and kind == Kind.UNKNOWN
    if link == Link.NONE and kind == Kind.SAME:
        return Offer(image, None, "It has the scan's own phase encoding.", True)
    if link == Link.NONE and image.path.parent.name == "fmap":
        return Offer(image, None, _how_to_link(scan, image), False)
    if is_guess and image.suffix == "dwi" and not _has_b0(image):
        return Offer(image, None, "No bval file says that it has a b0.", True)

    evidence = [_LINKS[link], _KINDS[kind]]
    if (has_same_shim := shims_agree(scan.image, image.image)) is not None:
        evidence.append("has the same shim" if has_same_shim else "has another shim")
    note = f"It {', '.join(evidence[:-1])}, and {evidence[-1]}."
    rank = _rank(scan, image, link, kind)
    return Offer(image, rank, note, is_guess, _files_of(image))


def _has_b0(image: Series) -> bool:
    return image.is_b0 is not None and bool(image.is_b0.any())


def _link(runs: list[Series], image: Series) -> Link:
    for run in runs:
        wanted = run.words("B0FieldSource") or run.words("B0FieldIdentifier")
        if wanted & image.links("B0FieldIdentifier"):
            return Link.IDENTIFIER
    is_named = any(run.stem in image.intended_for for run in runs)
    return Link.INTENDED if is_named else Link.NONE


def _kind(scan: Series, image: Series) -> Kind:
    """Go by the metadata, and by names such as dir-AP and dir-PA."""
    if image.suffix in MAPS:
        return Kind.MAP
    own = scan.encoding
    theirs = image.encoding.seen_from(scan.image.grid, image.image.grid)
    if None not in (own.axis, theirs.axis) and own.axis != theirs.axis:
        raise AntipodalError(
            f"It is phase-encoded along {theirs.direction[0]}, and the scan along "
            f"{own.direction[0]}. Only images along one axis can be compared. If a "
            "PhaseEncodingDirection is wrong, mend it."
        )
    stated = own.sign * theirs.sign
    ways = [one.labels.get("dir", "").upper() for one in (scan, image)]
    is_named_opposed = len(ways[0]) == 2 and ways[0] != ways[1] == ways[0][::-1]
    if stated < 0 or (is_named_opposed and not stated):
        return Kind.OPPOSED
    if is_named_opposed:
        return Kind.UNKNOWN
    return Kind.SAME if stated or (ways[0] and ways[0] == ways[1]) else Kind.UNKNOWN


def _how_to_link(scan: Series, image: Series) -> str:
    link = "/".join(scan.path.parts[-3 if "ses" in scan.labels else -2 :])
    advice = f'If it is meant for the scan, add "{link}" to its IntendedFor.'
    wanted, own = scan.words("B0FieldSource"), image.words("B0FieldIdentifier")
    if wanted and own:
        return (
            f"Its B0FieldIdentifier is {listed(sorted(own))}, but the scan's "
            f"B0FieldSource is {listed(sorted(wanted))}. {advice}"
        )
    if meant := sorted(image.words("IntendedFor")):
        return f"Its IntendedFor names only {listed(meant, most=2)}. {advice}"
    return f"Nothing links it to the scan. {advice}"


def _files_of(image: Series) -> dict[str, Path]:
    """Gather an image and what goes with it, by role."""
    if image.suffix in MAPS:
        return {"fieldmap": image.path} | beside_field_map(image.path)
    if image.is_b0 is None:
        return {"epi": image.path}
    return {"epi": image.path, "epi_bval": image.table_files["bval"]}


def _rank(scan: Series, image: Series, link: Link, kind: Kind) -> Rank:
    is_opposed = kind != Kind.MAP
    timings = unlike_timings({one.name: one.keys for one in (scan, image)})
    time_apart = _time_apart(scan, image)
    # Whole runs with one number are meant as a pair. A repeated b0 only takes the next.
    goes_by_number = image.is_whole_run or time_apart == math.inf
    is_other_run = scan.labels.get("run") != image.labels.get("run")
    keys = (scan.labels.keys() | image.labels.keys()) - {"dir", "run"}
    return Rank(
        is_same_way=kind == Kind.SAME,
        link=link,
        is_other_session=image.session != scan.session,
        kind=kind,
        has_other_shim=shims_agree(scan.image, image.image) is False,
        has_other_timing=is_opposed and bool(timings),
        has_other_grid=is_opposed and not scan.image.grid.equals(image.image.grid),
        # A whole run is best. But one of unknown polarity is more often a repeat.
        is_other_length=image.is_whole_run != (kind == Kind.OPPOSED),
        n_other_labels=sum(scan.labels.get(k) != image.labels.get(k) for k in keys),
        is_other_run=goes_by_number and is_other_run,
        time_apart=time_apart,
        runs_apart=_runs_apart(scan, image),
    )


def _time_apart(one: Series, other: Series) -> float:
    if one.period is None or other.period is None:
        return math.inf
    gap = max(one.period[0] - other.period[1], other.period[0] - one.period[1], 0)
    return gap // _SAME_TIME


def _numbers(series: Series) -> list[float]:
    """Return its run's number and its SeriesNumber. A missing one is infinite."""
    texts = (series.labels.get("run"), series.keys.get("SeriesNumber"))
    return [int(str(text)) if str(text).isdecimal() else math.inf for text in texts]


def _runs_apart(one: Series, other: Series) -> float:
    pairs = zip(_numbers(one), _numbers(other), strict=True)
    return next((abs(a - b) for a, b in pairs if a + b < math.inf), math.inf)


def _place(series: Series) -> tuple[list[float], Path]:
    """Sort series in the order in which they were taken, as far as that is known."""
    return _numbers(series), series.path
