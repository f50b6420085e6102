"""A paragraph for a paper, made from the records of the steps that really ran."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from dipy_antipodal.declarations import Json
from dipy_antipodal.messages import counted

HEADING = "# Methods, as run by dipy-antipodal"
"""The first line, so that no other file is mistaken for one of these."""

_REFERENCES = {
    "Andersson and Sotiropoulos, 2016": (
        "Andersson JLR, Sotiropoulos SN. An integrated approach to correction for "
        "off-resonance effects and subject movement in diffusion MR imaging. "
        "NeuroImage 125, 1063-1078 (2016)."
    ),
    "Basser et al., 1994": (
        "Basser PJ, Mattiello J, LeBihan D. MR diffusion tensor spectroscopy and "
        "imaging. Biophysical Journal 66, 259-267 (1994)."
    ),
    "Bates et al., 2015": (
        "Bates AP, Khalid Z, Kennedy RA. An optimal dimensionality sampling scheme on "
        "the sphere for antipodal signals in diffusion magnetic resonance imaging. "
        "ICASSP (2015)."
    ),
    "Chang and Fitzpatrick, 1992": (
        "Chang H, Fitzpatrick JM. A technique for accurate magnetic resonance imaging "
        "in the presence of field inhomogeneities. IEEE Transactions on Medical "
        "Imaging 11, 319-329 (1992)."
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
    "Jezzard and Balaban, 1995": (
        "Jezzard P, Balaban RS. Correction for geometric distortion in echo planar "
        "images from B0 field variations. Magnetic Resonance in Medicine 34, 65-73 "
        "(1995)."
    ),
    "Manjon et al., 2013": (
        "Manjon JV, Coupe P, Concha L, Buades A, Collins DL, Robles M. Diffusion "
        "weighted image denoising using overcomplete local PCA. PLoS ONE 8, e73021 "
        "(2013)."
    ),
    "Ruthotto et al., 2012": (
        "Ruthotto L, Kugel H, Olesch J, et al. Diffeomorphic susceptibility artifact "
        "correction of diffusion-weighted magnetic resonance images. Physics in "
        "Medicine and Biology 57, 5715-5731 (2012)."
    ),
    "Tournier et al., 2007": (
        "Tournier JD, Calamante F, Connelly A. Robust determination of the fibre "
        "orientation distribution in diffusion MRI: non-negativity constrained "
        "super-resolved spherical deconvolution. NeuroImage 35, 1459-1472 (2007)."
    ),
}


class ScanRecord(NamedTuple):
    """One scan's sidecars, by their ``Quantity``. There is always the signal's."""

    sidecars: dict[str, Json]

    @property
    def signal(self) -> Json:
        """The signal's sidecar, which tells of all the steps."""
        return self.sidecars["signal"]

    def has_corrected(self, step: str) -> bool:
        """Tell whether a step changed the scan."""
        return bool(
            self.signal.get("Steps", {}).get(step, {}).get("Status") == "corrected"
        )

    def parameters(self, quantity: str) -> Json:
        """Return how an image was fitted, or nothing if there is none."""
        return dict(
            self.sidecars.get(quantity, {}).get("Model", {}).get("Parameters", {})
        )


def _earlier_work(scan: ScanRecord) -> str | None:
    if maker := scan.signal.get("PreprocessedBy"):
        return f"The input had been preprocessed elsewhere, by {maker}"
    return None


def _overflow(scan: ScanRecord) -> str | None:
    found = scan.signal.get("LostData", {})
    if found.get("Corrected") and found.get("Overflow"):
        return "Values that had overflowed were unwrapped"
    return None


def _uneven_slices(scan: ScanRecord) -> str | None:
    found = scan.signal.get("LostData", {})
    if found.get("Corrected") and found.get("UnevenSlices"):
        return "Slices that were dim in every volume were scaled to their neighbours"
    return None


