"""One set of response functions for all scans of a protocol.

Each scan is first deconvolved with its own responses. Their mean is then stored at the
top of the results, and every scan that has other responses is deconvolved again. A scan
that arrives later gets the stored ones at once. What is due is read from the files
alone, so a run that was killed can simply be resumed.
"""

import json
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dipy_antipodal.declarations import Json
from dipy_antipodal.io.image import SIGNATURE
from dipy_antipodal.io.numbers import naming
from dipy_antipodal.io.responses import read_response, response_text
from dipy_antipodal.io.sidecar import FORMAT_VERSION, has_form, read_sidecar
from dipy_antipodal.io.staging import stamp, write_files
from dipy_antipodal.messages import AntipodalError, counted, is_level, logger
from dipy_antipodal.outputs.plan import Plan
from dipy_antipodal.reconst.deconvolution import tissues_to_learn
from dipy_antipodal.scan.response import TissueResponse, as_json
from dipy_antipodal.version import __version__

FILES = "response_b*"
"""What the names of the stored files look like."""

_ALIKE = 0.05  # by this share, the b-values and echo times of one protocol may differ
_NUMBER = int | float
_FORM: Json = {
    "Protocol": {
        "Shells": [_NUMBER],
        "Tissues": int,
        "EchoTime": _NUMBER | None,
        "MagneticFieldStrength": _NUMBER | None,
    },
    "Response": {"wm": list, "gm?": list, "csf?": list},
}


class Protocol(NamedTuple):
    """All that two scans must have in common, to share their responses."""

    shells: list[float]
    n_tissues: int
    echo_time: float | None
    field_strength: float | None

    @classmethod
    def of(cls, plan: Plan) -> "Protocol":
        """Return that of a scan."""
        designs = plan.inputs.designs
        keys = plan.inputs.metadata
        stated = (keys.get(key) for key in ("EchoTime", "MagneticFieldStrength"))
        echo_time, strength = (value if is_level(value) else None for value in stated)
        n_tissues = tissues_to_learn(plan.options.n_tissues, len(designs))
        return cls(
            [design.shell.b for design in designs], n_tissues, echo_time, strength
        )

    def is_like(self, other: "Protocol") -> bool:
        """Compare them, as far as both are stated."""
        if (len(self.shells), self.n_tissues) != (len(other.shells), other.n_tissues):
            return False
        pairs = [
            *zip(self.shells, other.shells, strict=True),
            (self.echo_time, other.echo_time),
            (self.field_strength, other.field_strength),
        ]
        return all(abs(a - b) <= _ALIKE * max(a, b) for a, b in pairs if a and b)


class _Stored(NamedTuple):
    path: Path
    protocol: Protocol
    response: TissueResponse


def give_stored_responses(plans: list[Plan], folder: Path) -> None:
    """Let scans that are yet to be fitted use what the `folder` has for them."""
    stored = _stored_in(folder)
    for plan in plans:
        if found := _matching(Protocol.of(plan), stored):
            plan.inputs = replace(plan.inputs, response=_for_scan(found.response, plan))


def share_responses(plans: list[Plan], folder: Path, afresh: bool) -> list[Plan]:
    """Return plans for those of some fitted scans that lack their protocol's responses.

    Responses that the `folder` lacks are stored first. `afresh` replaces those it has.
    """
    due = []
    known = [] if afresh else _stored_in(folder)
    while plans:
        protocol = Protocol.of(plans[0])
        shared = _matching(protocol, known)
        alike = [p for p in plans if _belongs(Protocol.of(p), protocol, shared, known)]
        if shared is None:
            shared = _store_mean(alike, folder, afresh)
        for plan in alike:
            if as_json(_response_of(plan)) != as_json(shared.response):
                due.append(_again(plan, _for_scan(shared.response, plan)))
        plans = [plan for plan in plans if not any(plan is one for one in alike)]
    return due


def _belongs(
    own: Protocol, first: Protocol, shared: _Stored | None, known: list[_Stored]
) -> bool:
    """Tell whether a scan gets the same responses as the `first`, stored or new."""
    found = _matching(own, known)
    return found is shared and (shared is not None or first.is_like(own))


