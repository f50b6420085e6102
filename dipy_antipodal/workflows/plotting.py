"""The ``--out_plot`` option, shared by the generator and the checker."""

from pathlib import Path
from typing import Any

from dipy_antipodal.acquisition.shells import find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.extras import require_extra
from dipy_antipodal.messages import AntipodalError
from dipy_antipodal.options import option


def plot_option() -> Any:
    """Declare ``--out_plot``."""
    help = "Also draw the directions. The name ends in .png, .svg or .pdf."
    return option(None, help, "outputs", metavar="FILE")


def draw_table(table: Table, name: Path) -> bytes:
    """Return a picture of the table, in the format that `name` ends in."""
    if name.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise AntipodalError(f"--out_plot must end in .png, .svg or .pdf; got {name}.")
    require_extra("plot", "--out_plot")
    from dipy_antipodal.report.figures import encode, scheme_figure

    try:
        shells = find_shells(table)
    except AntipodalError:
        raise AntipodalError(
            "--out_plot draws shells, and this table has none. Leave it out."
        ) from None
    return encode(scheme_figure(shells), name.suffix[1:].lower())
