"""Whether a cohort's results are alike, and the table that shows it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dipy_antipodal.workflows import FitAntipodalFlow
from helpers import add_scan, load, save
from simulated import GTAB, scanned, write_head
from study_helpers import (
    DERIVATIVE,
    add_series,
    copy_study,
    images_in,
    place,
    read_summary,
)

SUMMED = ("study", "--bids", "--out_summary", "summary.tsv")


def differences(run):
    return [
        line for line in run.succeeded().err.splitlines() if "WARNING: The " in line
    ]


def test_shell_names_that_vary(fit):
    copy_study("shell_name_varies")
    (warning,) = differences(fit("study", "--bids", "--out_dir", "o"))
    assert "b850 in study/sub-02" in warning and "--shell 800 2000" in warning
    assert not fit("study", "--bids", "--shell", 800, 2000, "--out_dir", "two").err
    assert set(images_in("two")) == {
        f"sub-0{i}_model-antipodalb{b}" for i in (1, 2) for b in (800, 2000)
    }
    # With one value, each shell keeps its own name, as in version 0.1.0.
    (warning,) = differences(fit("study", "--bids", "--shell", 800, "--out_dir", "one"))
    assert "b850 in study/sub-02" in warning and "two or more" in warning
    assert set(images_in("one")) == {
        "sub-01_model-antipodalb800",
        "sub-02_model-antipodalb850",
    }


def test_an_odd_order_is_named_also_after_resuming(fit):
    for name in ("sub-1", "sub-2", "sub-3"):
        add_series(name, "bruker_one_shell")
    add_scan("study/sub-2/dwi/sub-2_dwi.nii.gz", 0)
    fit("study", "--bids", "--participant_label", 2).succeeded()
    (warning,) = differences(fit(*SUMMED, "--skip_existing"))
    assert "order 6 in 2 scans, but order 4 in study/sub-2/" in warning
    assert "--sh_order_max 4" in warning and "sub-1" not in warning
    assert ["SH order" in row["warnings"] for row in read_summary()] == [0, 1, 0]
    assert not differences(fit(*SUMMED, "--force", "--sh_order_max", 4))


def test_a_missing_shell_is_named(fit):
    add_series("sub-1", "long_vectors_code_b")
    add_series("sub-2", "long_vectors_code_b")
    add_series("sub-3", "bruker_one_shell")
    (warning,) = differences(fit("study", "--bids"))
    assert "b = 1000 in study/sub-3" in warning and "use --shell 1000." in warning
    (warning,) = differences(fit("study", "--bids", "--shell", 1000, "--force"))
    assert "no b-value in study/sub-3" in warning


def test_series_that_are_meant_to_differ_are_compared_with_their_own_kind(fit):
    for subject in ("sub-1", "sub-2"):
        add_series(f"{subject}_acq-low", "split_shell")
        add_series(f"{subject}_acq-high", "wide_shell")
    assert not differences(fit("study", "--bids"))


def test_the_table(fit):
    copy_study("bids_b0_only")
    add_series("sub-02", "few_at_b100")
    add_series("sub-03", "extra_volumes")
    assert fit(*SUMMED, "--sigma", 2.5).code == 3
    rows = read_summary()
    columns = ("status", "b", "count", "order", "sigma")
    assert [" ".join(row[name] for name in columns) for row in rows] == [
        "fitted 1000 30 6 2.5",
        "skipped n/a n/a n/a n/a",
        "skipped 100 1 n/a n/a",
        "fitted 700 7 2 2.5",
        "fitted 2000 11 2 2.5",
        "failed n/a n/a n/a n/a",
    ]
    assert "only b0s" in rows[1]["reason"] and "--exclude 31 32" in rows[5]["reason"]
    assert "b = 100" in rows[3]["warnings"] and "sub-02" in rows[3]["scan"]
    sidecar = json.loads(
        Path(rows[0]["output"].replace(".nii.gz", ".json")).read_text()
    )
    gain = sidecar["Model"]["Parameters"]["NoiseGain"]
    assert float(rows[0]["noise_gain"]) == pytest.approx(gain, 1e-5)

    shutil.rmtree(DERIVATIVE / "sub-01")
    assert "1 fitted, 2 skipped" in fit(*SUMMED, "--sigma", 2.5, "--skip_existing").err
    assert read_summary() == rows


def test_a_table_replaces_only_what_it_may(fit, scan):
    Path("participants.tsv").write_text("participant_id\n")
    fit(scan, "--out_summary", "participants.tsv", "--skip_existing").refused("exists")
    assert not Path("sh.nii.gz").exists()
    flow = FitAntipodalFlow()
    flow.run(scan, out_summary="one.tsv", shell=1000)
    assert flow.last_generated_outputs["out_summary"] == "one.tsv"
    assert [row["output"] for row in read_summary("one.tsv")] == ["sh.nii.gz"]
    fit(scan, "--out_summary", "one.tsv", "--out_sh", "b.nii").refused("one.tsv exists")


def test_every_map_has_a_sidecar_and_resuming_restores_it(fit, scan):
    maps = [f"--out_{kind}={kind}.nii" for kind in ("gfa", "rish", "dwi")]
    fit(scan, *maps).succeeded()
    for kind in ("gfa", "rish", "dwi"):
        Path(f"{kind}.json").unlink()
        fit(scan, *maps, "--skip_existing").succeeded()
        sidecar = json.loads(Path(f"{kind}.json").read_text())
        assert sidecar["Quantity"] == kind and "OrientationEncoding" not in sidecar


def test_resuming_one_participant_keeps_the_other_rows(fit):
    copy_study("shell_name_varies")
    fit(*SUMMED).succeeded()
    before = [(row["scan"], row["b"], row["order"]) for row in read_summary()]
    fit(*SUMMED, "--skip_existing", "--participant_label", "02").succeeded()
    assert [(row["scan"], row["b"], row["order"]) for row in read_summary()] == before


def test_force_names_a_result_that_a_new_shell_name_outdates(fit):
    copy_study("shell_name_varies")
    fit("study", "--bids").succeeded()
    (said,) = fit("study", "--bids", "--shell", 800, 2000, "--force").err.splitlines()
    assert "earlier result" in said and "sub-02_model-antipodalb850_param-sh" in said
    # Another shell is no rival.
    assert "b800" not in fit("study", "--bids", "--shell", 2000, "--force").err


def test_a_scan_that_was_cut_short_fails_and_is_not_skipped(fit):
    for name, kept in (("sub-1", slice(None)), ("sub-2", slice(5)), ("sub-3", 0)):
        add_series(name, "bruker_one_shell")
        path = Path(f"{place(name)}.nii.gz")
        save(path, load(path)[..., kept])
    assert fit(*SUMMED).code == 3
    rows = read_summary()
    assert [row["status"] for row in rows] == ["fitted", "failed", "skipped"]
    assert "has 5 volumes" in rows[1]["reason"] and "conversion" in rows[2]["reason"]


def test_a_refused_rerun_keeps_the_rows_of_what_still_exists(fit):
    copy_study("shell_name_varies")
    fit(*SUMMED).succeeded()
    before = read_summary()
    assert fit(*SUMMED, "--skip_existing", "--smooth", 0.01).code == 3
    assert read_summary() == before


@pytest.mark.slow
def test_the_summary_and_the_index_cover_the_folder_from_anywhere(fit, monkeypatch):
    for name in ("sub-1", "sub-2"):
        add_series(name, "bruker_one_shell")
    add_series("sub-3", "bruker_one_shell")
    place("sub-3").with_suffix(".bvec").write_text("1 0")
    flags = ("--bids", "--out_summary", "summary.tsv", "--out_report", "r.html")
    assert fit("study", *flags).code == 3
    monkeypatch.chdir("study/sub-1")
    fit("..", *flags, "--skip_existing", "--participant_label", 2).succeeded()
    monkeypatch.chdir("../..")
    rows = read_summary()
    assert [row["status"] for row in rows] == ["fitted", "fitted", "failed"]
    assert all(Path("study/sub-1", row["scan"]).is_file() for row in rows)
    index = (DERIVATIVE / "index.html").read_text()
    assert all(f'href="sub-{n}/dwi/' in index for n in (1, 2)) and "sub-3" in index


def test_gain_corrected_says_what_happened(fit):
    for name, step in (("sub-1", 1), ("sub-2", 1.2)):
        gains = np.where(np.arange(len(GTAB.bvals)) < 9, 1, step)
        write_head(scanned()[:, :, 12:20] * gains, name=f"{place(name)}.nii")
    fit(*SUMMED, "--correct_gain").succeeded()
    assert [row["gain_corrected"].lower() for row in read_summary()] == [
        "false",
        "true",
    ]
