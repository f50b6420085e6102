"""What the steps are asked, and what each hands on to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.declarations import Json
from dipy_antipodal.estimators.interface import Prior
from dipy_antipodal.geometry.warp import Warp
from dipy_antipodal.io.spool import Spool
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.scan.scan import Acquisition, Scan

_Kind = TypeVar("_Kind")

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
    may_drop_volumes : bool
        Whether a lost volume leaves the table. If not, it is predicted.
    prior : Prior or None
        Predicts bad measurements on its shell, in place of a learnt prior.
    inputs : dict
        What the steps have opened for themselves, by its type.
    stated : dict
        What they took from the scan's metadata. Resuming compares it.
    """

    corrections: frozenset[str] = frozenset()
    optional: frozenset[str] = frozenset()
    checks: frozenset[str] = frozenset()
    needed: frozenset[str] = frozenset()
    declined: frozenset[str] = frozenset()
    keeps_vectors: bool = False
    may_drop_volumes: bool = False
    prior: Prior | None = None
    inputs: dict[type, Any] = field(default_factory=dict)
    stated: Json = field(default_factory=dict)

    @property
    def names(self) -> frozenset[str]:
        """Every step that is asked for, in whatever way."""
        return self.corrections | self.checks | self.needed

    def given(self, kind: type[_Kind]) -> _Kind | None:
        """Return one of the `inputs`, if the scan has it."""
        return self.inputs.get(kind)

    def with_input(self, found: object) -> "Request":
        """Add to the `inputs`."""
        return replace(self, inputs=self.inputs | {type(found): found})

    def with_check(self, name: str) -> "Request":
        """Add to the `checks`."""
        return replace(self, checks=self.checks | {name})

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
    measured : Scan or None
        The `whole` scan before any step blurred it, once one has.
    results : dict
        What the steps have found, by its type.
    """

    scan: Scan
    acquisition: Acquisition
    request: Request
    spool: Spool
    advance: Callable[[], object] = lambda: None
    records: Records = field(default_factory=dict)
    warp: Warp | None = None
    measured: Scan | None = None
    results: dict[type, Any] = field(default_factory=dict)

    @cached_property
    def whole(self) -> Scan:
        """The scan with every shell of its table, each at its default order."""
        return self.scan.with_shells(find_shells(self.scan.table))

    @property
    def as_measured(self) -> Scan:
        """The `whole` scan with the noise that it was measured with."""
        return self.measured or self.whole

    def get(self, kind: type[_Kind]) -> _Kind | None:
        """Return a step's result, or None if that step has not run."""
        return self.results.get(kind)

    def need(self, kind: type[_Kind]) -> _Kind:
        """Return the result of a step that must have run."""
        found: _Kind = self.results[kind]
        return found

    def having(self, *results: object) -> "State":
        """Add some results, or replace those of their types."""
        return replace(self, results=self.results | {type(r): r for r in results})

    def after(
        self, name: str, record: StepRecord, *results: object, **changes: Any
    ) -> "State":
        """Return the state that a step leaves."""
        records = self.records | {name: record}
        return replace(self.having(*results), records=records, **changes)
