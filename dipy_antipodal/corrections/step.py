"""What a step is, what it is asked, and what it hands on to the next."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.checks.axes import AnisotropyMap
from dipy_antipodal.checks.slices import SliceCheck
from dipy_antipodal.checks.values import ValueCheck
from dipy_antipodal.corrections.distortion.field import DistortionViews
from dipy_antipodal.corrections.distortion.sources import FieldSource
from dipy_antipodal.corrections.motion.poses import Motion
from dipy_antipodal.corrections.repair import SliceRepair
from dipy_antipodal.corrections.warp import Warp
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.interface import Prior
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.scan.scan import Acquisition, Scan

CORRECTED = "corrected"
CHECKED = "checked"
LEFT_OUT = "left out"


@pickled_by_public_name
@dataclass(frozen=True)
class StepRecord:
    """What one step did to a scan, or why it did not run.

    Attributes
    ----------
    status : {"corrected", "checked", "left out"}
        Whether the step changed the scan, only looked at it, or could not run.
    summary : str
        What it found and did, in sentences.
    faults : dict of str to str
        What is still wrong with the data. Each key names a fault in a few words, and
        its value explains it and says what to do.
    doubts : list of str
        Reasons to distrust what the step did.
    facts : dict
        Its figures as JSON values, under the keys that a sidecar gives them.

    Examples
    --------
    >>> from dipy_antipodal import StepRecord
    >>> StepRecord("checked", "The gain is steady.")
    <StepRecord, checked: The gain is steady.>
    """

    status: str
    summary: str
    faults: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    facts: Json = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<StepRecord, {self.status}: {' '.join(self.summary.splitlines())}>"


Records = dict[str, StepRecord]
"""By the steps' names, in the order in which they ran."""


@dataclass(frozen=True)
class Request:
    """What is wanted of the steps. The sets hold their names.

    Attributes
    ----------
    corrections : frozenset of str
        The steps that are to change the scan.
    optional : frozenset of str
        Those of them that a scan may go without, with a warning. They are a preset's.
    checks : frozenset of str
        Steps that are only to look, where the scan allows that.
    needed : frozenset of str
        Steps that are to look, because an output cannot do without what they find.
    declined : frozenset of str
        Corrections that the user has turned off, so no other step may make them.
    keeps_vectors : bool
        Whether a bvec file's vectors stay as written, whichever convention it is in.
    sees_all_shells : bool
        Whether the steps go by the whole table, or only by the shells that are fitted.
    may_drop_volumes : bool
        Whether a lost volume leaves the table. If not, it is predicted.
    prior : Prior or None
        Predicts bad measurements on its shell, in place of a learnt prior.
    field_source : FieldSource or None
        What the distortion is to be corrected from, if the scan has any such thing.
    """

    corrections: frozenset[str] = frozenset()
    optional: frozenset[str] = frozenset()
    checks: frozenset[str] = frozenset()
    needed: frozenset[str] = frozenset()
    declined: frozenset[str] = frozenset()
    keeps_vectors: bool = False
    sees_all_shells: bool = True
    may_drop_volumes: bool = False
    prior: Prior | None = None
    field_source: FieldSource | None = None

    def insists_on(self, name: str) -> bool:
        """Tell whether a scan on which a step cannot run is to be refused."""
        return name in self.needed or name in self.corrections - self.optional


@dataclass(frozen=True)
class State:
    """A scan on its way through the steps, and what they have found so far.

    Attributes
    ----------
    scan : Scan
        What would be fitted if no further step ran.
    advance : callable
        Is called as often as the steps' `Cost` says, to show progress.
    warp : Warp or None
        Where the voxels are to be moved. Steps add to it, and it is applied once.
    unmoved : Scan or None
        The `whole` scan as it was before that, once it has been applied.
    spoilt : ndarray of bool, shape (slices, volumes), or None
        Measurements that turned out to be of no use only once they were aligned.
    """

    scan: Scan
    acquisition: Acquisition
    request: Request
    spool: Spool
    advance: Callable[[], object] = lambda: None
    records: Records = field(default_factory=dict)
    warp: Warp | None = None
    unmoved: Scan | None = None
    spoilt: np.ndarray | None = None
    # What later steps use, and the report draws.
    values: ValueCheck | None = None
    slices: SliceCheck | None = None
    repair: SliceRepair | None = None
    motion: Motion | None = None
    distortion: DistortionViews | None = None
    anisotropy: AnisotropyMap | None = None
    noise: np.ndarray | None = None

    @cached_property
    def whole(self) -> Scan:
        """The scan with every shell that the steps go by, at its default order."""
        scan = self.scan
        sees_all = self.request.sees_all_shells
        return scan.with_shells(find_shells(scan.table) if sees_all else scan.shells)

    def after(self, step: "Step", record: StepRecord, **changes: Any) -> "State":
        """Return the state that a step leaves."""
        return replace(self, records=self.records | {step.name: record}, **changes)


class Cost(NamedTuple):
    """What a step takes. Memory is in bytes, rounded up from peaks on Linux."""

    memory: int = 0  # which may be held until the scan is done
    thread_memory: int = 0  # for each thread, and only while the step runs
    spool: int = 0  # which may go to a scratch file
    ticks: int = 0  # calls of `State.advance`
    working_memory: int = 0  # only while the step runs, on any number of threads


class Step(ABC):
    """One thing that is done to a scan, or found out about it.

    Attributes
    ----------
    name : str
        What a `Request` and the records call it.
    option : str or None
        The option of the fit that makes it a correction.
    can_only_look : bool
        Whether it also serves as a check. The checker and the report run all such.
    changes_values : bool
        Whether asking for it is asking for the measured values to be changed.
    """

    name: ClassVar[str]
    option: ClassVar[str | None] = None
    can_only_look: ClassVar[bool] = True
    changes_values: ClassVar[bool] = True

    def needs(self, request: Request) -> set[str]:
        """Name the steps that must run too, if only to look."""
        return {"values"}

    def cost(self, n_voxels: int, n_volumes: int) -> Cost:
        """Say what it takes on a scan of this size."""
        return Cost()

    def why_not(self, grid: tuple[int, ...], shells: list[Shell]) -> str | None:
        """Say why it cannot run, as far as the header and the table show."""
        return None

    @abstractmethod
    def run(self, state: State) -> State:
        """Take the step, and record it with `State.after`."""

    def warning(self, reason: str) -> str:
        """Return the warning for a scan that goes without this step of a preset."""
        return f"The preset leaves out --{self.option}. {reason}"

    def leave_out(self, state: State, reason: str) -> State:
        """Record why it cannot run, or refuse the scan if it has to."""
        if state.request.insists_on(self.name):
            raise AntipodalError(reason)
        doubts = []
        if self.name in state.request.optional:
            doubts = [self.warning(reason)]
        return state.after(self, StepRecord(LEFT_OUT, reason, doubts=doubts))
