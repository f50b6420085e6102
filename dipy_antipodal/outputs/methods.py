"""A paragraph for a paper, made from the records of the steps that really ran."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import takewhile

from dipy_antipodal.corrections.sequence import STEPS
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import counted

HEADING = "# Methods, as run by dipy-antipodal"
"""The first line, so that no other file is mistaken for one of these."""

_SAME_START = 5  # words, which make two sentences versions of one

_REFERENCES = {
    "Basser et al., 1994": (
        "Basser PJ, Mattiello J, LeBihan D. MR diffusion tensor spectroscopy and "
        "imaging. Biophysical Journal 66, 259-267 (1994)."
    ),
    "Bates et al., 2015": (
        "Bates AP, Khalid Z, Kennedy RA. An optimal dimensionality sampling scheme on "
        "the sphere for antipodal signals in diffusion magnetic resonance imaging. "
        "ICASSP (2015)."
    ),
    "Descoteaux et al., 2007": (
        "Descoteaux M, Angelino E, Fitzgibbons S, Deriche R. Regularized, fast, and "
        "robust analytical Q-ball imaging. Magnetic Resonance in Medicine 58, 497-510 "
        "(2007)."
    ),
    "Dhollander and Connelly, 2016": (
        "Dhollander T, Connelly A. A novel iterative approach to reap the benefits of "
        "multi-tissue CSD from just single-shell (+b=0) diffusion MRI data. ISMRM "
        "(2016)."
    ),
    "Garyfallidis et al., 2014": (
        "Garyfallidis E, Brett M, Amirbekian B, et al. Dipy, a library for the "
        "analysis of diffusion MRI data. Frontiers in Neuroinformatics 8, 8 (2014)."
    ),
    "Jeurissen et al., 2014": (
        "Jeurissen B, Tournier JD, Dhollander T, Connelly A, Sijbers J. Multi-tissue "
        "constrained spherical deconvolution for improved analysis of multi-shell "
        "diffusion MRI data. NeuroImage 103, 411-426 (2014)."
    ),
    "Tournier et al., 2007": (
        "Tournier JD, Calamante F, Connelly A. Robust determination of the fibre "
        "orientation distribution in diffusion MRI: non-negativity constrained "
        "super-resolved spherical deconvolution. NeuroImage 35, 1459-1472 (2007)."
    ),
}


def _earlier_work(scan: ScanRecord) -> str | None:
    if maker := scan.preprocessed_by:
        return f"The input had been preprocessed elsewhere, by {maker}"
    return None


def _tensor(scan: ScanRecord) -> str | None:
    shells = scan.parameters("tensor").get("Shells")
    if not shells:
        return None
    bvals = ", ".join(str(round(b, -1)) for b in shells)
    return (
        "The diffusion tensor (Basser et al., 1994) was fitted to the unsmoothed data "
        f"at b = 0 and {bvals} s/mm² by weighted least squares"
    )


def _signal(scan: ScanRecord) -> str | None:
    fit = scan.parameters("signal")
    how = "by least squares"
    if fit["Smoothing"] == "joint":
        how = "with a Bayesian prior, learnt from all shells together"
        if scan.signal["Settings"].get("smooth") != "joint":
            how = "with a stored Bayesian prior on all shells together"
        if fit.get("Spatial"):
            how += ", and with the help of neighbouring voxels"
    elif fit["Smoothing"] == "auto":
        how = "with a Gaussian prior on each shell"
    elif fit["Smoothing"]:
        how = (
            f"with a Laplace-Beltrami weight of {fit['Smoothing']:g} (Descoteaux et "
            "al., 2007)"
        )
    elif fit["Method"] == "rings":
        how = "by the exact transform of the ring scheme (Bates et al., 2015)"
    floor = ", and the Rician noise floor was removed" * bool(fit["SigmaSource"])
    return f"The signal was expanded in spherical harmonics {how}{floor}"


def _fibres(scan: ScanRecord) -> str | None:
    fit = scan.parameters("fod") or scan.parameters("peaks") or scan.parameters("csf")
    if not fit:
        return None
    n_tissues = len(fit.get("Response", ()))
    method = "constrained spherical deconvolution (Tournier et al., 2007)"
    if n_tissues > 1:
        papers = "Jeurissen et al., 2014"
        if n_tissues == 3 and len(fit["Shells"]) == 1:
            papers += "; Dhollander and Connelly, 2016"
        method = f"{n_tissues}-tissue constrained spherical deconvolution ({papers})"
    origin = "each scan's own responses"
    if scan.signal["Settings"].get("response"):
        origin = "given response functions"
    elif scan.signal["Settings"].get("share_responses"):
        origin = "one set of responses for each protocol, averaged over its scans"
    bias = ", and were divided by a smooth bias field" * bool(fit.get("BiasCorrected"))
    return (
        f"Fibre orientation distributions of order 8 were found by {method} with "
        f"{origin}{bias}"
    )


def _in_some_scans(sentence: str) -> str | None:
    return f"In some scans, {sentence}"


_Part = tuple[Callable[[ScanRecord], list[str]], Callable[[str], str | None]]


def _parts() -> list[_Part]:
    """List what gives each part's sentences, and what words one that has exceptions."""

    def own(*tellers: Callable[[ScanRecord], str | None]) -> list[_Part]:
        return [(partial(_as_list, tell), _in_some_scans) for tell in tellers]

    of_steps = [(step.methods, step.in_some_scans) for step in STEPS]
    return own(_earlier_work) + of_steps + own(_tensor, _signal, _fibres)


