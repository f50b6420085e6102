"""One scan, as every estimator and every check sees it."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.declarations import Json
from dipy_antipodal.scan.brain import find_brain, mean_images
from dipy_antipodal.scan.design import Design
from dipy_antipodal.scan.foreground import find_tissue, is_as_bright
from dipy_antipodal.scan.sampling import Sample, draw_sample
from dipy_antipodal.scan.voxels import (
    Block,
    Mapper,
    MaskedVoxels,
    Voxels,
    pick_by_reading,
    runs_of,
    spacing_of,
)

_Result = TypeVar("_Result")

AS_GIVEN = "as given"
"""The source of a fact that the user stated."""

LEAST_BRAIN = 500
"""With fewer voxels, a brain is too small to align."""

_SAME_BRAIN = 0.95  # of a mask lies in the brain that is found


class Acquisition(NamedTuple):
    """What is known of how a scan was acquired. Axes are the image's."""

    to_voxel: np.ndarray = np.eye(3)  # (3, 3), from the axes of its table
    to_file: np.ndarray = np.eye(3)  # from those to the axes of the table's file
    to_world: np.ndarray = np.eye(3)  # from the image's axes to the scanner's
    slice_axis: int = 2
    slice_timing: Json = {}  # noqa: RUF012, the metadata that state it
    phase_axis: int | None = None
    phase_axis_source: str = ""  # how that is known, in a few words
    run_starts: Collection[int] = ()  # the volumes at which joined runs begin
    # (volumes, 4, 4), from the scan's voxels to each volume's, if the runs lie apart
    placements: np.ndarray | None = None
    file_frame: str = "bvec"  # the axes that the table's file is taken to be in
    mend: np.ndarray = np.eye(3)  # what the steps have done to the table's axes

    def without_unseen(self, flags: np.ndarray) -> np.ndarray:
        """Clear `flags` (slices, volumes) where a run lay out of view."""
        flags = flags.copy()
        if self.placements is not None:
            for run in np.split(flags, list(self.run_starts), axis=1):
                run[run.all(axis=1)] = False
        return flags


