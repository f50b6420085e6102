"""What one gradient table loses against another, in a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.data import default_sphere

from dipy_antipodal.acquisition import simulation
from dipy_antipodal.acquisition.counts import duration_text
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.simulation import Tissue, relative_error
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError, collect, is_level
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.reconst.fod_model import AntipodalFODModel
from dipy_antipodal.reconst.model import OptimalAntipodalSHFit, OptimalAntipodalSHModel
from dipy_antipodal.scan.rician import rician_excess, rician_variance
from dipy_antipodal.sphere.peaks import FibrePeaks

_N_VOXELS = 4000
_N_DECONVOLVED = 1000
_N_ORIENTATIONS = 300
_DIPY_WEIGHT = 0.006
_DIPY_ORDER = 8
_LEAST_FIBRE = 0.25  # of a voxel. A smaller one is not looked for.
_LEAST_PEAK = 0.1

_HEADINGS = (
    "table",
    "b",
    "volumes",
    "time",
    "plain",
    "DIPY",
    "joint",
    "fibres",
    "spread",
)
_LEGEND = """\
This is a simulation of crossing fibres at a b0 SNR of {snr:g}. Its voxels are more
alike than a brain's, which favours the joint fit.
  plain, DIPY, joint  the signal's error without smoothing, with DIPY's default weight,
                      and with --smooth joint
  fibres              the error of the fibres' directions, from all shells together
  spread              how much the plain error varies as a crossing is turned"""


class ShellScore(NamedTuple):
    """One shell of one table. `TableComparison` describes the fields."""

    table: str
    b: int
    volumes: int
    total_volumes: int
    seconds: float | None
    plain_error: float
    dipy_error: float
    joint_error: float
    fibre_degrees: float | None
    orientation_spread: float


@pickled_by_public_name
@dataclass(frozen=True, repr=False)
class TableComparison:
    """What `compare_tables` returns. It prints as a table.

    Attributes
    ----------
    snr : float
        The simulated signal-to-noise ratio of a b0.
    rows : list of dict
        One for each shell of each table, with these keys:

        - ``table`` and ``b`` name it, and ``volumes`` counts its volumes.
        - ``total_volumes`` and ``seconds`` are the whole table's. The time is None
          without a TR.
        - ``plain_error``, ``dipy_error`` and ``joint_error`` are the signal's RMS error
          over the sphere, as a share of its RMS: without smoothing, with DIPY's default
          weight at order 8, and with ``smooth="joint"``.
        - ``fibre_degrees`` is the mean angle from a fibre to the nearest peak of the
          fibre ODF, from the joint fit of all the table's shells.
        - ``orientation_spread`` is the standard deviation of the plain fit's error as a
          crossing is turned, over its mean.

    Examples
    --------
    >>> from dipy_antipodal import TableComparison
    >>> print(str(TableComparison(30, [])).splitlines()[0])
    table  b  volumes  time  plain  DIPY  joint  fibres  spread
    """

    snr: float
    rows: list[dict[str, Any]]

    def __repr__(self) -> str:
        cells = [_HEADINGS, *(_as_text(ShellScore(**row)) for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, "", _LEGEND.format(snr=self.snr)])


def _as_text(score: ShellScore) -> tuple[str, ...]:
    errors = (score.plain_error, score.dipy_error, score.joint_error)
    return (
        score.table,
        str(score.b),
        f"{score.volumes} of {score.total_volumes}",
        "-" if score.seconds is None else duration_text(1, score.seconds),
        *(f"{error:.1%}" for error in errors),
        "-" if score.fibre_degrees is None else f"{score.fibre_degrees:.1f} deg",
        f"{score.orientation_spread:.1%}",
    )


def compare_tables(
    tables: Sequence[GradientTable],
    snr: float = 30,
    *,
    tr: float | Sequence[float | None] | None = None,
    names: Sequence[str] | None = None,
) -> TableComparison:
    """Say how accurate a scan would be on each of some gradient tables.

    Every table measures the same simulated voxels, each with two crossing fibres, under
    Rician noise. The simulation is seeded, and takes a few seconds for each table. Its
    voxels are more alike than a brain's, which favours the joint fit.

    Parameters
    ----------
    tables : sequence of GradientTable
        They may have any shells, and need not lie on the rings.
    snr : float, optional
        The signal-to-noise ratio of one b0 volume, which is the same for all tables.
    tr : float or sequence of float, optional
        The seconds that one volume takes, for all tables or for each.
    names : sequence of str, optional
        What to call the tables. By default they are numbered from 1.

    Returns
    -------
    TableComparison

    Examples
    --------
    >>> from dipy_antipodal import antipodal_gradient_table, compare_tables
    >>> (row,) = compare_tables([antipodal_gradient_table(4, 1000)], tr=4).rows
    >>> row["seconds"], row["joint_error"] < row["plain_error"]
    (64.0, True)
    """
    if not isinstance(tables, Sequence) or not tables:
        raise AntipodalError("tables must be a list of gradient tables.")
    if not (is_level(snr) and snr >= 1):
        raise AntipodalError(f"snr must be a number of at least 1; got {snr!r}.")
    times = list(tr) if isinstance(tr, Sequence) else [tr] * len(tables)
    names = [str(n + 1) for n in range(len(tables))] if names is None else names
    if not len(times) == len(names) == len(tables):
        raise AntipodalError(f"Give a tr and a name for each of {len(tables)} tables.")
    if not all(time is None or (is_level(time) and time > 0) for time in times):
        raise AntipodalError(f"tr must be a time in seconds; got {tr!r}.")

    tissue = simulation.crossings(np.random.default_rng(0), _N_VOXELS)
    rows = []
    for gtab, name, time in zip(tables, names, times, strict=True):
        with collect():  # the advice of a fit is no part of the comparison
            scores = _score_table(gtab, name, time, tissue, snr)
        rows += [score._asdict() for score in scores]
    return TableComparison(float(snr), rows)


def _score_table(
    gtab: GradientTable, name: str, tr: float | None, tissue: Tissue, snr: float
) -> list[ShellScore]:
    table = Table.from_gtab(gtab)
    shells = find_shells(table)
    signal = tissue.signal(table.bvals, table.bvecs)
    data = simulation.add_noise(np.random.default_rng(1), signal, 1 / snr)
    data = data.astype(np.float32)
    joint = OptimalAntipodalSHModel(gtab, shell=shells[-1].b, smooth="joint").fit(data)
    degrees = _fibre_error(gtab, data, tissue, joint)

    def error(fit: OptimalAntipodalSHFit, shell: Shell) -> float:
        truth = tissue.signal(shell.bvals.mean(), default_sphere.vertices)
        return relative_error(fit.predict(default_sphere), truth)

    scores = []
    for shell in shells:
        plain = OptimalAntipodalSHModel(gtab, shell=shell.b)
        dipy = OptimalAntipodalSHModel(
            gtab, _DIPY_ORDER, shell=shell.b, smooth=_DIPY_WEIGHT
        )
        scores.append(
            ShellScore(
                name,
                shell.b,
                len(shell.volumes),
                table.n_volumes,
                None if tr is None else float(tr * table.n_volumes),
                error(plain.fit(data), shell),
                error(dipy.fit(data), shell),
                error(joint.for_shell(shell.b), shell),
                degrees,
                _orientation_spread(plain, table, shell, 1 / snr),
            )
        )
    return scores


def _fibre_error(
    gtab: GradientTable, data: np.ndarray, tissue: Tissue, joint: OptimalAntipodalSHFit
) -> float | None:
    """Return the mean angle from each large fibre to its nearest peak, in degrees."""
    axial, radial = simulation.WHITE_MATTER
    assert joint.prior is not None
    some = slice(_N_DECONVOLVED)
    try:
        model = AntipodalFODModel(
            gtab, ([axial, radial, radial], 1), smooth=joint.prior
        )
        odfs = model.fit(data[some]).shm_coeff
    except AntipodalError:  # the table has too few directions for fibres
        return None
    peaks = np.nan_to_num(FibrePeaks(model.sh_order_max, model.sh_basis)(odfs.T))
    heights = np.linalg.norm(peaks, axis=2, keepdims=True)
    is_peak = heights > _LEAST_PEAK * heights[:, :1]
    directions = peaks / np.where(is_peak, heights, np.inf)
    cosines = np.abs(tissue.axes[some] @ directions.swapaxes(1, 2)).max(axis=2)
    angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
    return float(angles[tissue.weights[some] > _LEAST_FIBRE].mean())


def _orientation_spread(
    plain: OptimalAntipodalSHModel, table: Table, shell: Shell, sigma: float
) -> float:
    """Turn one crossing. The fit is linear, so its error needs no random noise."""
    rng = np.random.default_rng(2)
    turned = simulation.crossings(rng, _N_ORIENTATIONS, (60, 60), (0.5, 0.5))
    signal = turned.signal(table.bvals, table.bvecs)
    operator = plain.fit(np.eye(table.n_volumes)).predict(default_sphere)
    truth = turned.signal(shell.bvals.mean(), default_sphere.vertices)
    bias = (signal + rician_excess(signal, sigma)) @ operator - truth
    noise = rician_variance(signal, sigma) @ np.mean(operator**2, axis=1)
    errors = np.sqrt(np.mean(bias**2, axis=1) + noise)
    return float(errors.std() / errors.mean())
