"""Find the field that distorts the scan, and add it to the warp."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.corrections.distortion.candidates import Candidates, open_candidates
from dipy_antipodal.corrections.distortion.field_files import (
    warn_of_opposed_volumes,
    with_field_files,
)
from dipy_antipodal.corrections.distortion.scales import describe
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.distortion.views import (
    FIELD_FILES,
    DistortionViews,
    distortion_figure,
)
from dipy_antipodal.corrections.motion.align_volumes import without_needless_warp
from dipy_antipodal.corrections.motion.movement import Motion
from dipy_antipodal.corrections.phase_options import DISTORTION, DISTORTION_OPTIONS
from dipy_antipodal.corrections.state import (
    CORRECTED,
    LEFT_OUT,
    Request,
    State,
    StepRecord,
)
from dipy_antipodal.corrections.step import Cost, Headers, Step, StepFile
from dipy_antipodal.declarations import (
    Json,
    PathLike,
    is_set,
    option,
    option_group,
    output,
)
from dipy_antipodal.geometry.field import Field
from dipy_antipodal.geometry.splines import resample
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.io.companions import Encoding
from dipy_antipodal.io.conventions import preprocessor_of
from dipy_antipodal.io.runs import Sources
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import AntipodalError, inform, listed, warn
from dipy_antipodal.report.html import facts_table, heading
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.scan import Acquisition

if TYPE_CHECKING:
    from dipy_antipodal.corrections.distortion.found_field import FoundField

NO_SOURCE = (
    "Susceptibility distortion is not corrected, since the scan has neither an image "
    "with the opposite phase encoding nor a field map."
)
_FEWEST_VOXELS = 4  # along each axis
_LARGEST = 0.999  # the quantile of the brain's shifts that is called the largest
_REFERENCES = {
    "Chang and Fitzpatrick, 1992": (
        "Chang H, Fitzpatrick JM. A technique for accurate magnetic resonance imaging "
        "in the presence of field inhomogeneities. IEEE Transactions on Medical "
        "Imaging 11, 319-329 (1992)."
    ),
    "Jezzard and Balaban, 1995": (
        "Jezzard P, Balaban RS. Correction for geometric distortion in echo planar "
        "images from B0 field variations. Magnetic Resonance in Medicine 34, 65-73 "
        "(1995)."
    ),
    "Ruthotto et al., 2012": (
        "Ruthotto L, Kugel H, Olesch J, et al. Diffeomorphic susceptibility artifact "
        "correction of diffusion-weighted magnetic resonance images. Physics in "
        "Medicine and Biology 57, 5715-5731 (2012)."
    ),
}
_OF_DISTORTION = (
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "EstimatedTotalReadoutTime",
    "EstimatedEffectiveEchoSpacing",
    "B0FieldIdentifier",
    "B0FieldSource",
    "pe_scheme",
)


def _one_source(options: Any) -> str | None:
    if options.reverse is not None and options.fieldmap is not None:
        return "Give either --reverse or --fieldmap, not both."
    return None


class CorrectDistortion(Step):
    """What ``--correct_distortion`` does, short of the resampling."""

    name = "distortion"
    switch = "correct_distortion"
    word = "distortion"
    caveat = "Susceptibility distortion was neither corrected nor checked."
    references = _REFERENCES
    outdates = _OF_DISTORTION

    @option_group
    class Options:
        """Its options."""

        reverse: PathLike | None = option(
            None,
            "Correct susceptibility distortion from this image, which has the opposite "
            "phase encoding. It holds one or a few b0s. A whole run, with its .bval "
            "and .bvec files beside it, is fitted together with the scan.",
            DISTORTION,
            metavar="IMAGE",
            is_source=True,
        )
        fieldmap: PathLike | None = option(
            None,
            "Correct susceptibility distortion from this field map: an image in Hz, or "
            "a phasediff or phase1 image with its JSON file, named as in BIDS.",
            DISTORTION,
            metavar="IMAGE",
            is_source=True,
            needs=_one_source,
        )
        correct_distortion: bool = option(
            False,
            "Correct susceptibility distortion from what the scan itself names: under "
            "--bids, its field map or opposed run, and else the opposed volumes in its "
            "pe_scheme. --reverse and --fieldmap do not need it.",
            DISTORTION,
            recorded=lambda options: bool(CorrectDistortion().asked_by(options)),
        )
        out_fieldmap: PathLike | None = output(
            None,
            "Also write the field that was used, in Hz.",
            group=DISTORTION,
            only_for=DISTORTION_OPTIONS,
        )

    def asked_by(self, options: Any) -> set[str]:
        """Name the switch, and any image that was given for the purpose."""
        return {name for name in DISTORTION_OPTIONS if is_set(options, name)}

    def gather(self, sources: Sources, options: Any) -> Sources:
        """Add what lies beside a reverse image or a field map."""
        return with_field_files(sources, options.b0_threshold)

    def open(self, headers: Headers, options: Any, request: Request) -> Request:
        """Find what may show the field, if anything does."""
        image = headers.image
        if self.name not in request.corrections:
            warn_of_opposed_volumes(image)
            return request
        candidates = open_candidates(
            headers.sources, image, options.encoding, options.b0_threshold
        )
        is_asked = request.insists_on(self.name) or is_set(options, "out_fieldmap")
        if is_asked and not (candidates.likely or preprocessor_of(image.file)):
            candidates = candidates._replace(is_expected=True)
        request = request.with_input(candidates)
        if not candidates.attempts:
            return request
        source = candidates.attempts[0].source
        if is_set(options, "dry_run"):  # a real run says this once the field holds
            for doubt in source.doubts:
                warn(doubt)
        times = [*dict.fromkeys(source.readouts.tolist()), source.reverse_readout]
        stated = request.stated | {"PhaseEncoding": [source.axis, *times]}
        return replace(request.with_input(source), stated=stated)

    def needs(self, request: Request) -> set[str]:
        """Have the scan resampled, if there is anything to correct it from."""
        return {"values", "resampling"} if request.given(FieldSource) else set()

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Return what the field takes, and the solver while it looks for that."""
        from dipy_antipodal.corrections.distortion.opposed import N_LEVELS

        return Cost(memory=20 * n_voxels, working_memory=130 * n_voxels, ticks=N_LEVELS)

    def why_not(self, grid: tuple[int, ...], shells: list[Shell]) -> str | None:
        """Say whether the image is too thin."""
        if len(grid) < 3 or min(grid) < _FEWEST_VOXELS:
            return (
                f"Correcting distortion takes {_FEWEST_VOXELS} voxels along each axis."
            )
        return None

    def why_idle(self, request: Request) -> str | None:
        """Say whether there is nothing to try."""
        candidates: Candidates = request.inputs[Candidates]
        if candidates.attempts:
            return None
        return "None of those images can be used." if candidates.likely else NO_SOURCE

    def files(self, request: Request) -> list[StepFile]:
        """List the field, unless the scan has nothing to find one from."""
        return FIELD_FILES if request.given(FieldSource) else []

    def what_changed(
        self, sidecar: Json, acquisition: Acquisition, request: Request
    ) -> str | None:
        """Compare the images that would be tried, and their metadata."""
        stored = sidecar.get("FieldSources")
        if stored is not None and request.inputs[Candidates].differ_from(stored):
            return "other images for its distortion, or other JSON metadata of them"
        return None

    def leave_out(self, state: State, reason: str) -> State:
        """Go on with a warning, unless the user named what has failed."""
        candidates: Candidates = state.request.inputs[Candidates]
        for attempt in candidates.attempts:
            candidates = candidates.after(attempt.name, reason)
        return self._uncorrected(state, candidates)

    def run(self, state: State) -> State:
        """Apply the first field that holds against the scan."""
        from dipy_antipodal.corrections.distortion.field_maps import from_field_map
        from dipy_antipodal.corrections.distortion.pairs import from_pair

        candidates: Candidates = state.request.inputs[Candidates]
        failed: list[str] = []
        for number, (name, source, _) in enumerate(candidates.attempts):
            find = from_field_map if source.field_map else from_pair
            try:
                found = find(state, source)
            except AntipodalError as error:
                candidates = candidates.after(name, str(error))
                if source.is_opposed.any():  # such runs cannot be fitted as they are
                    raise
                if source.field_map or source.agreement < 0:
                    failed.append(name)
                continue
            doubts = [candidates.explain([one]) for one in failed]
            candidates = candidates.after(name, "Its field passed the checks.")
            sources = candidates.as_json(number + 1, name)
            return self._corrected(state, source, found, doubts, sources)
        return self._uncorrected(state, candidates)

    def _corrected(
        self,
        state: State,
        source: FieldSource,
        found: "FoundField",
        doubts: list[str],
        sources: Json,
    ) -> State:
        volumes = state.whole.table.volumes
        warp = replace(found.warp, field=found.field, readouts=found.readouts[volumes])
        facts = {"Distortion": _facts(found, source, state), "FieldSources": sources}
        motion = state.get(Motion)
        if source.is_opposed.any():
            warp = _with_motion_between(warp, found.rigid, source, state)
            if motion is not None:
                motion = motion.after(source.is_opposed[motion.volumes], found.rigid)
                facts["Motion"] = motion.figures(state.acquisition.to_world)
                state = state.having(motion)
        summary = _summary(facts["Distortion"], found, source)
        doubts = doubts + source.doubts + found.doubts
        record = StepRecord(CORRECTED, summary, {}, doubts, facts)
        return state.after(self.name, record, _views(found), warp=warp)

    def _uncorrected(self, state: State, candidates: Candidates) -> State:
        summary = NO_SOURCE
        if candidates.likely:
            reasons = candidates.explain(candidates.likely)
            if candidates.is_named and state.request.insists_on(self.name):
                raise AntipodalError(reasons)
            summary = f"Susceptibility distortion is not corrected. {reasons}"
        for name, source, _ in candidates.attempts:
            if source.is_guess:
                inform(candidates.explain([name]))
        doubts = [summary] if candidates.likely or candidates.is_expected else []
        facts = {"FieldSources": candidates.as_json(len(candidates.attempts), None)}
        record = StepRecord(LEFT_OUT, summary, {}, doubts, facts)
        return without_needless_warp(state).after(self.name, record)

    def methods(self, scan: ScanRecord) -> list[str]:
        """Say what the field came from. A paper must say so if there was none."""
        source = scan.signal.get("Distortion", {}).get("Source")
        start = "Susceptibility distortion was"
        if source is None:
            return [] if scan.preprocessed_by else [f"{start} not corrected"]
        if source == "field map":
            return [f"{start} corrected from a field map (Jezzard and Balaban, 1995)"]
        images = "two runs" if source == "opposed runs" else "b = 0 images"
        return [
            f"{start} corrected from {images} with opposite phase encodings (Chang and "
            "Fitzpatrick, 1992; Ruthotto et al., 2012)"
        ]

    def in_some_scans(self, sentence: str) -> str | None:
        """Say that it was corrected where there were the means."""
        if "not corrected" in sentence:
            return f"In scans with no usable field, {sentence}"
        return f"Where available, {sentence}"

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Draw each direction before and after, and the field."""
        from dipy_antipodal.report.figures import picture

        record = state.records.get(self.name)
        facts = record.facts if record else {}
        sources = facts.get("FieldSources", {})
        verdicts = {name: one["Verdict"] for name, one in sources.items()}
        table = [facts_table(verdicts)] if verdicts else []
        views = state.get(DistortionViews)
        if views is None:
            return table and [
                heading("Susceptibility distortion: not corrected"),
                *table,
            ]
        largest = facts["Distortion"]["Largest"]
        return [
            heading(f"Susceptibility distortion: up to {largest:.0f} mm"),
            picture(
                distortion_figure(geometry, views, state.scan.brain_or_all),
                "Each phase-encoding direction before and after the correction, and "
                "the field, where it is strongest. The outline is that of the "
                "corrected brain, and is the same on all. After the correction, the "
                "brain should fill it.",
            ),
            *table,
        ]


def _with_motion_between(
    warp: Warp, rigid: np.ndarray, source: FieldSource, state: State
) -> Warp:
    spacing = state.whole.spacing
    turn = spacing[:, None] * rigid[:3, :3] / spacing
    return warp.after_motion(source.is_opposed[state.whole.table.volumes], rigid, turn)


def _direction(field: Field, readout: float) -> str:
    return Encoding.of_readout(field.axis, readout).direction


def _views(found: "FoundField") -> DistortionViews:
    before, after = {}, {}
    transforms = (np.eye(4), found.rigid)
    for (readout, image), rigid in zip(found.images.items(), transforms, strict=False):
        name = _direction(found.field, readout)
        before[name] = image
        after[name] = resample(image, rigid, found.field.shifts(readout))
    return DistortionViews(found.field, before, after)


def _facts(found: "FoundField", source: FieldSource, state: State) -> Json:
    scan = state.whole
    readout = float(found.readouts[0])
    per_hertz = abs(readout) * scan.spacing[found.field.axis]
    shifts = np.abs(found.field.hertz[scan.brain_or_all]) * per_hertz
    return {
        "Source": found.kind,
        "Files": source.names,
        "PhaseEncodingDirection": _direction(found.field, readout),
        "TotalReadoutTime": abs(readout),
        "Assumed": source.assumed,
        "RMS": float(np.sqrt(np.mean(shifts**2))),
        "Largest": float(np.quantile(shifts, _LARGEST)),
        "Shown": {scale.measure: scale.value for scale in found.scales},
        **found.facts,
    }


def _summary(facts: Json, found: "FoundField", source: FieldSource) -> str:
    summary = (
        f"Susceptibility distortion displaces the brain along "
        f"{facts['PhaseEncodingDirection'][0]} by {facts['RMS']:.2g} mm RMS, and by up "
        f"to {facts['Largest']:.2g} mm. That is corrected, from the {facts['Source']} "
        f"({listed(source.names)})."
    )
    if "DifferenceAfter" in facts:
        summary += (
            f"\nThe two directions differed by {facts['DifferenceBefore']:.0%}, and "
            f"now by {facts['DifferenceAfter']:.0%}."
        )
    if facts.get("Aligned") is False:
        summary += "\nNo magnitude image aligns the map, so its header alone places it."
    if found.scales:
        summary += (
            "\nAs a check, the scan's own distortion was measured, as a multiple of "
            f"this field's: {describe(found.scales)}."
        )
    else:
        summary += "\nThe field is too smooth for the scan to confirm it."
    if source.field_map and not (source.known.sign and source.known.readout):
        summary += (
            "\nWhat its metadata lack was taken from the scan: it has the direction "
            f"{facts['PhaseEncodingDirection']}, and a readout time of "
            f"{facts['TotalReadoutTime']:.3g} s."
        )
    if source.assumed:
        summary += f"\nThe field in Hz assumes {' and '.join(source.assumed)}."
    return summary
