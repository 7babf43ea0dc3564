"""Find the meshes and example problems that come with the package."""

import unicodedata
from pathlib import Path


def shipped_folder(name: str) -> Path:
    """A wheel puts `meshes` and `examples` inside the package. All else lies beside it."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def own_or_shipped(path: str | Path, folder: str, suffix: str) -> Path:
    """The user's file if it exists. Otherwise `NAME` or `FOLDER/NAME.SUFFIX` may be ours."""
    path = Path(path).expanduser()
    if not path.is_file() and path.parent in (Path(), Path(folder)):
        shipped = shipped_folder(folder) / (path.name if path.suffix else path.name + suffix)
        if shipped.is_file():
            return shipped
    return path


def beside(folder: Path, name: str) -> Path:
    """A file that a problem file names. Windows writes backslashes, and macOS splits accents."""
    spellings = [name, name.strip().replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[-1]) for form in ("NFC", "NFD")]
    places = [folder / Path(it).expanduser() for it in spellings]
    return next((place for place in places if place.is_file()), places[0])
