"""Decide how each shell of a table is fitted, and which volumes that needs."""

from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.pipeline.fitted_scan import check_fitted_scan
from dipy_antipodal.pipeline.options import ScanOptions
from dipy_antipodal.pipeline.shell_choice import (
    capped_order,
    choose_shells,
    fits_several_shells,
)
from dipy_antipodal.reconst.design import Design
from dipy_antipodal.reconst.prior import SignalPrior


def make_designs(table: Table, options: ScanOptions) -> list[Design]:
    """Return the design of each shell that gets outputs, and log what was chosen."""
    shells, settings = choose_shells(table, options), options.settings
    several, order = fits_several_shells(table, options), options.sh_order_max
    if several and isinstance(settings.smooth, SignalPrior):
        raise AntipodalError("A stored prior suits one shell: choose it with --shell.")
    # Smoothing settles what too few directions leave open, so it needs no cap.
    capped = several and not settings.smooth
    designs = [
        settings.design(table, shell, capped_order(shell, order) if capped else order)
        for shell in shells
    ]
    for design in designs:
        design.announce()
    if options.out_dwi is not None:
        check_fitted_scan(designs, options)
    return designs


def volumes_to_read(designs: list[Design], options: ScanOptions) -> list[int]:
    """List the volumes of the scan that fitting `designs` reads."""
    if options.settings.is_joint:
        return designs[0].table.volumes.tolist()
    shells = [design.shell.volumes.tolist() for design in designs]
    return sorted(set(designs[0].b0_volumes.tolist()).union(*shells))
