"""Take scans from planning to their outcome, and tell the user as it happens."""

import logging
import os
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from dipy_antipodal.inputs.options import FitOptions
from dipy_antipodal.inputs.scan_inputs import ScanFiles
from dipy_antipodal.io.names import with_extension
from dipy_antipodal.io.staging import refuse_overlap
from dipy_antipodal.messages import (
    AntipodalError,
    BatchError,
    Message,
    collect,
    listed,
    logger,
    replay,
)
from dipy_antipodal.outputs.plan import Plan, make_plan
from dipy_antipodal.pipeline.resuming import needs_fitting

_RESUME_ADVICE = "To keep the finished scans and fit the rest, use --skip_existing."


class Outcome(NamedTuple):
    """How a scan's fit ended, in a form that can cross processes."""

    messages: list[Message]
    error: str | None


def describe_failure(error: Exception, messages: list[Message]) -> str:
    """Put an exception in one line. A bug's traceback goes to the debug log."""
    if isinstance(error, AntipodalError | OSError):
        return str(error)
    messages.append((logging.DEBUG, "".join(traceback.format_exception(error))))
    return f"Unexpected {error!r}. --log_level DEBUG shows where."


class Ledger:
    """Every scan ends in one of four lists. A lone scan's failure is the command's."""

    def __init__(self, is_batch: bool, *, is_quiet: bool = False) -> None:
        self._is_quiet = is_quiet  # for a caller that tells of the scans itself
        self._is_batch = is_batch
        self._planned: list[Plan] = []
        self._inputs: list[Path] = []
        self.fitted: list[Plan] = []
        self.resumed: list[Plan] = []  # an earlier run fitted these
        self.skipped: dict[Path, str] = {}  # not meant for fitting, with the reason
        self.failed: dict[Path, str] = {}  # with the error
        self.refused: set[Path] = set()  # those of them whose outputs are in the way

    @contextmanager
    def planning(self, runs: list[Path]) -> Iterator[None]:
        """Keep what is said while a scan's images are planned, and note any failure."""
        scan = runs[0]
        sidecars = [with_extension(run, ".json") for run in runs]
        self._inputs += runs + [path for path in sidecars if path.exists()]
        with collect() as self._said:
            try:
                yield
            except Exception as error:
                self._fail(scan, describe_failure(error, self._said), self._said)

    def plan(self, files: ScanFiles, options: FitOptions) -> None:
        """Plan a scan, inside `planning`."""
        self._inputs += files.paths
        plan = make_plan(files, options)
        for path in plan.inputs.files.paths:
            sidecar = with_extension(path, ".json")
            self._inputs += [path, sidecar] if sidecar.exists() else [path]
        plan.messages = self._said
        self._planned.append(plan)

    def skip(self, scan: Path, reason: str) -> None:
        """Note a series that cannot be fitted by design."""
        self._say(scan, [(logging.WARNING, f"This series is skipped: {reason}.")])
        self.skipped[scan] = reason

    def refuse_overlap(self, inputs: list[Path], outputs: dict[str, Path]) -> None:
        """Refuse outputs that collide or meet an input, with these ones besides."""
        inputs = inputs + self._inputs
        claims = [
            (path, f"the {kind.replace('_', ' ')} of {plan.inputs.path}")
            for plan in self._planned
            for kind, paths in plan.outputs().items()
            for path in paths
        ]
        claims += [(path, f"the {kind}") for kind, path in outputs.items()]
        refuse_overlap(claims, inputs)

    def due(self) -> list[Plan]:
        """Return the plans that have yet to be carried out, and that may be."""
        due = []
        planned, self._planned = self._planned, []
        for plan in planned:
            path = plan.inputs.path
            options = plan.options
            try:
                with collect() as messages:
                    is_due = needs_fitting(plan)
            except Exception as error:
                cause = describe_failure(error, messages)
                may_exist = options.skip_existing or options.force
                is_plain = self._is_batch and not may_exist
                if is_plain and any(map(os.path.isfile, plan.paths())):
                    cause += f" {_RESUME_ADVICE}"
                self.refused.add(path)
                self._fail(path, cause, messages)
                continue
            if is_due:
                plan.messages += messages
                self._say(path, plan.messages)
                due.append(plan)
            else:
                note = "Already fitted with these settings; skipped."
                self._say(path, [(logging.INFO, note)])
                self.resumed.append(plan)
        return due

    def record(self, plan: Plan, outcome: Outcome) -> None:
        """Note how a fit ended."""
        if outcome.error is not None:
            self._fail(plan.inputs.path, outcome.error, outcome.messages)
            return
        self._say(plan.inputs.path, outcome.messages)
        self.fitted.append(plan)

    def record_again(self, plan: Plan, outcome: Outcome) -> None:
        """Note how it ended to renew part of a scan that has its results."""
        if outcome.error is not None:
            self._fail(plan.inputs.path, outcome.error, outcome.messages)
        else:
            self._say(plan.inputs.path, outcome.messages)

    @property
    def with_results(self) -> list[Plan]:
        """The plans whose outputs now exist, in the order of their scans."""
        return sorted(self.fitted + self.resumed, key=lambda plan: plan.inputs.path)

    def outputs(self) -> dict[str, list[str]]:
        """List the outputs that now exist, by their kind."""
        outputs: dict[str, list[str]] = {}
        for plan in self.with_results:
            for kind, paths in plan.outputs().items():
                # A step that was left out in another process has written nothing.
                if written := [str(path) for path in paths if path.exists()]:
                    outputs.setdefault(kind, []).extend(written)
        return outputs

    def close(self) -> None:
        """Log the counts of a cohort, and raise them if any scan failed."""
        if not self._is_batch:
            return
        if self.skipped:
            logger.info("Skipped as not meant for fitting: %s", listed(self.skipped))
        n_skipped = len(self.resumed) + len(self.skipped)
        counts = (
            f"{len(self.fitted)} fitted, {n_skipped} skipped, {len(self.failed)} failed"
        )
        if self.failed:
            raise BatchError(f"{counts}: {listed(sorted(self.failed))}")
        logger.info("%s.", counts)

    def raise_failures(self) -> None:
        """End a dry run as the real one would, if it has refused any scan."""
        if self.failed:
            raise BatchError(f"These would be refused: {listed(sorted(self.failed))}")

    def _say(self, scan: Path, messages: list[Message]) -> None:
        if not self._is_quiet:
            replay(messages, f"{scan}: " if self._is_batch else "")

    def _fail(self, scan: Path, error: str, said: Sequence[Message] = ()) -> None:
        self._say(
            scan, [(level, text) for level, text in said if level == logging.DEBUG]
        )
        if not self._is_batch:
            raise AntipodalError(error) from None
        self._say(scan, [(logging.ERROR, error)])
        self.failed[scan] = error
