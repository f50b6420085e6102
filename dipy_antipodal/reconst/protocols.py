"""What one gradient table loses against another, in a simulation."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_antipodal.acquisition.counts import duration_text, plan_length
from dipy_antipodal.acquisition.generate import design_table
from dipy_antipodal.acquisition.shells import Shell, find_shells
from dipy_antipodal.acquisition.table import Table
from dipy_antipodal.messages import AntipodalError, collect, is_level, share_messages
from dipy_antipodal.pickling import pickled_by_public_name
from dipy_antipodal.reconst.trials import TISSUES, TensorErrors, Trial

Row = dict[str, Any]

MOST_VOLUMES = 400
MOST_SHELLS = 6

_N_LENGTHS = 6  # on a curve
_BEYOND = 1.4  # by this factor, a curve reaches past the shortest and the longest table

_SIGNAL_HEADINGS = "table b volumes time plain DIPY joint fibres spread"
_TENSOR_HEADINGS = (
    "table",
    "SNR",
    "tissue",
    "FA bias",
    "scatter",
    "MD bias",
    "scatter",
)
_SIGNAL_LEGEND = """\
This is a simulation of crossing fibres. Its voxels are more alike than a brain's, which
favours the joint fit.
  plain, DIPY, joint  the signal's error without smoothing, with DIPY's default weight,
                      and with --smooth joint
  fibres              the error of the fibres' directions, from all shells together
  spread              how much the plain error varies as a crossing is turned"""
_TENSOR_LEGEND = """\
These are one voxel's errors under the fit of --out_tensor, at that SNR of a b0. White
matter has an FA of 0.80, and grey matter of 0.14. A region's mean keeps the bias, but
its scatter falls with the square root of its voxels."""


@pickled_by_public_name
@dataclass(frozen=True, repr=False)
class TableComparison:
    """What `compare_tables` returns. It prints as two tables.

    Attributes
    ----------
    snr : float or list of float
        The simulated signal-to-noise ratio of a b0: one for all tables, or each one's.
    rows : list of dict
        One for each shell of each table, with these keys:

        - ``table`` and ``b`` name it, and ``volumes`` counts its volumes.
        - ``plain_error``, ``dipy_error`` and ``joint_error`` are the signal's RMS error
          over the sphere, as a share of its RMS: without smoothing, with DIPY's default
          weight at order 8, and with ``smooth="joint"``.
        - ``orientation_spread`` is the standard deviation of the plain fit's error as a
          crossing is turned, over its mean.

        The other keys are the whole table's, and None where they do not apply:

        - ``snr``, ``total_volumes``, and the ``seconds`` that those take.
        - ``fibre_degrees`` is the mean angle from a fibre to the nearest peak of the
          fibre ODF, from the joint fit of all the table's shells.
        - ``wm_fa_bias`` and ``wm_fa_scatter`` are the mean and the standard deviation
          of the error of FA in one voxel of white matter. ``wm_md_bias`` and
          ``wm_md_scatter`` are those of MD, as shares of it. The same four keys with
          ``gm`` are for grey matter.
    curves : list of list of dict
        If they were asked for, the generator's designs of several lengths, for each
        table's b-values, SNR and TR. Each has the whole table's keys, and the
        ``joint_error`` of its highest shell.

    Examples
    --------
    >>> from dipy_antipodal import TableComparison
    >>> print(str(TableComparison(30, [])).splitlines()[0])
    table  b  volumes  time  plain  DIPY  joint  fibres  spread
    """

    snr: float | list[float]
    rows: list[Row]
    curves: list[list[Row]] = field(default_factory=list)

    def __repr__(self) -> str:
        signal = _aligned([_SIGNAL_HEADINGS.split(), *map(_signal_cells, self.rows)])
        tensors = [
            _tensor_cells(row, tissue)
            for row in highest_shells(self.rows)
            for tissue in TISSUES
            if row.get("wm_fa_bias") is not None
        ]
        parts = [signal, _SIGNAL_LEGEND]
        if tensors:
            parts += [_aligned([_TENSOR_HEADINGS, *tensors]), _TENSOR_LEGEND]
        return "\n\n".join(parts)


def highest_shells(rows: list[Row]) -> list[Row]:
    """Return the last row of each table."""
    return [
        row
        for row, following in zip(rows, [*rows[1:], None], strict=False)
        if not following
        or following["table"] != row["table"]
        or following["b"] <= row["b"]
    ]


def _aligned(cells: list[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _signal_cells(row: Row) -> list[str]:
    seconds, degrees = row["seconds"], row["fibre_degrees"]
    return [
        row["table"],
        str(row["b"]),
        f"{row['volumes']} of {row['total_volumes']}",
        "-" if seconds is None else duration_text(1, seconds),
        *(f"{row[f'{fit}_error']:.1%}" for fit in ("plain", "dipy", "joint")),
        "-" if degrees is None else f"{degrees:.1f} deg",
        f"{row['orientation_spread']:.1%}",
    ]


def _tensor_cells(row: Row, tissue: str) -> list[str]:
    errors = TensorErrors(*(row[f"{tissue}_{name}"] for name in TensorErrors._fields))
    return [
        row["table"],
        f"{row['snr']:g}",
        {"wm": "white", "gm": "grey"}[tissue],
        f"{errors.fa_bias:+z.3f}",
        f"{errors.fa_scatter:.3f}",
        f"{errors.md_bias:+z.1%}",
        f"{errors.md_scatter:.1%}",
    ]


def compare_tables(
    tables: Sequence[GradientTable],
    snr: float | Sequence[float] = 30,
    *,
    tr: float | Sequence[float | None] | None = None,
    names: Sequence[str] | None = None,
    curves: bool = False,
) -> TableComparison:
    """Say how accurate a scan would be on each of some gradient tables.

    Every table measures the same simulated voxels under Rician noise. For the signal
    and the fibres, each voxel has two fibres that cross. For FA and MD, it is one
    tensor of white or of grey matter, so their bias is that of the noise alone. The
    simulation is seeded, and takes a few seconds for each table.

    Parameters
    ----------
    tables : sequence of GradientTable
        Each has up to 400 volumes on up to 6 shells, which need not lie on the rings.
    snr : float or sequence of float, optional
        The signal-to-noise ratio of one b0 volume, for all tables or for each.
    tr : float or sequence of float, optional
        The seconds that one volume takes, for all tables or for each.
    names : sequence of str, optional
        What to call the tables. By default they are numbered from 1.
    curves : bool, optional
        Also score the generator's designs of several lengths, for each table.

    Returns
    -------
    TableComparison

    Examples
    --------
    >>> from dipy_antipodal import antipodal_gradient_table, compare_tables
    >>> (row,) = compare_tables([antipodal_gradient_table(4, 1000)], tr=4).rows
    >>> row["seconds"], round(row["wm_fa_scatter"], 2)
    (64.0, 0.03)
    """
    if not isinstance(tables, Sequence) or not tables:
        raise AntipodalError("tables must be a list of gradient tables.")
    ratios = _for_each("snr", snr, len(tables))
    times = _for_each("tr", tr, len(tables))
    names = [str(n + 1) for n in range(len(tables))] if names is None else names
    if len(names) != len(tables):
        raise AntipodalError(f"Give a name for each of the {len(tables)} tables.")
    if not all(is_level(ratio) and ratio >= 1 for ratio in ratios):
        raise AntipodalError(f"snr must be a number of at least 1; got {snr!r}.")
    if not all(time is None or (is_level(time) and time > 0) for time in times):
        raise AntipodalError(f"tr must be a time in seconds; got {tr!r}.")
    for gtab, name in zip(tables, names, strict=True):
        _check_size(Table.from_gtab(gtab), name)

    ratios = list(map(float, ratios))

    def score(gtab: GradientTable, name: str, snr: float, tr: float | None) -> _Scored:
        trial = Trial(gtab, snr)
        whole = {"table": name} | _whole_row(trial, snr, tr)
        rows = [whole | _shell_row(trial, shell) for shell in trial.shells]
        return _Scored(trial, rows)

    # The advice of a fit is no part of the comparison.
    with collect(), ThreadPoolExecutor(2, initializer=share_messages()) as pool:
        scored = list(pool.map(score, tables, names, ratios, times))
        protocols = list({one.protocol for one in scored}) if curves else []
        found = pool.map(partial(_curve, scored=scored), protocols)
        by_protocol = dict(zip(protocols, found, strict=True))
    return TableComparison(
        ratios if len(set(ratios)) > 1 else ratios[0],
        [row for one in scored for row in one.rows],
        [by_protocol[one.protocol] for one in scored if curves],
    )


class _Scored(NamedTuple):
    trial: Trial
    rows: list[Row]

    @property
    def length(self) -> int:
        """Its number of volumes."""
        return self.trial.table.n_volumes

    @property
    def protocol(self) -> tuple:
        """All that its curve hangs on: the SNR, the TR and the b-values."""
        first = self.rows[0]
        tr = first["seconds"] and round(first["seconds"] / first["total_volumes"], 6)
        return first["snr"], tr, *(round(row["b"], -1) for row in self.rows)


def _for_each(name: str, given: Any, count: int) -> list[Any]:
    values = list(given) if np.ndim(given) else [given]
    if len(values) not in (1, count):
        raise AntipodalError(
            f"Give one {name} for all tables, or one for each of the {count}; got "
            f"{len(values)}."
        )
    return values * (count // len(values))


def _check_size(table: Table, name: str) -> None:
    if table.n_volumes > MOST_VOLUMES:
        size = f"{table.n_volumes} volumes"
    elif (n_shells := len(find_shells(table))) > MOST_SHELLS:
        size = f"{n_shells} shells"
    else:
        return
    raise AntipodalError(
        f"Table {name} has {size}. A comparison takes up to {MOST_VOLUMES} volumes on "
        f"up to {MOST_SHELLS} shells."
    )


def _whole_row(trial: Trial, snr: float, tr: float | None) -> Row:
    count = trial.table.n_volumes
    row: Row = {
        "snr": snr,
        "total_volumes": count,
        "seconds": None if tr is None else float(tr * count),
        "fibre_degrees": trial.fibre_degrees(),
    }
    for tissue in TISSUES:
        errors = trial.tensor_errors(tissue)
        for name in TensorErrors._fields:
            row[f"{tissue}_{name}"] = errors and getattr(errors, name)
    return row


def _shell_row(trial: Trial, shell: Shell) -> Row:
    return {
        "b": shell.b,
        "volumes": len(shell.volumes),
        "plain_error": trial.plain_error(shell),
        "dipy_error": trial.dipy_error(shell),
        "joint_error": trial.joint_error(shell),
        "orientation_spread": trial.orientation_spread(shell),
    }


def _curve(protocol: tuple, scored: list[_Scored]) -> list[Row]:
    """Score our designs for a protocol, over the lengths of all the given tables."""
    snr, tr, *bvals = protocol
    lengths = [one.length for one in scored]
    alike = [one for one in scored if one.protocol == protocol]
    spread = np.geomspace(min(lengths) / _BEYOND, max(lengths) * _BEYOND, _N_LENGTHS)
    rows = {}
    for length in np.rint(spread).astype(int).tolist():
        # Learning a prior is slow, so that of the nearest given table stands in.
        nearest = min(alike, key=lambda one: abs(np.log(one.length / length)))
        try:
            shells, n_b0 = plan_length(bvals, length)
            gtab = design_table(shells, n_b0, "optimal", "scan").to_gtab()
            trial = Trial(gtab, snr, nearest.trial.prior)
        except AntipodalError:  # too short, or shells that the generator does not make
            continue
        error = {"joint_error": trial.joint_error(trial.shells[-1])}
        rows[len(gtab.bvals)] = _whole_row(trial, snr, tr) | error
    return list(rows.values())
