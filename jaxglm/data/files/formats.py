"""What kind of file this is, by its first bytes and whatever its name says."""

import re
import zipfile
from pathlib import Path

from jaxglm.data.files.streams import damage_named, first_bytes, is_packed, unpacked
from jaxglm.errors import InputError

_START_BYTES = 1024
_BINARY = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1\0|FEA1.*\0|\xff\xff\xff\xff",
    "Excel": rb"\xd0\xcf\x11\xe0|PK\x03\x04",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIBRARY ",
    "Stata": rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01\0",
}
_NEED_A_PLAIN_FILE = ("Parquet", "Feather", "Excel")
_JSON = rb'\{\s*"|\[\s*\{'
_SAVE_AS = "Save its table as CSV or Parquet."
_UNREAD_BINARY = {
    rb"RD[ABX][23]\n|[XB]\n[\0\x02\x03]\0\0|A\n[23]\n\d{6}\n\d{6}\n": (
        "an R data file (.rds or .RData). In R, load it with `readRDS` or `load`, "
        "and save the table with `arrow::write_parquet` or `write.csv`."
    ),
    rb"\$FL[23]@": f"an SPSS file. {_SAVE_AS}",
    rb"\*\*COMPRESSED\*\*|HEADER RECORD\*{7}LIBV8": (
        "a SAS CPORT or version 8 transport file. Save it as .sas7bdat, or as a version 5 transport file."
    ),
    rb"SQLite format 3\0|.{8}DUCK.\0|\0\x01\0\0Standard (Jet|ACE)": f"a database. {_SAVE_AS}",
    rb"ORC[\0-\x08\x11]|ORC\n.*\0|Obj\x01": f"an ORC or Avro file. {_SAVE_AS}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which could run code when it is opened. {_SAVE_AS}",
    rb"%PDF-": f"a PDF document. {_SAVE_AS}",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "an archive. Unpack it, and read the file inside.",
}
_MARKUP = rb"(?i)<(!doctype|!--|\?xml|(html|head|meta|body|table|style|div|workbook)[\s>])|MIME-Version:"


def _is_workbook(path: Path) -> bool:
    if not (first_bytes(path).startswith(b"PK") and zipfile.is_zipfile(path)):
        return False
    with damage_named(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def find_format(path: Path) -> str:
    """A key of `_BINARY`, or "JSON", or "CSV". A format that is known but not read is refused by name."""
    if path.is_dir():
        return "Parquet"
    if _is_workbook(path):
        return "Excel"
    with unpacked(path) as stream:
        start = stream.read(_START_BYTES)
    for kind, pattern in _BINARY.items():
        if re.match(pattern, start, re.DOTALL):
            if kind in _NEED_A_PLAIN_FILE and is_packed(path):
                raise InputError(f"`{path.name}` holds a packed {kind} file. Unpack it, and read that.")
            return kind
    for pattern, description in _UNREAD_BINARY.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"`{path.name}` is {description}")
    # Without byte-order marks and the zeros of UTF-16, text starts alike in every encoding.
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    if re.match(_MARKUP, text):
        raise InputError(
            f"`{path.name}` is HTML or XML, whatever its name says. "
            "Open it in a spreadsheet, and save it as .xlsx or CSV."
        )
    return "JSON" if re.match(_JSON, text) else "CSV"
