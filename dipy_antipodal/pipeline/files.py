"""The files of one scan: those that are read, and the names of those written."""

from dataclasses import dataclass
from pathlib import Path

from dipy_antipodal.io import bids
from dipy_antipodal.io.names import split_name, with_tag
from dipy_antipodal.pipeline.outputs import Output


@dataclass(frozen=True)
class ScanFiles:
    """One scan's inputs, and where its outputs go."""

    # By role: dwi, bval, bvec, grad, mask, sigma. Joined runs add dwi_2, bval_2, ...
    inputs: dict[str, Path]
    out_dir: Path
    bids_name: str | None  # what the outputs' names start with in a BIDS derivative

    def output_path(self, output: Output, b: int | None) -> Path:
        """Name an output. `b` tells it from the other shells' outputs."""
        if self.bids_name is None:
            return self.out_dir / with_tag(output.name, "" if b is None else f"_b{b}")
        suffix = output.product.bids_suffix(output.kind)
        extension = split_name(output.name)[1]
        return self.out_dir / bids.derivative_name(self.bids_name, b, suffix, extension)
