"""What a step is. docs/development.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from nibabel import Nifti1Image

from dipy_antipodal.acquisition.shells import Shell
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.corrections.state import LEFT_OUT, Request, State, StepRecord
from dipy_antipodal.declarations import Json, option_group
from dipy_antipodal.estimators.interface import Estimator
from dipy_antipodal.io.image import Image
from dipy_antipodal.io.runs import Sources
from dipy_antipodal.io.sidecar import ScanRecord
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.report.planes import Geometry
from dipy_antipodal.scan.scan import Acquisition

CORRECTIONS = "corrections and checks"
"""The heading of most steps' options in ``--help``."""
ANATOMY = "the T1 and regions"


class Cost(NamedTuple):
    """What a step takes. Memory is in bytes, rounded up from peaks on Linux."""

    memory: int = 0  # which may be held until the scan is done
    thread_memory: int = 0  # for each thread, and only while the step runs
    spool: int = 0  # which may go to a scratch file
    ticks: int = 0  # calls of `State.advance`
    working_memory: int = 0  # only while the step runs, on any number of threads


class Headers(NamedTuple):
    """What is known of a scan before any of its voxels is read."""

    sources: Sources
    image: Image
    table: Table
    own_frame: str  # that of the table's file


class StepFile(NamedTuple):
    """A file that a step can write. An image holds one volume, and gets a sidecar."""

    option: str  # which names it, as --out_KIND
    # A map (x, y, z) of the scan, a whole image, or text. None if the step has none.
    content: Callable[[State], "np.ndarray | Nifti1Image | str | None"]
    bids_name: str  # as in `Output`
    quantity: str = ""  # these three are as in `ImageOutput`, and empty for text
    title: str = ""
    meaning: str = ""
    keys: Json = {}  # noqa: RUF012, for its sidecar
    is_only_for_bids: bool = False
    tag: str = ""  # tells a further file from the one that the option names


class Step(ABC):
    """One thing that is done to a scan, or found out about it.

    Only `name` and `run` are required. The rest of the package learns all else from
    the attributes and methods here, by looping over the list of steps.

    Attributes
    ----------
    name : str
        What a `Request` and the records call it.
    Options : dataclass
        Its options, each declared by `option`. The command and `preprocess` take them.
    switch : str or None
        The one among them that makes it a correction.
    word : str or None
        What ``--without`` calls it, if the presets include it.
    looks_for, needed_for : tuple of str
        Options that have it run as a check, and those that cannot do without that.
    can_only_look : bool
        Whether it also serves as a check. The checker and the report run all such.
    looks_if_declined : bool
        Whether it still does so under ``--without``.
    changes_values : bool
        Whether asking for it is asking for the measured values to be changed.
    needs_axes : bool
        Whether it must know where the voxels lie, and so may look for the brain.
    works_in_slabs : bool
        Whether it goes on correcting, slab by slab, while the scan is fitted.
    caveat : str or None
        What the report's verdict adds unless it corrected the scan.
    sentence : str or None
        What the methods say if it corrected a scan.
    references : dict of str to str
        The papers that its sentences cite, by how they cite them.
    outdates : tuple of str
        The keys of a scan's metadata that no longer hold once it has corrected it.
    """

    name: ClassVar[str]
    switch: ClassVar[str | None] = None
    word: ClassVar[str | None] = None
    looks_for: ClassVar[tuple[str, ...]] = ()
    needed_for: ClassVar[tuple[str, ...]] = ()
    can_only_look: ClassVar[bool] = False
    looks_if_declined: ClassVar[bool] = False
    changes_values: ClassVar[bool] = True
    needs_axes: ClassVar[bool] = True
    works_in_slabs: ClassVar[bool] = False
    caveat: ClassVar[str | None] = None
    sentence: ClassVar[str | None] = None
    references: ClassVar[dict[str, str]] = {}
    outdates: ClassVar[tuple[str, ...]] = ()

    @option_group
    class Options:
        """By default a step has none."""

    # Before any voxel is read.

    def asked_by(self, options: Any) -> set[str]:
        """Name the options that ask for it as a correction."""
        return {self.switch} if self.switch and getattr(options, self.switch) else set()

    def gather(self, sources: Sources, options: Any) -> Sources:
        """Add the files that go with those of its options."""
        return sources

    def open(self, headers: Headers, options: Any, request: Request) -> Request:
        """Read the headers of its inputs. It is called even if it is not to run."""
        return request

    def describe(self, found: Acquisition, image: Image, options: Any) -> Acquisition:
        """Add what it must know of the scan. This is called only if it is to run."""
        return found

    def needs(self, request: Request) -> set[str]:
        """Name the steps that must run too, if only to look."""
        return {"values"}

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Say what it takes on a scan of this size."""
        return Cost()

    def why_not(self, grid: tuple[int, ...], shells: list[Shell]) -> str | None:
        """Say why it cannot run, as far as the header and the table show."""
        return None

    def why_idle(self, request: Request) -> str | None:
        """Say why it will do nothing, as far as its inputs show."""
        return None

    def files(self, request: Request) -> list[StepFile]:
        """List what it can write for this scan."""
        return []

    def what_changed(
        self, sidecar: Json, acquisition: Acquisition, request: Request
    ) -> str | None:
        """Name what it would now take otherwise than for a stored result."""
        return None

    # With the voxels.

    @abstractmethod
    def run(self, state: State) -> State:
        """Take the step, and record it with `State.after`."""

    def leave_out(self, state: State, reason: str) -> State:
        """Record why it cannot run, or refuse the scan if the user asked for it."""
        if state.request.insists_on(self.name):
            raise AntipodalError(reason)
        doubts = [self.warning(reason)] if self.name in state.request.optional else []
        return state.after(self.name, StepRecord(LEFT_OUT, reason, doubts=doubts))

    def warning(self, reason: str) -> str:
        """Return the warning for a scan that goes without this step of a preset."""
        return f"The preset leaves out --{self.switch}. {reason}"

    def learn_from(self, estimator: Estimator, state: State) -> None:  # noqa: B027
        """Improve on what it did, now that the fit's estimator has learnt."""

    # Afterwards.

    def methods(self, scan: ScanRecord) -> list[str]:
        """Tell a paper's reader what it did, in sentences without their full stops."""
        return (
            [self.sentence] if self.sentence and scan.has_corrected(self.name) else []
        )

    def in_some_scans(self, sentence: str) -> str | None:
        """Word a lower-case sentence of its `methods` that holds for only some scans.

        None leaves it out.
        """
        return f"Where needed, {sentence}"

    def section(self, state: State, geometry: Geometry) -> list[str]:
        """Return its part of the report as HTML, given the state after all steps."""
        return []
