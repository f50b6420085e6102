"""Match responses that were given, in whichever form, to the shells of a scan."""

from typing import NamedTuple

import numpy as np

from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.table import LOW_B, Table
from dipy_antipodal.messages import AntipodalError, counted, listed, warn
from dipy_antipodal.scan.response import FOD_ORDER, TissueResponse
from dipy_antipodal.sphere.harmonics import BASIS_SCALE, legendre

# Degree 2 over degree 0. It is 0.03 at b = 100, and 0.2 at b = 600.
_MOST_ANISOTROPY_OF_B0 = 0.1

TISSUE_COUNTS = (1, 2, 3)
ONLY_WHITE_MATTER = (
    "--correct_bias makes the tissues sum to a full voxel, which white matter alone "
    "does not. Use two or three tissues."
)


class TensorResponse(NamedTuple):
    """Each tissue as a diffusion tensor, as DIPY and scilpy describe it.

    An array is (rows, 4): three eigenvalues in mm^2/s, and the signal at b = 0. It has
    a row for each shell, or one row that serves them all.
    """

    wm: np.ndarray
    csf: np.ndarray | None = None
    gm: np.ndarray | None = None


GivenResponse = TissueResponse | TensorResponse


def count_tissues(response: GivenResponse) -> int:
    """Count the tissues that have a response."""
    return sum(one is not None for one in (response.wm, response.gm, response.csf))


def response_for(
    given: GivenResponse, table: Table, fitted: list[Shell], n_tissues: int | None
) -> TissueResponse:
    """Return the tissues and the rows that a deconvolution needs, or refuse.

    White matter alone gets one row, for the highest of the `fitted` shells. More
    tissues get a row for the b0s and one for each of those shells.
    """
    n_tissues = _tissues_to_use(count_tissues(given), n_tissues, len(fitted))
    if isinstance(given, TensorResponse):
        return _from_tensors(given, table, fitted).with_tissues(n_tissues)
    if n_tissues == 1:
        row = _row_of_highest_shell(given, table, fitted)
        return TissueResponse(given.wm[[row]], shells=(fitted[-1].b,))
    rows = [0, *_rows_of_shells(given, table, fitted)]
    if not _starts_with_b0(given):
        raise AntipodalError(
            "The first row of white matter's response depends on direction, so it is "
            "not that of b = 0. With several tissues, every file starts with that row."
        )
    isotropic = {name: values[rows] for name, values in given.isotropic.items()}
    shells = (0, *(shell.b for shell in fitted))
    matched = TissueResponse(given.wm[rows], shells=shells, **isotropic)
    return matched.with_tissues(n_tissues)


def _tissues_to_use(n_given: int, n_tissues: int | None, n_shells: int) -> int:
    if n_tissues is None and n_given == 3 and n_shells == 1:
        warn(
            "One shell tells grey matter apart only with --n_tissues 3, so its "
            "response is not used."
        )
        return 2
    if n_tissues is not None and (reason := why_too_few(n_given, n_tissues)):
        raise AntipodalError(reason)
    return n_tissues or n_given


def why_too_few(n_given: int, n_tissues: int) -> str | None:
    """Say so if there are fewer responses than tissues."""
    if n_tissues <= n_given:
        return None
    return (
        f"--n_tissues {n_tissues} needs {n_tissues} responses, in the order WM [GM] "
        f"CSF, but got {n_given}. Give them all, or give none to learn them from the "
        "scan."
    )


def _rows_of_shells(
    given: TissueResponse, table: Table, fitted: list[Shell]
) -> list[int]:
    """Find each fitted shell's row, in a response whose first row is for b = 0."""
    wanted = ", ".join(str(shell.b) for shell in fitted)
    if given.shells is not None:
        rows = _stated_rows(given.shells, fitted)
        if rows is None or given.shells[0] > LOW_B:
            raise _other_shells(given.shells, f"0, {wanted}")
        return rows
    rows = _counted_rows(len(given.wm) - 1, table, fitted)
    if rows is None:
        raise AntipodalError(
            f"The responses have {counted(len(given.wm), 'row')}, but the scan needs "
            f"{len(fitted) + 1}: one for each of b = 0, {wanted}."
        )
    return [1 + row for row in rows]