class Scan:
    """A scan's voxels and its gradient table, and what follows from those alone.

    The sample and the brain are worked out when they are first needed.

    Parameters
    ----------
    voxels : Voxels
        The data, with any mask and noise map.
    table : Table
        Its volumes.
    designs : list of Design
        The shells in use, each with the order that it is fitted at.
    mapper : Mapper, optional
        Shares work out among threads.
    """

    def __init__(
        self, voxels: Voxels, table: Table, designs: list[Design], mapper: Mapper = map
    ) -> None:
        self.voxels = voxels
        self.table = table
        self.designs = designs
        self.mapper = mapper
        self._same_head: Scan | None = None

    @classmethod
    def of_shells(
        cls, voxels: Voxels, table: Table, shells: list[Shell], mapper: Mapper = map
    ) -> "Scan":
        """Return a scan whose shells have their default orders."""
        return cls(voxels, table, [Design(table, s, None) for s in shells], mapper)

    def with_voxels(self, voxels: Voxels) -> "Scan":
        """Return the scan with corrected values. Its brain must not have moved."""
        return self._sharing_brain(Scan(voxels, self.table, self.designs, self.mapper))

    def with_designs(self, designs: list[Design]) -> "Scan":
        """Return the scan with its shells at other orders."""
        return self._sharing_brain(Scan(self.voxels, self.table, designs, self.mapper))

    def with_shells(self, shells: list[Shell]) -> "Scan":
        """Return the scan with other shells in use, at their default orders."""
        return self._sharing_brain(
            Scan.of_shells(self.voxels, self.table, shells, self.mapper)
        )

    def turned(self, matrix: np.ndarray) -> "Scan":
        """Return the scan with its table in other axes, by an orthogonal (3, 3)."""
        return self.with_vectors(self.table.bvecs @ matrix.T)

    def with_vectors(self, vectors: np.ndarray) -> "Scan":
        """Return the scan with other gradient `vectors` (n, 3)."""
        return self._sharing_brain(self.realigned(self.voxels, vectors))

    def realigned(self, voxels: Voxels, vectors: np.ndarray) -> "Scan":
        """Return the scan after resampling, with the table's turned `vectors` (n, 3).

        Each shell keeps its order, even if its directions have left their rings.
        """
        table = replace(self.table, bvecs=vectors)
        designs = []
        for design in self.designs:
            rows = np.searchsorted(table.volumes, design.shell.volumes)
            shell = replace(design.shell, directions=vectors[rows])
            designs.append(Design(table, shell, design.order, design.kind))
        return Scan(voxels, table, designs, self.mapper)

    def without(self, volumes: list[int], keep_brain: bool = False) -> "Scan":
        """Return the scan with some volumes left out. Its shells keep their names."""
        table = self.table.only(np.setdiff1d(self.table.volumes, volumes))
        designs = []
        for design in self.designs:
            kept = np.flatnonzero(~np.isin(design.shell.volumes, volumes))
            if not len(kept):
                continue
            shell = replace(design.shell.part(kept), given_name=design.shell.b)
            order = None if design.kind == "exact" else design.order
            designs.append(Design(table, shell, order, design.kind))
        scan = Scan(self.voxels, table, designs, self.mapper)
        return self._sharing_brain(scan) if keep_brain else scan

    def _sharing_brain(self, other: "Scan") -> "Scan":
        other._same_head = self
        return other

    @property
    def n_voxels(self) -> int:
        """The voxels in one volume."""
        return math.prod(self.voxels.grid)

    @property
    def n_volumes(self) -> int:
        """The volumes in the scan, also those that are not in use."""
        return self.table.n_volumes

    @property
    def spacing(self) -> np.ndarray:
        """The size of a voxel, (3,)."""
        return spacing_of(self.voxels)

    @property
    def is_image(self) -> bool:
        """Whether the voxels make up a slice or a volume, and not merely a list."""
        n_axes = np.count_nonzero(np.greater(self.voxels.grid, 1))
        return bool(self.voxels.spacing and n_axes > 1)

    @property
    def b0_volumes(self) -> np.ndarray:
        """The positions of the b0s in the scan."""
        return self.table.b0_volumes

    @property
    def shells(self) -> list[Shell]:
        """The shells in use."""
        return [design.shell for design in self.designs]

    @property
    def groups(self) -> list[np.ndarray]:
        """The volumes of any b0s, and then those of each shell in use."""
        groups = [self.b0_volumes, *(shell.volumes for shell in self.shells)]
        return [volumes for volumes in groups if len(volumes)]

    @property
    def main_design(self) -> Design:
        """The shell to go by where one is enough: a model's own, or else the lowest."""
        return self.designs[0]

    @property
    def highest_design(self) -> Design:
        """The shell that comes nearest to the noise floor."""
        return max(self.designs, key=lambda design: design.shell.b)

    @property
    def fullest_design(self) -> Design:
        """The shell with the most volumes."""
        return max(self.designs, key=lambda design: len(design.shell.volumes))

    def map_runs(self, work: Callable[[int, Block], _Result]) -> Iterator[_Result]:
        """Read the scan a run at a time, and yield ``work(start, block)`` of each."""

        def read_and_work(run: range) -> _Result:
            return work(run.start, self.voxels.read(run.start, run.stop))

        return self.mapper(read_and_work, runs_of(self.voxels))

    def values_at(self, positions: np.ndarray, as_measured: bool = False) -> np.ndarray:
        """Return all volumes at rising `positions` of an image, (volumes, voxels).

        With `as_measured`, a value that was predicted gets a measurement's noise.
        """

        def read(run: range) -> np.ndarray:
            own = positions[(positions >= run.start) & (positions < run.stop)]
            if as_measured:
                return self.voxels.pick(own).data
            return pick_by_reading(self.voxels, own).data

        runs = [run for run in runs_of(self.voxels) if run.stop > positions[0]]
        return np.hstack(list(self.mapper(read, runs)), dtype=float)

    @cached_property
    def sample(self) -> Sample:
        """An even sample of the voxels, which is quick to read."""
        return draw_sample(self.voxels)

    def tissue_in(self, sample: Sample, design: Design) -> Sample:
        """Drop the voxels of a sample that hold only noise on a shell."""
        return find_tissue(sample, self.b0_volumes, design.shell, design.order)

    def is_tissue(self, block: Block) -> np.ndarray:
        """Tell which voxels are about as bright as the sample's tissue, (voxels,)."""
        return is_as_bright(block, self.brightest_volumes, self._tissue_brightness)

    @property
    def brightest_volumes(self) -> np.ndarray:
        """The b0s, or the main shell if there are none."""
        if len(self.b0_volumes):
            return self.b0_volumes
        return self.main_design.shell.volumes

    @cached_property
    def _tissue_brightness(self) -> float:
        tissue = self.tissue_in(self.sample, self.fullest_design)
        if not len(tissue):
            return 0.0
        brightness = tissue.data[self.brightest_volumes].mean(axis=0)
        return max(float(np.median(brightness)), 0)

    @cached_property
    def brain(self) -> np.ndarray | None:
        """An image's mask (x, y, z), or else its brain, or None if it shows none."""
        if self.voxels.has_mask:
            return self.voxels.mask_image()
        if self._same_head is not None:
            return self._same_head.brain
        return self.find_brain()

    def find_brain(self) -> np.ndarray | None:
        """Look for the brain afresh, whatever mask the scan has."""
        images = mean_images(self.voxels, self.b0_volumes, self.shells, self.mapper)
        return find_brain(*images, self.spacing)

    def in_whole_brain(self) -> "Scan":
        """Return the scan with its brain in place of a mask that is much unlike it.

        A mask stays if it is about the brain, or if it shows that the brain that was
        found is wrong.
        """
        if not self.voxels.has_mask or self.voxels.is_brain or not self.is_image:
            return self
        found = self.find_brain()
        if found is None:
            return self
        mask = self.voxels.mask_image()
        n_found, n_given, n_both = map(np.count_nonzero, (found, mask, found & mask))
        is_alike = n_both > _SAME_BRAIN * n_given and n_both > n_found / 2
        if is_alike or n_both < min(n_found, n_given) / 2:
            return self
        return self.with_voxels(MaskedVoxels(self.voxels, found, is_brain=True))

    @property
    def has_brain(self) -> bool:
        """Whether a brain was found, or a mask given, that is large enough to align."""
        return self.brain is not None and bool(
            np.count_nonzero(self.brain) >= LEAST_BRAIN
        )

    @property
    def brain_or_all(self) -> np.ndarray:
        """The `brain`, or the whole image if that shows none."""
        if self.brain is None:
            return np.ones((*self.voxels.grid, 1)[:3], bool)
        return self.brain
