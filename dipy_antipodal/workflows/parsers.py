"""The three command lines. Defaults and checks live with the code they reach."""

import argparse
from typing import NoReturn

from dipy_antipodal import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str, usage: str) -> None:
        # No abbreviations: a later flag could make one ambiguous and break scripts.
        super().__init__(
            prog,
            f"%(prog)s {usage} [options]",
            description,
            epilog="Exit codes: 0 done, 1 bad input or failed write, 2 bad options, "
            "3 some scans of a cohort failed, 128 + N stopped by signal N.",
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        flag = self.add_argument
        flag("--force", action="store_true", help="replace existing outputs")
        flag(
            "--log_level",
            type=str.upper,
            choices=("DEBUG", "INFO", "WARNING", "ERROR"),
            default="INFO",
            metavar="L",
            help="DEBUG, INFO (default), WARNING or ERROR",
        )
        flag("--log_file", metavar="F", help="also append the log to this file")
        flag("--version", action="version", version=f"dipy-antipodal {__version__}")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ERROR: {message}. See {self.prog} --help.\n")


class _Once(argparse.Action):
    """For a flag that people might repeat in the hope that it accumulates."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        if hasattr(namespace, self.dest):
            parser.error(f"{option_string} may be given only once")
        setattr(namespace, self.dest, values)


def _add_table_flags(group: argparse._ArgumentGroup) -> None:
    flag = group.add_argument
    flag("--grad", metavar="TABLE", help="MRtrix3 table: x y z b, in the world frame")
    flag("--b0_threshold", type=float, metavar="T", help="highest b of a b0 (50)")
    flag(
        "--exclude",
        type=int,
        nargs="+",
        action="extend",
        metavar="I",
        help="volumes to leave out, counting from 0",
    )


def fit_parser() -> argparse.ArgumentParser:
    """Build the parser of ``dipy_fit_antipodal``."""
    parser = _Parser(
        "dipy_fit_antipodal",
        "Fit spherical harmonics to each shell of a diffusion scan, or of a cohort.",
        "DWI [BVAL BVEC]",
    )
    inputs = parser.add_argument_group("inputs")
    flag = inputs.add_argument
    flag(
        "inputs",
        nargs="+",
        metavar="DWI [BVAL BVEC]",
        help="a 4D NIfTI image and its FSL gradient files (by default those beside "
        "it). Quote patterns: 'in/*/dwi.nii.gz'",
    )
    _add_table_flags(inputs)
    flag("--mask", metavar="M", help="fit only where this image is not zero")
    flag("--bids", action="store_true", help="DWI is a BIDS folder")

    flag = parser.add_argument_group("fit").add_argument
    flag(
        "--sh_order_max",
        type=int,
        metavar="N",
        help="even SH order (a ring scheme's own, else the best up to 8)",
    )
    flag("--shell", type=float, action=_Once, metavar="B", help="fit this shell only")
    flag("--normalize", action="store_true", help="divide by the mean b0")
    flag(
        "--smooth",
        metavar="X|auto",
        help="Laplace-Beltrami weight (0); auto learns a prior; the .json sidecar of "
        "an auto fit reuses its prior",
    )
    flag("--sigma", metavar="X|MAP|auto", help="correct Rician bias for this noise")
    flag("--odf_type", metavar="qball|csa", help="for ODF, GFA and PAM files (qball)")

    flag = parser.add_argument_group("basis and axes").add_argument
    flag(
        "--sh_basis",
        metavar="NAME",
        help="descoteaux07_legacy (default, as DIPY reads), descoteaux07, tournier07 "
        "or tournier07_legacy",
    )
    flag("--sh_frame", metavar="bvec|voxel|world", help="the output's axes (bvec)")
    flag("--mrtrix", action="store_true", help="tournier07 in the world frame")

    flag = parser.add_argument_group("outputs").add_argument
    flag("--out_dir", metavar="D", help="where outputs go (the current folder)")
    flag("--out_sh", metavar="F", help="the signal's coefficients (sh.nii.gz)")
    flag("--out_odf", metavar="F", help="the ODF's coefficients (.nii or .nii.gz)")
    flag("--out_gfa", metavar="F", help="generalised fractional anisotropy")
    flag("--out_pam", metavar="F", help="peaks and ODF for dipy_track (.pam5)")
    flag("--out_report", metavar="F", help="a quality report (.html)")
    flag(
        "--skip_existing",
        action="store_true",
        help="skip scans with complete results from the same settings",
    )

    flag = parser.add_argument_group("resources").add_argument
    flag("--num_threads", type=int, metavar="N", help="in all (the CPUs allowed)")
    flag("--max_memory", metavar="SIZE", help="for each scan; the rest spills (1G)")
    flag("--jobs", type=int, metavar="N", help="scans at a time, in processes (1)")
    flag("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    return parser


def gen_parser() -> argparse.ArgumentParser:
    """Build the parser of ``dipy_gen_antipodal``."""
    parser = _Parser(
        "dipy_gen_antipodal",
        "Write the gradient table with the fewest directions for each shell's order.",
        "--sh_order_max N [N ...] --bvals B [B ...]",
    )
    flag = parser.add_argument_group("table").add_argument
    flag(
        "--sh_order_max",
        type=int,
        nargs="+",
        required=True,
        metavar="N",
        help="the even SH order of each shell, or one for all",
    )
    flag(
        "--bvals",
        type=float,
        nargs="+",
        required=True,
        metavar="B",
        help="the b-value of each shell, in s/mm^2",
    )
    flag("--n_b0", type=int, metavar="K", help="the number of b0 volumes (1)")
    flag("--placement", metavar="P", help="optimal (default), equiangular or paper")
    flag("--ordering", metavar="scan|rings", help="the order of the volumes (scan)")

    flag = parser.add_argument_group("outputs").add_argument
    flag(
        "--format",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="fsl (default), mrtrix, siemens, ge or philips",
    )
    flag("--out_dir", metavar="D", help="where outputs go (the current folder)")
    flag("--out_prefix", metavar="NAME", help="the start of their names (antipodal)")
    flag("--out_plot", metavar="F", help="draw the table (.png, .svg or .pdf)")
    return parser


def check_parser() -> argparse.ArgumentParser:
    """Build the parser of ``dipy_check_antipodal``."""
    parser = _Parser(
        "dipy_check_antipodal",
        "Judge how well each shell of a gradient table suits spherical harmonics.",
        "BVAL BVEC | --grad TABLE",
    )
    inputs = parser.add_argument_group("inputs")
    inputs.add_argument(
        "inputs", nargs="*", default=[], metavar="BVAL BVEC", help="FSL gradient files"
    )
    _add_table_flags(inputs)
    flag = parser.add_argument_group("outputs").add_argument
    flag("--json", action="store_true", help="print JSON in place of text")
    flag("--out_plot", metavar="F", help="draw the table (.png, .svg or .pdf)")
    return parser