def _as_list(tell: Callable[[ScanRecord], str | None], scan: ScanRecord) -> list[str]:
    return list(filter(None, [tell(scan)]))


def _common_start(sentences: list[list[str]]) -> list[str]:
    columns = zip(*sentences, strict=False)
    return [own[0] for own in takewhile(lambda own: len(set(own)) == 1, columns)]


def _merged(counts: Counter[str]) -> Counter[str]:
    """Make one sentence of those that differ only in a few words, such as a b-value."""
    merged: Counter[str] = Counter()
    by_start = defaultdict(list)
    for text in counts:
        by_start[tuple(text.split()[:_SAME_START])].append(text)
    for texts in by_start.values():
        words = [text.split() for text in texts]
        start = _common_start(words)
        end = _common_start([own[len(start) :][::-1] for own in words])[::-1]
        middles = [" ".join(own[len(start) : len(own) - len(end)]) for own in words]
        if len(texts) > 1 and all(middles):
            text = " ".join([*start, " or ".join(sorted(middles)), *end])
            merged[text] = sum(counts[text] for text in texts)
        else:
            merged.update({text: counts[text] for text in texts})
    return merged


def _software(scans: list[ScanRecord]) -> str:
    """Name the versions that fitted the scans, as far as their sidecars have them."""
    versions = defaultdict(set)
    for scan in scans:
        maker = scan.signal["GeneratedBy"]
        found = {maker["Name"]: maker["Version"], **maker.get("Libraries", {})}
        for name, version in found.items():
            versions[name].add(version)
    own, *libraries = (f"{n} {' and '.join(sorted(v))}" for n, v in versions.items())
    return f"{own}, on {', '.join(libraries)}" if libraries else own


def methods_text(scans: list[ScanRecord]) -> str:
    """Return the page. What held for only some scans is counted below the paragraph."""
    sentences = [
        f"The diffusion data ({counted(len(scans), 'scan')}) were processed with "
        f"{_software(scans)}. It is a plugin for DIPY (Garyfallidis et al., 2014), and "
        "derives from the work of Bates et al., 2015."
    ]
    counts = []
    for tell, in_some_scans in _parts():
        said = Counter(text for scan in scans for text in tell(scan))
        for text, count in _merged(said).items():
            lower = text[0].lower() + text[1:]
            if worded := text if count >= len(scans) else in_some_scans(lower):
                sentences.append(f"{worded}.")
        counts += [f"- {n}: {text}." for text, n in said.items() if n < len(scans)]
    paragraph = " ".join(sentences)
    known = dict(_REFERENCES)
    for step in STEPS:
        known |= step.references
    cited = [f"- {full}" for short, full in sorted(known.items()) if short in paragraph]
    lines = [HEADING, "", paragraph, "", "## References", "", *cited, ""]
    if counts:
        lines += [f"## In how many of the {len(scans)} scans", "", *counts, ""]
    return "\n".join(lines)
