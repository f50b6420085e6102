"""What a scan gets from an atlas: its labels, its regions' means, and warped maps."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_antipodal.corrections.anatomy.findings import Labels, Regions
from dipy_antipodal.corrections.state import State
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.tensor import tensor_table
from dipy_antipodal.geometry.pictures import Picture
from dipy_antipodal.inputs.scan_inputs import ScanInputs
from dipy_antipodal.io.atlas import read_picture
from dipy_antipodal.io.itk import itk_field, placed_image
from dipy_antipodal.io.names import split_name
from dipy_antipodal.io.tsv import tsv_bytes
from dipy_antipodal.outputs.base import (
    Output,
    Run,
    WholeImage,
    Writer,
    bids_path,
)
from dipy_antipodal.outputs.tensor_maps import fit_slab
from dipy_antipodal.reconst.results import SlabFit
from dipy_antipodal.scan.grids import grown, half_length
from dipy_antipodal.sphere.harmonics import BASIS_SCALE

MEASURES = ("fa", "md", "ad", "rd", "density")

LEAST_COVERAGE = 0.95
"""Of a region, for it to be given a value."""

_AROUND = 0.04  # of the brain's half length. A region may reach so far out of the mask.
_POINTS_AT_A_TIME = 300_000
_WARPED = {
    "fa": ("Fractional anisotropy", "model-tensor"),
    "md": ("Mean diffusivity", "model-tensor"),
    "density": ("White matter's density, where 1 is a full voxel,", "{model}"),
}


class _Maps:
    """Gathers some measures over the whole scan. Any thread may `add`."""

    def __init__(self, names: tuple[str, ...], inputs: ScanInputs, run: Run) -> None:
        self._run = run
        self._image = inputs.image
        self._values = {name: np.zeros(self._image.n_voxels, "f4") for name in names}
        self._is_fitted = np.zeros(self._image.n_voxels, "f4")

    def add(self, fit: SlabFit) -> None:
        start = fit.slab.start
        self._is_fitted[start : fit.slab.stop] = fit.shells[0].coeffs[0] != 0
        for name, values in self._values.items():
            if name == "density":
                assert fit.tissues is not None
                values[start : fit.slab.stop] = fit.tissues.odf[0] * BASIS_SCALE
            else:
                inside, tensors = fit.slab.once(fit_slab, self._run)
                values[start + inside] = getattr(tensors, name)

    def _picture(self, values: np.ndarray) -> Picture:
        return Picture(values.reshape(self._image.grid, order="F"), self._image.affine)

    @property
    def fitted(self) -> Picture:
        """One where the scan was fitted, and zero elsewhere."""
        return self._picture(self._is_fitted)

    def __getitem__(self, name: str) -> Picture:
        return self._picture(np.nan_to_num(self._values[name], posinf=0))


def _measures_of(inputs: ScanInputs) -> tuple[str, ...]:
    has_tensor = tensor_table(inputs.table) is not None
    return MEASURES[:4] * has_tensor + MEASURES[4:] * inputs.options.deconvolves


def _in_parts(voxels: np.ndarray) -> list[np.ndarray]:
    return np.array_split(voxels, len(voxels) // _POINTS_AT_A_TIME + 1)


class _FromAtlas(Output):
    per_shell = False

    @property
    def step(self) -> str:
        return "regions"

    def is_made(self, state: State) -> bool:
        return state.get(Regions) is not None


class RegionsOutput(_FromAtlas):
    """The table of one scan's regions, which also names the labels of its image."""

    memory = 60_000_000
    uses_responses = True

    @classmethod
    def plan(cls, inputs: ScanInputs, kind: str, name: Path) -> list[Output]:
        """List all of a scan's files. The option names the table of all scans."""
        ending = split_name(Path(inputs.options.out_sh))[1]

        def path(word: str, bids_name: str, ending: str = ending) -> Path:
            own = Path(f"{split_name(name)[0]}_{word}{ending}")
            if inputs.files.bids_name:
                return bids_path(inputs, bids_name, own)
            return inputs.files.out_dir / name.parent / own

        labels = "desc-atlas_dseg"
        warp = "from-dwiref_to-template_mode-image_xfm"
        files: list[Output] = [
            cls(inputs, f"{kind}_table", path("labels", labels, ".tsv")),
            _LabelImage(inputs, f"{kind}_labels", path("labels", labels)),
            _Warp(inputs, f"{kind}_warp", path("warp", warp)),
        ]
        for measure in _measures_of(inputs):
            if measure in _WARPED:
                own = f"space-template_{_WARPED[measure][1]}_param-{measure}_dwimap"
                where = path(f"template_{measure}", own)
                files.append(
                    _WarpedMap(inputs, f"{kind}_{measure}", where, None, measure)
                )
        return files

    def open(self, run: Run) -> Writer:
        """Gather the maps, and then average them."""
        names = _measures_of(self.inputs)
        maps = _Maps(names, self.inputs, run)

        def finish() -> None:
            rows = _measure_regions(run.learnt.state.need(Regions), maps, names)
            header = ["index", "name", "volume_ml", "coverage", *MEASURES]
            run.staging[self.path].write_bytes(tsv_bytes(header, rows))

        return Writer(maps.add, finish)


