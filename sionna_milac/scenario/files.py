"""Finding and decoding scenario files, and changing their settings by name."""

import codecs
import copy
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from sionna_milac.support.settings import tidy, unknown

CHANNEL_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_LARGEST = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRING_OR_ODD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\u00a0\u2007\u202f\u200b]""")


def bundled() -> dict[str, Path]:
    """The scenarios that come with the package, by name."""
    package = Path(__file__).parents[1]
    # A wheel holds them inside the package, and a clone beside it.
    folder = (
        package / "scenarios" if (package / "scenarios").is_dir() else package.parent / "scenarios"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find(source: str | PathLike[str]) -> Path:
    path, names = Path(source).expanduser(), bundled()
    name = str(source).strip().lower().removesuffix(".toml").replace("_", "-")
    if path.is_file():
        return path
    if name in names and not path.suffix:
        return names[name]
    if path.suffix or len(path.parts) > 1:
        raise FileNotFoundError(f"There is no scenario file {path}.")
    raise ValueError(unknown("scenario", str(source), names))


def read(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in CHANNEL_SUFFIXES or path.stat().st_size > _LARGEST:
        raise ValueError(
            f"{path} is not a scenario. For a channel file, start with: sionna-milac inspect"
        )
    text = _decode(path.read_bytes(), path).replace("\r\n", "\n").replace("\r", "\n")
    text = _STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text.rstrip("\x1a\x00"))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\x00" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: byte {data[error.start]:#x} is not UTF-8, and the code page "
            "cannot be told from the file. Save it as UTF-8."
        ) from None


def _hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    causes = (
        ("[“”‘’]", "Use straight quotes."),
        ("[−–—]", "Use a plain minus sign."),
        (r'"[^"]*\\', "Write a path with forward slashes, or in single quotes."),
        (r"=\s*-?\d+,\d", "Write numbers with a decimal point, and no separators."),
        (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
        (r"=\s*[A-Za-z]", "Put text in quotes."),
    )
    advice = next((advice for pattern, advice in causes if re.search(pattern, line)), "")
    return f"\n  {line[:200]}\n{advice}".rstrip()


def parse_override(text: str) -> tuple[str, Any]:
    """The key and value of ``key=value``. A value that is not TOML is taken as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ValueError(f"--set takes key=value, as in link.num_streams=8, got {text!r}.")
    return key.strip().replace('"', ""), _loose_value(tidy(value))


def _loose_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        # The shell takes the quotes out of a list of words.
        listed = text.startswith("[") and text.endswith("]")
        return [_loose_value(item.strip()) for item in text[1:-1].split(",")] if listed else text


def with_setting(tables: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy of ``tables`` in which the dotted ``key`` has ``value``."""
    tables = copy.deepcopy(tables)
    *parents, last = key.split(".")
    table = tables
    for parent in parents:
        # "varactor = true" stands for a table of defaults.
        if not isinstance(table.get(parent), dict):
            if table.get(parent) not in (None, True, False):
                raise ValueError(f"{key} cannot be set: {parent} is not a table.")
            table[parent] = {}
        table = table[parent]
    table[last] = value
    return tables