def _row_of_highest_shell(
    given: TissueResponse, table: Table, fitted: list[Shell]
) -> int:
    """Find that shell's row, in a response with or without a row for b = 0."""
    if given.shells is not None:
        rows = _stated_rows(given.shells, fitted[-1:])
        if rows is None:
            raise _other_shells(given.shells, str(fitted[-1].b))
        return rows[0]
    if len(given.wm) == 1:
        return 0
    rows = None
    if not _starts_with_b0(given):
        rows = _counted_rows(len(given.wm), table, fitted)
    return (rows or _rows_of_shells(given, table, fitted))[-1]


def _starts_with_b0(given: TissueResponse) -> bool:
    mean, degree_2 = given.wm[0, :2]
    return bool(abs(degree_2) <= _MOST_ANISOTROPY_OF_B0 * mean)


def _stated_rows(stated: tuple[float, ...], fitted: list[Shell]) -> list[int] | None:
    """Find each shell among the b-values that a response states, if all are there."""
    known = np.array(stated)
    rows = [int(np.argmin(np.abs(known - shell.b))) for shell in fitted]
    return rows if all(map(Shell.covers, fitted, known[rows])) else None


def _counted_rows(n_rows: int, table: Table, fitted: list[Shell]) -> list[int] | None:
    """Take rows to be for the fitted shells or for all shells, if their count fits."""
    if n_rows == len(fitted):
        return list(range(n_rows))
    firsts = [shell.volumes[0] for shell in find_shells(table)]
    if n_rows == len(firsts):
        return [firsts.index(shell.volumes[0]) for shell in fitted]
    return None


def _other_shells(stated: tuple[float, ...], wanted: str) -> AntipodalError:
    return AntipodalError(
        f"The responses are for b = {listed(f'{b:g}' for b in stated)}, but the scan "
        f"needs {wanted}. Leave them out, to learn them from the scan."
    )


def _from_tensors(
    given: TensorResponse, table: Table, fitted: list[Shell]
) -> TissueResponse:
    """Work out what each tensor measures, on the b0s and on each fitted shell."""
    bvals = np.array([0, *(shell.bvals.mean() for shell in fitted)])

    def for_each_b(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues (b-values, 3), and S0 (b-values,)."""
        rows = _counted_rows(len(tensors), table, fitted)
        if len(tensors) == 1:
            rows = [0] * len(fitted)
        if rows is None:
            raise AntipodalError(
                f"A tensor response has {len(tensors)} rows, but the scan needs one "
                f"for each of b = {listed(shell.b for shell in fitted)}, or one for "
                "them all."
            )
        chosen = tensors[[rows[0], *rows]]
        return chosen[:, :3], chosen[:, 3]

    isotropic = {}
    for name, tensors in (("gm", given.gm), ("csf", given.csf)):
        if tensors is not None:
            eigenvalues, s0 = for_each_b(tensors)
            # As in scilpy and DIPY, the first is the tissue's diffusivity.
            signal = s0 * np.exp(-bvals * eigenvalues[:, 0])
            isotropic[name] = BASIS_SCALE * signal

    eigenvalues, s0 = for_each_b(given.wm)
    eigenvalues = np.sort(eigenvalues)
    across = eigenvalues[:, :2].mean(axis=1, keepdims=True)
    along = eigenvalues[:, 2:]
    cosines, weights = np.polynomial.legendre.leggauss(64)
    diffusivity = across + (along - across) * cosines**2
    signal = s0[:, None] * np.exp(-bvals[:, None] * diffusivity)
    zonal = legendre(FOD_ORDER, 0, cosines, cosines)[:, ::2]
    wm = 2 * np.pi * (signal * weights) @ zonal
    wm[0, 1:] = 0  # in place of rounding errors
    return TissueResponse(wm, shells=(0, *(s.b for s in fitted)), **isotropic)
