"""The problem files that come with goalfem."""

from pathlib import Path


def examples() -> dict[str, Path]:
    """A wheel holds the folder inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent
    folder = (
        package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