def _lost_data(scan: ScanRecord) -> str | None:
    found = scan.signal.get("LostData", {})
    if found.get("Corrected") and (found["Volumes"] or found["Slices"]):
        return "Volumes or slices that were lost or spoilt were left out or predicted"
    return "Volumes that were lost were left out" if found.get("Dropped") else None


def _convention(scan: ScanRecord) -> str | None:
    if not scan.has_corrected("convention"):
        return None
    is_fsl = scan.signal["Convention"]["Frame"] == "bvec"
    axes = "FSL's convention" if is_fsl else "the image's own axes"
    return f"The anatomy showed the gradient directions to be given in {axes}"


def _axes(scan: ScanRecord) -> str | None:
    if not scan.has_corrected("axes"):
        return None
    change = scan.signal["Quality"]["Axes"]["Change"]
    return (
        "The axes of the gradient table contradicted the anatomy, so each vector "
        f"(x, y, z) was replaced by ({change})"
    )


def _gain(scan: ScanRecord) -> str | None:
    if not scan.has_corrected("gain"):
        return None
    return "Steps and drift in the scanner's gain were removed"


def _motion(scan: ScanRecord) -> str | None:
    motion = scan.signal.get("Motion", {})
    if motion.get("Corrected"):
        return (
            "Head motion and linear eddy-current distortion were corrected by aligning "
            "each volume with its prediction from the others (Andersson and "
            "Sotiropoulos, 2016), and the gradient directions were rotated to match"
        )
    if motion and scan.signal["Settings"].get("correct_motion"):
        return "Head motion was measured, and was too small to be worth resampling"
    return None if _earlier_work(scan) else "Head motion was not corrected"


def _distortion(scan: ScanRecord) -> str | None:
    source = scan.signal.get("Distortion", {}).get("Source")
    if source is None:
        is_raw = not _earlier_work(scan)
        return "Susceptibility distortion was not corrected" if is_raw else None
    if source == "field map":
        return (
            "Susceptibility distortion was corrected from a field map (Jezzard and "
            "Balaban, 1995)"
        )
    images = "two runs" if source == "opposed runs" else "b = 0 images"
    return (
        f"Susceptibility distortion was corrected from {images} with opposite phase "
        "encodings (Chang and Fitzpatrick, 1992; Ruthotto et al., 2012)"
    )


def _resampling(scan: ScanRecord) -> str | None:
    if not scan.has_corrected("resampling"):
        return None
    return (
        "The geometric corrections were applied in one cubic-spline resampling, with "
        "Jacobian modulation"
    )


def _slices(scan: ScanRecord) -> str | None:
    if not scan.has_corrected("slices"):
        return None
    return "Outlying slices were replaced by predictions from the other volumes"


def _mask(scan: ScanRecord) -> str | None:
    if scan.has_corrected("mask"):
        return "The brain was masked automatically, from the diffusion images"
    return "A given mask was applied" if "mask" in scan.signal["Inputs"] else None


def _noise(scan: ScanRecord) -> str | None:
    if "noise" not in scan.sidecars:
        return None
    return (
        "The noise was mapped from the weakest principal components of the measured "
        "data (Manjon et al., 2013)"
    )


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


_SENTENCES: list[Callable[[ScanRecord], str | None]] = [
    *(_earlier_work, _overflow, _uneven_slices, _lost_data, _convention, _axes),
    *(_gain, _motion, _distortion, _resampling, _slices, _mask),
    *(_noise, _tensor, _signal, _fibres),
]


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
    for describe in _SENTENCES:
        said = [text for text in map(describe, scans) if text]
        for text in dict.fromkeys(said):
            count = said.count(text)
            if count < len(scans):
                text = f"In {count} of {len(scans)} scans, {text[0].lower()}{text[1:]}"
            sentences.append(f"{text}.")
    paragraph = " ".join(sentences)
    cited = [f"- {full}" for short, full in _REFERENCES.items() if short in paragraph]
    return "\n".join([HEADING, "", paragraph, "", "## References", "", *cited, ""])