def _measure_regions(
    regions: Regions, maps: _Maps, names: tuple[str, ...]
) -> list[list]:
    """Average over each label's own voxels, at their places in the scan.

    They are finer than the scan's, so a region does not jump by whole voxels.
    """
    labels = read_picture(regions.atlas.labels)
    numbers = list(regions.atlas.names)
    fitted = maps.fitted
    reach = _AROUND * half_length(fitted.values > 0, fitted.spacing)
    near = grown(fitted.values > 0, reach, fitted.spacing).astype(np.float32)
    images = [Picture(near, fitted.affine), fitted, *(maps[name] for name in names)]
    jacobian = regions.to_scan.jacobian()

    voxel_ml = abs(np.linalg.det(labels.affine)) / 1000

    totals = np.zeros((2 + len(images), len(numbers)))
    for voxels in _in_parts(np.argwhere(labels.values)):
        points = labels.points(voxels)
        in_scan = regions.to_scan(points)
        places = np.searchsorted(numbers, labels.values[*voxels.T])
        values = [None, voxel_ml * jacobian.at(points, 1)]
        values += [image.at(in_scan, 0) for image in images]
        totals += [np.bincount(places, one, len(numbers)) for one in values]

    rows = []
    for number, own in zip(numbers, totals.T, strict=True):
        count, volume, covered, weight, *sums = own
        coverage = covered / count
        is_covered = coverage >= LEAST_COVERAGE and weight > count / 2
        means = dict(zip(names, sums / weight, strict=True)) if is_covered else {}
        size = [volume if is_covered else None, round(coverage, 3)]
        rows.append(
            [number, regions.atlas.names[number], *size, *map(means.get, MEASURES)]
        )
    return rows


class _LabelImage(_FromAtlas, WholeImage):
    quantity = "labels"
    title = "labels of the atlas"
    meaning = "The region of each voxel, as the table of the same name lists them"

    def image(self, run: Run) -> nib.Nifti1Image:
        image = self.inputs.image
        values = run.learnt.state.need(Labels).values
        return nib.Nifti1Image(values, image.affine, _spatial(image.header), dtype="i4")


def _spatial(header: nib.Nifti1Header) -> nib.Nifti1Header:
    """Return a new header that places its voxels as this one does."""
    new = nib.Nifti1Header()
    new.set_data_shape(header.get_data_shape()[:3])
    new.set_qform(header.get_best_affine(), int(header["qform_code"]) or "aligned")
    new.set_sform(header.get_best_affine(), int(header["sform_code"]) or "aligned")
    new.set_xyzt_units("mm")
    return new


class _Warp(_FromAtlas, WholeImage):
    quantity = "warp"
    title = "warp to the template"
    meaning = "The displacements that take the scan's images to the template, for ANTs"

    def image(self, run: Run) -> nib.Nifti1Image:
        return itk_field(*run.learnt.state.need(Regions).to_scan)


@dataclass(frozen=True)
class _WarpedMap(_FromAtlas, WholeImage):
    measure: str = ""

    @property
    def quantity(self) -> str:
        return f"template_{self.measure}"

    @property
    def title(self) -> str:
        return f"{self.measure} in the template's space"

    @property
    def meaning(self) -> str:
        return f"{_WARPED[self.measure][0]} in the template's space"

    def for_new_responses(self) -> Output | None:
        return self if self.measure == "density" else None

    def source_keys(self, run: Run) -> Json:
        template = run.learnt.state.need(Regions).atlas.template
        return {"SpatialReference": template.path.as_uri()}

    def open(self, run: Run) -> Writer:
        maps = _Maps((self.measure,), self.inputs, run)
        return Writer(maps.add, lambda: self.save(self._warped(maps, run), run))

    def _warped(self, maps: _Maps, run: Run) -> nib.Nifti1Image:
        regions = run.learnt.state.need(Regions)
        template = read_picture(regions.atlas.template)
        source = maps[self.measure]
        values = np.zeros(template.values.shape, np.float32, "F")
        for voxels in _in_parts(np.argwhere(template.values > template.values.min())):
            in_scan = regions.to_scan(template.points(voxels))
            values[*voxels.T] = source.at(in_scan, 0)
        return placed_image(values, template.affine)
