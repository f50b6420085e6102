"""The options of the steps, together. The command and `preprocess` both take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dipy_antipodal.corrections.phase_options import PhaseOptions
from dipy_antipodal.corrections.sequence import STEPS
from dipy_antipodal.declarations import Option, PathLike, option, option_group
from dipy_antipodal.inputs.presets import (
    AUTO,
    PRESET_OPTIONS,
    TRACKING,
    WITHOUT_WORDS,
    as_flags,
)
from dipy_antipodal.inputs.table_options import INPUTS, TableOptions
from dipy_antipodal.io.runs import Sources
from dipy_antipodal.messages import AntipodalError

PRESETS = "a raw head in one step"


@option_group
class _PresetOptions(TableOptions):
    """`from_preset` names the options that the preset added."""

    from_preset: frozenset[str] = frozenset()
    preset: str | None = option(
        None,
        "Take a whole head, as it comes from the scanner, to fibre ODFs. 'tracking' is "
        f"short for {as_flags(TRACKING)}. An option that you give yourself wins, and a "
        "step that a scan cannot support is left out with a message. 'study' makes the "
        "same corrections, and also writes the corrected scan, the field, the motion, "
        "tensor and noise maps, any T1, the report, the summary and the methods. Its "
        "scans share their responses.",
        PRESETS,
        metavar="NAME",
        choices=tuple(PRESET_OPTIONS),
    )
    without: Sequence[str] | None = option(
        None,
        "Leave these steps out of --preset, such as motion for a scan that has been "
        "corrected already.",
        PRESETS,
        metavar="STEP",
        choices=WITHOUT_WORDS,
        check=lambda steps: [steps] if isinstance(steps, str) else steps,
        only_for=("preset",),
        repeated="extend",
    )
    mask: PathLike | None = option(
        None,
        "Fit only the voxels where this image is not zero. The word 'auto' finds the "
        "brain, and fits only that. Without a mask, the whole image is fitted.",
        INPUTS,
        metavar="IMAGE",
        recorded=lambda options: AUTO if options.finds_mask else None,
    )

    def _refuse(self, declared: Option, reason: str) -> None:
        """Drop a preset's option that the user's own do not allow."""
        if declared.name not in self.from_preset:
            raise AntipodalError(reason)
        setattr(self, declared.name, declared.default)
        self.from_preset -= {declared.name}

    @property
    def finds_mask(self) -> bool:
        """Whether the mask is to be the brain, and not a file."""
        return isinstance(self.mask, str) and self.mask == AUTO


if TYPE_CHECKING:

    @option_group
    class _StepOptions(PhaseOptions):
        """Only a step itself may name its options, but the outputs need the atlas."""

        atlas: Any = None

else:
    # A dataclass lists the fields of its last base first.
    _OWN = dict.fromkeys(step.Options for step in reversed(STEPS))
    _StepOptions = option_group(type("_StepOptions", (PhaseOptions, *_OWN), {}))


@dataclass(kw_only=True)
class CorrectionOptions(_StepOptions, _PresetOptions):
    """How a scan is to be read and corrected."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.encoding  # which refuses a direction along another axis

    @property
    def sources(self) -> Sources:
        """The files or patterns that its options name, by their role."""
        names = [one.name for one in self.declared() if one.details.is_source]
        named = {name: getattr(self, name) for name in names}
        if not self.finds_mask:
            named["mask"] = self.mask
        return {role: one for role, one in named.items() if one is not None}