def mean_response(responses: list[TissueResponse]) -> TissueResponse:
    """Average responses, after bringing all to one brightness.

    Scanners scale their images as they like, so a plain mean would be the brightest
    scan's.
    """
    levels = np.array([np.log(one.wm[:, 0]).mean() for one in responses])
    scales = np.exp(levels.mean() - levels)
    means = {
        name: np.tensordot(scales, [getattr(one, name) for one in responses], 1)
        / len(responses)
        for name in ("wm", *responses[0].isotropic)
    }
    return TissueResponse(**means, shells=responses[0].shells)


def _matching(protocol: Protocol, stored: list[_Stored]) -> _Stored | None:
    return next((one for one in stored if one.protocol.is_like(protocol)), None)


def _for_scan(response: TissueResponse, plan: Plan) -> TissueResponse:
    """Name its rows by the scan's own b-values, which may differ a little."""
    shells = (0, *Protocol.of(plan).shells)
    return replace(response, shells=shells[-len(response.wm) :])


def _response_of(plan: Plan) -> TissueResponse:
    """Read the responses that a scan's fibre ODFs were found with."""
    paths = [file.path for file in plan.files if file.kind.startswith("fod_response")]
    response = read_response(paths)
    assert isinstance(response, TissueResponse)
    return response


def _again(plan: Plan, response: TissueResponse) -> Plan:
    """Plan to replace only those of a scan's files that hang on the responses."""
    inputs = replace(plan.inputs, response=response)
    stamps = {path: stamp(path) for path in plan.paths()}
    if not any(file.kind == "corrected" for file in plan.files):  # nor any correction
        return Plan(inputs, plan.files, replaceable=stamps)
    files = [file.for_new_responses() for file in plan.files if file.path.exists()]
    return Plan(inputs, list(filter(None, files)), replaceable=stamps, earlier=plan)


def _stored_in(folder: Path) -> list[_Stored]:
    return [_read(path) for path in sorted(folder.glob(f"{FILES}.json"))]


def _read(path: Path) -> _Stored:
    content = read_sidecar(path)
    with naming(path):
        if not has_form(content, _FORM):
            raise AntipodalError(
                "this no longer holds a study's responses. Restore it, or remove it "
                "and its text files, to have them averaged again."
            )
        protocol = Protocol(*(content["Protocol"][key] for key in _FORM["Protocol"]))
        return _Stored(path, protocol, TissueResponse(**content["Response"]))


def _store_mean(plans: list[Plan], folder: Path, afresh: bool) -> _Stored:
    protocol = Protocol.of(plans[0])
    replaced = _matching(protocol, _stored_in(folder))
    if replaced and not afresh:  # another command has just stored them
        return replaced
    response = mean_response(list(map(_response_of, plans)))
    path = replaced.path if replaced else _free_name(folder, protocol)
    content: Json = {
        "FormatVersion": FORMAT_VERSION,
        "GeneratedBy": {"Name": SIGNATURE, "Version": __version__},
        "Quantity": "responses",
        "Protocol": dict(zip(_FORM["Protocol"], protocol, strict=True)),
        "Response": as_json(response),
        "Scans": [str(plan.inputs.path.absolute()) for plan in plans],
    }
    texts = {
        path.with_name(f"{path.stem}_{tissue}.txt"): response_text(response, tissue)
        for tissue in content["Response"]
    }
    texts[path] = json.dumps(content, indent=2) + "\n"
    write_files({p: text.encode() for p, text in texts.items()}, force=afresh)
    scans = counted(len(plans), "scan")
    logger.info("Wrote %s, with the mean responses of %s.", path, scans)
    return _Stored(path, protocol, response)


def _free_name(folder: Path, protocol: Protocol) -> Path:
    stem = f"response_b{'-'.join(f'{b:g}' for b in protocol.shells)}"
    names = (f"{stem}_{n}.json" if n > 1 else f"{stem}.json" for n in count(1))
    return next(folder / name for name in names if not (folder / name).exists())
