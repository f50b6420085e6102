"""A paragraph for a paper, made from the records of the steps that really ran."""

from collections import defaultdict
from collections.abc import Callable

from dipy_antipodal.corrections.sequence import STEPS
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import counted

HEADING = "# Methods, as run by dipy-antipodal"
"""The first line, so that no other file is mistaken for one of these."""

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
    is_given = scan.signal["Settings"].get("response")
    origin = "given response functions" if is_given else "each scan's own responses"
    bias = ", and were divided by a smooth bias field" * bool(fit.get("BiasCorrected"))
    return (
        f"Fibre orientation distributions of order 8 were found by {method} with "
        f"{origin}{bias}"
    )


def _sentences(scan: ScanRecord) -> list[list[str]]:
    """Return what each step has to say of a scan, and then each part of the fit."""

    def own(*parts: Callable[[ScanRecord], str | None]) -> list[list[str]]:
        return [list(filter(None, [part(scan)])) for part in parts]

    of_steps = [step.methods(scan) for step in STEPS]
    return own(_earlier_work) + of_steps + own(_tensor, _signal, _fibres)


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
    """Return the page. What did not hold for every scan says for how many it did."""
    sentences = [
        f"The diffusion data ({counted(len(scans), 'scan')}) were processed with "
        f"{_software(scans)}. It is a plugin for DIPY (Garyfallidis et al., 2014), and "
        "derives from the work of Bates et al., 2015."
    ]
    for of_each_scan in zip(*map(_sentences, scans), strict=True):
        said = [text for texts in of_each_scan for text in texts]
        for text in dict.fromkeys(said):
            count = said.count(text)
            if count < len(scans):
                text = f"In {count} of {len(scans)} scans, {text[0].lower()}{text[1:]}"
            sentences.append(f"{text}.")
    paragraph = " ".join(sentences)
    known = dict(_REFERENCES)
    for step in STEPS:
        known |= step.references
    cited = [f"- {full}" for short, full in sorted(known.items()) if short in paragraph]
    return "\n".join([HEADING, "", paragraph, "", "## References", "", *cited, ""])
