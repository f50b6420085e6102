"""The interface: the console scripts and the DIPY Workflow classes."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dipy_antipodal.workflows.flows import (
        CheckAntipodalFlow,
        FitAntipodalFlow,
        GenAntipodalFlow,
    )

__all__ = ["CheckAntipodalFlow", "FitAntipodalFlow", "GenAntipodalFlow"]


def __getattr__(name: str) -> Any:
    # On first use: the console scripts start faster without DIPY's workflow layer.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dipy_antipodal.workflows import flows

    return getattr(flows, name)
