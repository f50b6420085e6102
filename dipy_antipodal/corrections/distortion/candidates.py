"""All that may show one scan's field, in the order in which it is to be tried."""

import hashlib
import json
from typing import NamedTuple

from dipy_antipodal.corrections.distortion.field_files import open_field_source
from dipy_antipodal.corrections.distortion.sources import Candidate, FieldSource
from dipy_antipodal.declarations import Json
from dipy_antipodal.io.companions import SHAPING_KEYS, Companion, Encoding
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.runs import Sources
from dipy_antipodal.io.sidecar import describe_input
from dipy_antipodal.messages import AntipodalError, inform, listed

CANDIDATES = "candidates"
"""The role of a list of `Candidate` among a scan's sources."""

_NAMED = {"reverse", "epi", "fieldmap"}


class Attempt(NamedTuple):
    """A source that is to be tried."""

    name: str
    source: FieldSource
    digest: str  # of all that shapes its field, for resuming


class Candidates(NamedTuple):
    """The `attempts`, and what became of every image that was considered."""

    attempts: list[Attempt]
    verdicts: dict[str, str]  # by name, a sentence
    likely: list[str]  # the names of those that a user may expect to be used
    is_named: bool  # whether the user named the one source
    is_expected: bool = False  # whether the user should hear that there is none

    def after(self, name: str, verdict: str) -> "Candidates":
        """Note how an attempt ended."""
        return self._replace(verdicts=self.verdicts | {name: verdict})

    def explain(self, names: list[str]) -> str:
        """Give some verdicts, each with its image's name."""
        verdicts = {name: self.verdicts[name] for name in names}
        return " ".join(v if n in v else f"{n}: {v}" for n, v in verdicts.items())

    def as_json(self, n_tried: int, used: str | None) -> Json:
        """Return the sidecar's ``FieldSources``."""
        digests = {one.name: one.digest for one in self.attempts[:n_tried]}
        return {
            name: {
                "Used": name == used,
                "Likely": name in self.likely,
                "Verdict": verdict,
                "Digest": digests.get(name),
            }
            for name, verdict in self.verdicts.items()
        }

    def differ_from(self, stored: Json) -> bool:
        """Tell whether other attempts would be made than for a stored result."""
        before = {one["Digest"] for one in stored.values()} - {None}
        now = [attempt.digest for attempt in self.attempts]
        if any(one["Used"] for one in stored.values()):
            now = now[: len(before)]
        return before != set(now)


def open_candidates(
    files: Sources, scan: Image, given: Encoding, b0_threshold: float
) -> Candidates:
    """Read the headers of what the user named, or else of what a study offers."""
    offered: list[Candidate] = files.get(CANDIDATES, [])
    is_joined = any("reverse" in candidate.files for candidate in offered)
    own = open_field_source({} if offered else files, scan, given, b0_threshold)
    if own is not None and not is_joined:
        attempt = _attempt(listed(own.names), own, scan)
        how = (
            "as named"
            if files.keys() & _NAMED and not offered
            else "which holds opposed volumes"
        )
        inform(f"For its distortion, taking {attempt.name}, {how}.")
        note = "The scan's own opposed volumes show its field."
        for candidate in offered:
            inform(f"For its distortion, passing over {candidate.name}. {note}")
        notes = {candidate.name: note for candidate in offered}
        return Candidates([attempt], notes, [attempt.name], True)

    attempts: list[Attempt] = []
    verdicts = {}
    for name, own_files, note, is_guess, doubts in offered:
        verdicts[name] = note
        if not own_files:
            inform(f"For its distortion, passing over {name}. {note}")
            continue
        try:
            source = open_field_source(own_files, scan, given, b0_threshold)
        except AntipodalError as error:
            if "reverse" in own_files:  # which is part of the scan by now
                raise
            verdicts[name] = str(error)
            inform(f"For its distortion, passing over {name}. {error}")
            continue
        assert source is not None
        verb = "falling back on" if attempts else "taking"
        ending = " if need be" if attempts else ""
        inform(f"For its distortion, {verb} {name}{ending}. {note}")
        source = source._replace(is_guess=is_guess, doubts=[*source.doubts, *doubts])
        attempts.append(_attempt(name, source, scan))
    likely = [candidate.name for candidate in offered if not candidate.is_guess]
    return Candidates(attempts, verdicts, likely, False)


def _attempt(name: str, source: FieldSource, scan: Image) -> Attempt:
    images = [*map(Companion.of, scan.runs or [scan]), *source.reverse]
    if (field_map := source.field_map) is not None:
        images += filter(None, [*field_map.images, field_map.magnitude])
    shaping = list(map(_identity, images))
    text = json.dumps([shaping, field_map and field_map.echo_gap])
    return Attempt(name, source, hashlib.sha256(text.encode()).hexdigest()[:16])


def _identity(image: Companion) -> Json:
    """Identify an image and its metadata. Its dataset may be moved."""
    keys = {key: image.keys.get(key) for key in SHAPING_KEYS}
    if image.image.has_file:
        keys |= describe_input(image.image.path, is_image=True)
    return keys | {"Path": None, "Volumes": image.volumes}
