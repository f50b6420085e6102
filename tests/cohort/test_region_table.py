"""participants.tsv, as users save it."""

import pytest

from dipy_antipodal import AntipodalError
from dipy_antipodal.cohort.region_table import read_participants


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_spreadsheets_table_reads(tmp_path, encoding):
    text = (
        'participant_id\tage \tnote\t\r\nsub-01\t31\t"a, ""b"""\t\r\n02\t-1\r\n\t\t\r\n'
    )
    (tmp_path / "p.tsv").write_bytes(text.encode(encoding))
    assert read_participants(tmp_path / "p.tsv") == {
        "sub-01": {"age": "31", "note": 'a, "b"'},
        "sub-02": {"age": "-1"},
    }


@pytest.mark.parametrize(
    "text, cause",
    [
        ("participant_id,age\nsub-01,3", "with tabs"),
        ("participant_id\tage\n\t3", "a row without"),
        ("participant_id\tage\nsub-01\t3\nsub-01\t4", "two different rows for sub-01"),
        ("participant_id\tage\nsub-01\t3\t4", "more cells"),
    ],
)
def test_a_faulty_one_is_named(tmp_path, text, cause):
    (tmp_path / "p.tsv").write_text(text)
    with pytest.raises(AntipodalError, match=cause):
        read_participants(tmp_path / "p.tsv")
