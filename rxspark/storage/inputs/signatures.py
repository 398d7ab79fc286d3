"""Telling a binary file's format from its first bytes."""

import re

START_BYTES = 512
# A file whose start has more control characters than this, and is not UTF-16 or UTF-32, is no text.
MAX_CONTROLS = 0.02

STATA, SAS, SAS_TRANSPORT, SPSS = "a Stata file", "a SAS data set", "a SAS transport file", "an SPSS file"
PARQUET, ZIP = "a Parquet file", "a workbook or a ZIP archive"
_SIGNATURES = {
    STATA: rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    SAS: rb"\x00{12}\xc2\xea\x81\x60",
    SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    SPSS: rb"\$FL[23]",
    PARQUET: rb"PAR1",
    ZIP: rb"PK\x03\x04",
    "a SAS catalog of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS file made by PROC CPORT": rb"\*\*COMPRESSED\*\*",
    "an old or locked workbook": rb"\xd0\xcf\x11\xe0",
    "an Access database": rb"\x00\x01\x00\x00Standard ",
    "a SQLite database": rb"SQLite format 3\x00",
    "a DuckDB database": rb".{8}DUCK.\x00",
    "an R data file": rb"RD[XAB][23]\n|X\n\x00\x00\x00",
    "a Feather or Arrow file": rb"ARROW1\x00|FEA1\x00|\xff{4}",
    "an ORC file": rb"ORC[^\x20-\x7e\t]",
    "an Avro file": rb"Obj\x01",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|.{128}DICM",
    "a compressed archive": rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar",
}


def format_of(start: bytes) -> str | None:
    """What a file seems to be, in words. None if it may be text."""
    if known := next((name for name, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL)), None):
        return known

    def is_text(encoding: str) -> bool:
        text = start[: len(start) // 4 * 4 or None].decode(encoding, "replace")
        if encoding != "latin-1" and sum(char.isascii() for char in text) < len(text) / 10:
            return False  # any bytes can be read as UTF-16, but a table has ASCII between its cells
        return len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1e]", text)) <= max(1, MAX_CONTROLS * len(text))

    return (
        None if any(map(is_text, ("latin-1", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"))) else "a binary file"
    )
