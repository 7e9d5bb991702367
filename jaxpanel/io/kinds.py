"""Tell a file's format by its first bytes."""

import re
from enum import Enum
from pathlib import PurePath

from jaxpanel.errors import FileError

# How many bytes tell every kind.
START = 512


class Kind(Enum):
    """Each value is what a message calls such a file."""

    TEXT = "a text file"
    GZIP = "a gzip file"
    BZIP2 = "a bzip2 file"
    XZ = "an xz file"
    ZSTD = "a zstd file"
    ZIP = "a zip archive"
    TAR = "a tar archive"
    WORKBOOK = "a workbook"
    PARQUET = "a Parquet file"
    FEATHER = "a Feather (Arrow) file"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    SPSS_PORTABLE = "an SPSS portable file"
    SAS = "a SAS file"
    SAS_TRANSPORT = "a SAS transport file"
    R = "an R file"


# A tar archive begins with a file's name, which could be any other signature.
_SIGNATURES = {
    Kind.TAR: rb".{257}ustar(\x00|  \x00)",
    Kind.GZIP: rb"\x1f\x8b",
    Kind.BZIP2: rb"BZh",
    Kind.XZ: rb"\xfd7zXZ",
    Kind.ZSTD: rb"\x28\xb5\x2f\xfd",
    Kind.ZIP: rb"PK(\x03\x04|\x05\x06)",
    Kind.WORKBOOK: rb"\xd0\xcf\x11\xe0",
    Kind.PARQUET: rb"PAR1",
    Kind.FEATHER: rb"ARROW1\x00|FEA1.*\x00|\xff\xff\xff\xff",
    Kind.STATA: rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    Kind.SPSS: rb"\$FL[23]@",
    Kind.SPSS_PORTABLE: rb".{456,470}SPSSPORT",
    Kind.SAS: rb".{12}\xc2\xea\x81\x60",
    Kind.SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    Kind.R: rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}"
    rb"|A\r?\n[23]\r?\n(\d{6}\r?\n){2}",
}
_PICKLE = (
    "a Python pickle, which is never opened because that can run any code. If you trust it, load "
    "it with pandas.read_pickle, and give the table to Panel or save it as Parquet"
)
_REFUSED = {
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it first",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS reads. Import it with PROC CIMPORT",
    rb".{12}\xc2\xea\x81\x63": "a SAS catalog of formats. The data are in the .sas7bdat file",
    rb".{8}ENCRYPTEDSAV": "an encrypted SPSS file. Save it without a password",
    rb"\x89HDF\r\n": "an HDF5 file. Save the table as Parquet or CSV",
    rb"SQLite format 3\x00": "an SQLite database. Save the table as Parquet or CSV",
}


def kind_of(start: bytes, name: str) -> Kind:
    """The kind of a file with this `start`. Its name counts only where the content says nothing."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    for signature, what in _REFUSED.items():
        if re.match(signature, start, re.DOTALL):
            raise FileError(f"{name} is {what}.")
    if re.search(r"\.(pkl|pickle)(\.(gz|bz2|xz|zst))?$", name.lower()):
        raise FileError(f"{name} is {_PICKLE}.")
    return Kind.STATA if ".dta" in PurePath(name.lower()).suffixes else Kind.TEXT
