"""The real surveys' original files: from a folder, the cache, or their authors' repositories."""

import hashlib
import os
import re
import tempfile
from pathlib import Path

from stbayes.caches import cache_folder
from stbayes.errors import InputError

_HOST = "https://raw.githubusercontent.com"
# By the start of a file's name: its repository, commit and folder.
_ORIGINS = {
    "moose": "highamm/FPSpatioTemp/4ce1b5465e5aa259bc9e8c015bec29f89c5b721f/data",
    "or_data": "michaeldumelle/DumelleEtAl2021STLMM/93c2e38f2dae19754f6cd7269db463af15de0c6b/data",
    "seals": "jayverhoef/spCountSampPaper/62ee5dfc75335f6cfe2018328b25cb3f503a99ae/inst/rawdata",
    "trawl": "pbs-assess/sdmTMB/d80470a2311333d3c77a284bb3eccd7c1530ac23/data",
}
SHA256 = {
    "moose_14_20.rda": "ec037efb3aae887e5300e883083ad3f75da63a49c1e42436157af6aea7d03b9c",
    "or_data.rda": "acd28f435566d72371b386c1ee51d92fc58657998d5566ea6f43150d4a8a7f5f",
    "seals/plots.dbf": "cb4bc081a3de959485f5a938bb21b6275268d1b7d78b4e4f0ef1dfda2738e4b2",
    "seals/plots.shp": "0d479708ddf0e639dc01c4e7e60757f2d737397709b8e7dc68c75aecedbe115d",
    "seals/plots.shx": "16115c8d1b00202842a0c47f36f18b3fba1b16c11598c7c2e8964b70771c27dc",
    "seals/outline.dbf": "3c7d1a5c9ada72013c6a0bfb4fc1319d6ade6507e415fc2491554aeb06076ab3",
    "seals/outline.shp": "3d12f264a0814b7c195e56c6a72e49cd09afbe60868ff9cfed356045bab4f366",
    "seals/outline.shx": "1f2d9eac6bc16caa9407516dc822e34ab4306a240df36d685f0bce735f6d78f5",
    "seals/extent.prj": "b98ae059b6efe2c3d70a2fe5776e3394ae78ebee1754b2fed102dcf63e25916a",
    "trawl/pcod.rda": "b38b59dafb75b10c5008d01f8dcf9aace4002edf3a5e1f4699f760a63d75ec6c",
    "trawl/qcs_grid.rda": "a158d1d3241cfca62b8652c90177ba2789316e812460cf9004f437406ff10a54",
}


def fetch(name: str) -> Path:
    """A file whose checksum is right."""
    folder = os.environ.get("STBAYES_DATA")
    path = Path(folder, name).expanduser() if folder else cache_folder() / name
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == SHA256[name]:
        return path
    origin = next(origin for start, origin in _ORIGINS.items() if name.startswith(start))
    host = (os.environ.get("STBAYES_MIRROR", "").strip() or _HOST).rstrip("/")
    # The trawl files have a folder of their own here, but none at their origin.
    url = f"{host}/{origin}/{name.removeprefix('trawl/')}"
    if folder:
        raise InputError(
            f"'{path}' is missing, or is not the original. Download it from {url}, or unset "
            "STBAYES_DATA to let stbayes do so."
        )
    if not re.match(r"(?i)https?://[^/\s]", host):
        raise InputError(
            f"STBAYES_MIRROR is '{host}', but must be an address that starts with http:// or "
            "https://. For a folder that holds the files, set STBAYES_DATA instead."
        )
    _download(url, name, path)
    return path


def _download(url: str, name: str, path: Path) -> None:
    import pooch

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"Downloads are kept in '{path.parent}', which cannot be written to "
            f"({error.strerror}). Set STBAYES_CACHE to another folder."
        ) from error
    try:
        downloader = pooch.HTTPDownloader(timeout=20)
        pooch.retrieve(url, f"sha256:{SHA256[name]}", path.name, path.parent, downloader=downloader)
    except ValueError as error:
        # The errors for a malformed address are ValueErrors too.
        if type(error) is not ValueError:
            raise InputError(f"{url} is no valid address. Check STBAYES_MIRROR.") from error
        raise InputError(
            f"What came from {url} has the wrong checksum, and was not kept."
        ) from error
    except OSError as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"the server answered {status}" if status else type(error).__name__
        raise InputError(
            f"Cannot download {url} ({cause}). If you are offline, fetch it on "
            f"another machine, save it as '{name}' in a folder, and set STBAYES_DATA to that "
            "folder. stb.datasets.simulated_survey() needs no download."
        ) from error
