import csv
import gzip
from datetime import datetime
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from cohorts import planted, read

import rxspark
from rxspark.api.backends import handed_over, read_input
from rxspark.config import CsvSettings
from rxspark.storage.inputs.csv_on_spark import read_remote
from rxspark.storage.inputs.in_process import read_locally
from rxspark.storage.inputs.on_spark import read_table
from rxspark.storage.inputs.workbooks import sheet_rows

DATA = planted(40).assign(note="")
CLEAN = DATA.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines()
QUOTED = DATA.to_csv(index=False, quoting=csv.QUOTE_ALL)
FORMS = {
    "plain.csv": CLEAN.encode(),
    "bom.csv": QUOTED.encode("utf-8-sig"),
    "utf16.txt": DATA.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf16_unmarked.csv": CLEAN.encode("utf-16-be"),
    "european.csv": ("sep=;\n" + DATA.to_csv(index=False, sep=";", decimal=",")).encode(),
    "old_mac.csv": CLEAN.replace("\n", "\r").encode(),
    "title.csv": f"Export, 2024,,,,,,,,,\n\n{CLEAN}\n,,,,,,,,,,\n  \n".encode(),
    "line_breaks.csv": DATA.assign(note='say "a",\r\nb\\')
    .to_csv(index=False, lineterminator="\r\n")
    .encode("utf-8-sig"),
    "zipped.csv.gz": gzip.compress(CLEAN.encode()),
    "padded.csv": DATA.to_csv(index=False, na_rep="N/A").replace(",", " , ").encode(),
    "shouting.csv": "\n".join([HEADER.upper(), *ROWS]).encode(),
    "spaced_header.csv": "\n".join(
        [HEADER.replace("_id", " ID").replace("age", "[Age]").replace("now", "now."), *ROWS]
    ).encode(),
    "missing_words.csv": CLEAN.replace(",,", ",NULL,", 1).replace(",,", ",.,", 1).replace(",,", ",NA,", 1).encode(),
    "stray_quote.tsv": DATA.assign(note=['"5 inch', *[""] * 39])
    .to_csv(index=False, sep="\t", quoting=csv.QUOTE_NONE, quotechar="'")
    .encode(),
    "trailing_delimiter.csv": "\n".join([HEADER, *(row + "," for row in ROWS)]).encode(),
    "spreadsheet.csv": DATA.assign(now=DATA["now"].astype(str).str.replace("8", "８")).to_csv(index=False).encode(),
    "odd [name] {1} 100%.csv": CLEAN.encode(),
}


def rows_of(table):
    return sorted(read(table).frame.collect(), key=lambda row: row.visit_id)


