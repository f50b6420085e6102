"""The files of a deconvolution: fibre ODFs, what goes beside them, and their peaks."""

from functools import cached_property
from pathlib import Path

import numpy as np

from dipy_antipodal.declarations import Json
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.io.names import with_extension, with_tag
from dipy_antipodal.io.responses import response_text
from dipy_antipodal.outputs.base import (
    ImageOutput,
    Output,
    Run,
    Writer,
    finite_values,
    orientation_encoding,
    sh_encoding,
    text_output,
)
from dipy_antipodal.outputs.pam_files import FodPamOutput
from dipy_antipodal.outputs.signal_maps import warn_if_mirrored
from dipy_antipodal.reconst.deconvolution import Deconvolver, isotropic_tissues
from dipy_antipodal.reconst.results import SlabFit, Tissues
from dipy_antipodal.scan.response import FOD_ORDER, as_json
from dipy_antipodal.sphere.harmonics import n_coefficients
from dipy_antipodal.sphere.peaks import N_FIBRES, FibrePeaks

_CSD_URL = "https://doi.org/10.1016/j.neuroimage.2014.07.061"


def _tissues(fit: SlabFit) -> Tissues:
    assert fit.tissues is not None
    return fit.tissues


def _deconvolver(run: Run) -> Deconvolver:
    assert run.learnt.calibration is not None
    return run.learnt.calibration.deconvolver


def _describe_tissue(description: str, response: np.ndarray) -> Json:
    """Return the keys that the BIDS proposal BEP016 gives each tissue of a CSD."""
    rows = response.reshape(len(response), -1).tolist()
    return {
        "Description": description,
        "NonNegativity": "constrained",
        "ResponseFunction": {"Type": "zsh", "Coefficients": rows},
    }


def _describe_deconvolution(run: Run) -> Json:
    assert run.learnt.calibration is not None
    deconvolver, found = run.learnt.calibration
    shares = deconvolver.shares
    return {
        "Order": FOD_ORDER,
        "Response": as_json(deconvolver.response),
        "ResponseVoxels": {name: len(at) for name, at in found.items()} or None,
        "MeasuredShares": None if shares is None else np.round(shares, 4).tolist(),
        "BiasCorrected": deconvolver.bias is not None,
    }


class FodOutput(ImageOutput):
    """White matter's fibre ODF, with the other tissues and the responses beside it."""

    quantity = "fod"
    title = "fibre ODF"
    meaning = "Spherical harmonic coefficients of the white matter's fibre ODF"
    method_url = _CSD_URL
    per_shell = False
    holds_harmonics = True
    uses_responses = True
    n_volumes = n_coefficients(FOD_ORDER)

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List the ODF's file, and those that go beside it."""
        options = inputs.options
        isotropic = isotropic_tissues(
            inputs.response, options.n_tissues, len(inputs.designs)
        )

        def beside(output: type[Output], tag: str, name: Path) -> Output:
            label = tag.replace("_", "")
            tagged = with_tag(name, f"_{tag}")
            return output(
                inputs, f"{kind}_{tag}", cls._path(inputs, label, tagged, None)
            )

        files: list[Output]
        if name.suffix == ".pam5":
            files = [FodPamOutput(inputs, kind, cls._path(inputs, kind, name, None))]
            name = with_extension(name, ".nii.gz")
        else:
            warn_if_mirrored(inputs)
            files = super().plan(inputs, kind, name)
        files += [beside(_Density, tissue, name) for tissue in isotropic]
        if options.correct_bias:
            files.append(beside(_Bias, "bias", name))
        text = with_extension(name, ".txt")
        files += [beside(_Response, f"response_{t}", text) for t in ["wm", *isotropic]]
        return files

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return the coefficients."""
        return _tissues(fit).odf

    def extra_keys(self, run: Run) -> Json:
        """Describe white matter, as BEP016 does."""
        response = _deconvolver(run).response
        keys = _describe_tissue("White matter", response.wm)
        if not response.isotropic:  # plain CSD puts a cost on negative amplitudes
            keys["NonNegativity"] = "regularized"
        return keys

    def parameters(self, run: Run) -> Json:
        """Return the responses, and how the degrees were weighted."""
        return _describe_deconvolution(run)


class _Density(ImageOutput):
    meaning = (
        "Density of an isotropic tissue, which is 0.282 in a voxel like its response"
    )
    method_url = _CSD_URL
    per_shell = False
    uses_responses = True
    n_volumes = 1  # with a fourth axis, which mtnormalise needs

    @property
    def quantity(self) -> str:
        return self.kind.rpartition("_")[2]

    @property
    def title(self) -> str:
        return f"density of {self.quantity.upper()}"

    def values(self, fit: SlabFit) -> np.ndarray:
        return _tissues(fit).densities[self.quantity][None]

    def extra_keys(self, run: Run) -> Json:
        name = {"gm": "Grey matter", "csf": "Cerebrospinal fluid"}[self.quantity]
        response = _deconvolver(run).response.isotropic[self.quantity]
        # A density is the one coefficient of degree 0, which is the same in any basis.
        encoding = sh_encoding(0, "tournier07", self.inputs.frame)
        return _describe_tissue(name, response) | {"OrientationEncoding": encoding}

    def parameters(self, run: Run) -> Json:
        return _describe_deconvolution(run)


class _Bias(ImageOutput):
    quantity = "bias"
    title = "bias field"
    meaning = "The smooth field that the fibre ODFs and the densities were divided by"
    per_shell = False
    is_3d = True
    uses_responses = True

    def values(self, fit: SlabFit) -> np.ndarray:
        return _tissues(fit).bias[None]


class _Response(Output):
    uses_responses = True

    def open(self, run: Run) -> Writer:
        text = response_text(_deconvolver(run).response, self.kind.rpartition("_")[2])
        return text_output(self.path, text, run)


class PeaksOutput(ImageOutput):
    """The highest peaks of the fibre ODF, in the layout of ``sh2peaks``."""

    quantity = "peaks"
    meaning = (
        "The highest peaks of the fibre ODF, as vectors as long as their amplitude"
    )
    per_shell = False
    n_volumes = 3 * N_FIBRES
    memory = 60_000_000
    uses_responses = True

    @property
    def title(self) -> str:
        """What the header says. Vectors have a frame, but no basis."""
        return f"fibre peaks, {self.inputs.frame} frame"

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List the one file."""
        warn_if_mirrored(inputs)
        return super().plan(inputs, kind, name)

    @cached_property
    def _finder(self) -> FibrePeaks:
        return FibrePeaks(FOD_ORDER, self.settings.sh_basis)

    def values(self, fit: SlabFit) -> np.ndarray:
        """Return x, y and z of the first peak, then of the second and the third."""
        odf = finite_values(_tissues(fit).odf, self.path)
        return self._finder(odf).reshape(-1, self.n_volumes).T

    def parameters(self, run: Run) -> Json:
        """Return what the sidecar of the ODFs would have."""
        return _describe_deconvolution(run)

    def checked_values(self, fit: SlabFit, run: Run) -> np.ndarray:
        """Return `values` as they are, since NaN marks a missing peak."""
        return self.values(fit)

    def extra_keys(self, run: Run) -> Json:
        """Say which axes the vectors are in."""
        frame = self.inputs.frame
        encoding = orientation_encoding("3vector", frame) | {"FillValue": "NaN"}
        return {"Frame": frame, "OrientationEncoding": encoding}
