"""Keep account of what became of each scan, and tell the user as it happens."""

import logging
from pathlib import Path

from dipy_antipodal.messages import (
    AntipodalError,
    BatchError,
    Message,
    listed,
    logger,
    replay,
)
from dipy_antipodal.pipeline.plan import Plan


class Ledger:
    """Every scan ends in one of four lists. A lone scan's failure is the command's."""

    def __init__(self, is_batch: bool) -> None:
        self._is_batch = is_batch
        self.fitted: list[Plan] = []
        self.resumed: list[Plan] = []  # an earlier run fitted these
        self.unfit: dict[Path, str] = {}  # with the reason
        self.failed: dict[Path, str] = {}  # with the error

    @property
    def with_results(self) -> list[Plan]:
        """The plans whose outputs now exist, in the order of their scans."""
        return sorted(self.fitted + self.resumed, key=lambda plan: plan.scan.path)

    def say(self, scan: Path, messages: list[Message]) -> None:
        """Log what was said about a scan."""
        replay(messages, f"{scan}: " if self._is_batch else "")

    def add_fitted(self, plan: Plan, messages: list[Message]) -> None:
        """Note a finished fit."""
        self.say(plan.scan.path, messages)
        self.fitted.append(plan)

    def add_resumed(self, plan: Plan) -> None:
        """Note a scan whose results are there already."""
        note = "Already fitted with these settings; skipped."
        self.say(plan.scan.path, [(logging.INFO, note)])
        self.resumed.append(plan)

    def add_unfit(self, scan: Path, reason: str) -> None:
        """Note a series that cannot be fitted by design."""
        self.say(scan, [(logging.WARNING, f"This series is skipped: {reason}.")])
        self.unfit[scan] = reason

    def add_failed(self, scan: Path, error: str, messages: list[Message]) -> None:
        """Note a failure, or raise it if there is only one scan."""
        self.say(scan, [m for m in messages if m[0] == logging.DEBUG])
        if not self._is_batch:
            raise AntipodalError(error)
        logger.error("%s: %s", scan, error)
        self.failed[scan] = error

    def close(self) -> None:
        """Log the counts of a cohort, and raise them if any scan failed."""
        if not self._is_batch:
            return
        if self.unfit:
            logger.info("Skipped as not meant for fitting: %s", listed(self.unfit))
        n_skipped = len(self.resumed) + len(self.unfit)
        counts = (
            f"{len(self.fitted)} fitted, {n_skipped} skipped, {len(self.failed)} failed"
        )
        if self.failed:
            raise BatchError(f"{counts}: {listed(sorted(self.failed))}")
        logger.info("%s.", counts)