@pytest.fixture(scope="module")
def expected(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "visits.parquet"
    DATA.to_parquet(path)
    rows = rows_of(read_table(spark, str(path)))
    assert [(row.visit_id, row.numbers[2], row.labels[0]) for row in rows] == list(
        DATA[["visit_id", "marker", "site"]].itertuples(index=False)
    )
    return rows


@pytest.mark.parametrize("name", FORMS)
def test_a_csv_as_people_save_it_equals_the_clean_table(spark, tmp_path, expected, name):
    (tmp_path / name).write_bytes(FORMS[name])
    assert rows_of(read_table(spark, str(tmp_path / name))) == expected
    in_process = read(read_locally(str(tmp_path / name), CsvSettings()))
    assert sorted(handed_over(in_process, spark).frame.collect(), key=lambda row: row.visit_id) == expected


def test_a_code_page_is_asked_for_and_then_read(spark, tmp_path, expected):
    (path := tmp_path / "windows.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.raises(rxspark.InputError, match=r"set csv\.encoding"):
        read_table(spark, str(path))
    assert rows_of(read_table(spark, str(path), CsvSettings(encoding="windows-1252"))) == expected


def test_a_double_byte_code_page(spark, tmp_path):
    (path := tmp_path / "japanese.csv").write_bytes("施設,n\n表参道,1\n,2\nソ,3\n".encode("cp932"))
    table = read_table(spark, str(path), CsvSettings(encoding="cp932"))
    assert (table.names[0], [row[0] for row in table.frame.collect()]) == ("施設", ["表参道", None, "ソ"])


def workbook(path, change=None):
    """As a person would keep it: a title, a blank row, and ids that are numbers shown with leading zeros."""
    book = openpyxl.Workbook()
    book.create_sheet("Empty")
    for row in (["Visits, 2024"], [], list(DATA), *DATA.astype(object).where(DATA.notna(), None).to_numpy().tolist()):
        book.active.append(row)
    for cell in book.active["A"][3:]:
        cell.value, cell.number_format = int(cell.value), "0000"
    if change:
        change(book)
    book.save(path)
    return str(path)


def test_a_workbook_equals_the_clean_table(spark, tmp_path, expected):
    path = workbook(tmp_path / "visits.xlsx", lambda book: book["Empty"].append(["a note"]))
    with pytest.raises(rxspark.InputError, match=r"Set csv\.sheet"):
        read_table(spark, path)
    assert rows_of(read_table(spark, path, CsvSettings(sheet="Sheet"))) == expected


def test_workbook_cells_that_could_mislead(tmp_path):
    def mislead(book):
        book.active["B4"], book.active["E4"], book.active["K4"] = 1234567890123456789, 0.072, datetime(2024, 1, 31)
        book.active["E4"].number_format = "0.0%"

    first = sheet_rows(Path(workbook(tmp_path / "a.xlsx", mislead)), None)[2]
    assert (first[1], first[4], first[10]) == ("1.23456789012346E+18", "7.2%", "2024-01-31")
    with pytest.raises(rxspark.InputError, match="cell G4: a formula has no result"):
        sheet_rows(Path(workbook(tmp_path / "b.xlsx", lambda book: book.active.cell(4, 7, "=1+1"))), None)


def test_a_stata_file_equals_the_clean_table(spark, tmp_path, expected):
    DATA.to_stata(tmp_path / "visits.dta", write_index=False, version=118)
    assert rows_of(read_table(spark, str(tmp_path / "visits.dta"))) == expected


def test_parquet_with_nanoseconds(spark, tmp_path, expected):
    seen = pd.Timestamp("2024-01-31 10:00:00.123456789")
    data = DATA.assign(seen=seen, zoned=seen.tz_localize("UTC"), stay=pd.Timedelta(1), codes=[[1]] * 40)
    data.astype({"treatment": "category"}).to_parquet(tmp_path / "visits", partition_cols="current")
    table = read_table(spark, str(tmp_path / "visits"))
    assert rows_of(table) == expected
    assert table.frame.select(table.column("seen")).first()[0] == datetime(2024, 1, 31, 10, 0, 0, 123456)


def test_a_folder_of_parts_and_a_uri(spark, tmp_path, expected):
    DATA[:25].to_csv(tmp_path / "a.csv", index=False)
    DATA[25:].to_csv(tmp_path / "b.csv", index=False)
    assert rows_of(read_table(spark, str(tmp_path))) == expected
    assert rows_of(read_remote(spark, tmp_path.as_uri(), CsvSettings(), "parts")) == expected
    DATA[25:].iloc[:, ::-1].to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(rxspark.InputError, match="different headers"):
        read_table(spark, str(tmp_path))


def test_delta_and_catalog_tables(spark, tmp_path, expected):
    spark.createDataFrame(DATA).write.format("delta").option("path", str(tmp_path / "t")).saveAsTable("default.input")
    assert rows_of(read_table(spark, str(tmp_path / "t"))) == expected
    assert rows_of(read_table(spark, "default.input")) == expected
    with pytest.raises(rxspark.InputError, match=r"no table default\.absent"):
        read_table(spark, "default.absent")


def test_rows_with_too_many_or_too_few_cells_are_rejected(spark, tmp_path):
    lines = [HEADER, ROWS[0].replace(".", ",", 1), *ROWS[1:-1], ROWS[-1][:20]]
    (path := tmp_path / "ragged.csv").write_text("\n".join(lines), "utf-8")
    with pytest.warns(rxspark.RxSparkWarning, match="2 for malformed_row"):
        rows = rows_of(read_table(spark, str(path)))
    assert [row.rejection for row in rows] == ["malformed_row", *[None] * 38, "malformed_row"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER.encode(), "has no rows"),
        (CLEAN.replace("p2,", '"p2,', 1).encode(), "line 8: a quote opens"),
        (b"a;b\n1.234;2\n", r"Set csv\.decimal"),
        (b"PK\x03\x04", "workbook"),
        (b"PAR1 cut short", "Cannot read"),
    ],
    ids=["empty", "header only", "open quote", "thousands", "workbook", "damaged parquet"],
)
def test_a_file_that_cannot_be_read_says_why(engine, tmp_path, content, message):
    (path := tmp_path / "visits.csv").write_bytes(content)
    with pytest.raises(rxspark.InputError, match=message):
        read(read_input(engine.spark, str(path), CsvSettings()))
