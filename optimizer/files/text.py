"""Bytes to text and back: the one place that opens users' files and knows about encodings."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from dataclasses import dataclass
from pathlib import Path

from optimizer.errors import InputError, unknown
from optimizer.files import limits

_MARKS = (  # The mark of UTF-32 LE starts with that of UTF-16 LE, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,80}encoding=[\"']([\w-]+)")
_WESTERN = r"À-ÖØ-öø-ÿŠšŽžŒœ"
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f\xa0–—…•]{{4}}|\ufffd|[A-Za-z][^\x00-\x7f{_WESTERN}\xa0’–—´·][A-Za-z]|[£¥³¹¯¿Ÿ][{_WESTERN}]"
)
"""What text in another code page looks like when it is read as Windows-1252."""


@dataclass(frozen=True)
class Text:
    """Decoded text, with `\\n` for every line end. `name` is what messages call it.

    Spellings that look alike are made alike: accents are composed, and a no-break space is a space.
    """

    content: str
    name: str
    warnings: tuple[str, ...] = ()

    def place(self, offset: int) -> str:
        """`file:line` for an offset into the content."""
        line = self.content.count("\n", 0, offset) + 1
        return f"{self.name}:{line}"


def read_text(path: str | Path, encoding: str | None = None) -> Text:
    """Read a file, unpacking it if it is gzipped. Raises InputError if it is missing, too big or not text."""
    try:
        with open(path, "rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
        if raw.startswith(b"\x1f\x8b") and len(raw) <= limits.FILE_BYTES:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(_no_such_file(Path(path))) from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    limits.check_count(len(raw), limits.FILE_BYTES, "bytes", str(path))
    return decode(raw, str(path), encoding)


def decode(raw: bytes, name: str, encoding: str | None = None) -> Text:
    """Decode by byte-order mark, else by `encoding`, else as UTF-8, else as declared or as Windows-1252."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name}: this is a workbook or an archive; save it as CSV, or unpack it")
    encoding = _marked_encoding(raw) or encoding
    warnings: tuple[str, ...] = ()
    try:
        content = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{name}: unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{name}: not valid {encoding}: {error}") from None
        if declared := _declared_encoding(raw):
            return decode(raw, name, declared)
        if _mostly_utf8(raw):
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{name}:{line}: a byte that is not UTF-8, in a file that otherwise is"
            ) from None
        content, warnings = _as_western(raw, name)
    if "\0" in content:
        raise InputError(f"{name}: not a text file")
    content = re.sub(r"\r{0,2}\n|\r", "\n", content) if "\r" in content else content
    content = content.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ").rstrip("\x1a")
    return Text(unicodedata.normalize("NFC", content), name, warnings)


def write_text(path: str | Path, content: str) -> None:
    """Write UTF-8. A file that is there already is replaced whole or not at all."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content.encode())
            return
        target = target.resolve()
        draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
        try:
            draft.write_bytes(content.encode())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:200:2].count(0), raw[1:200:2].count(0)
    if max(even, odd) > len(raw[:200]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _declared_encoding(raw: bytes) -> str | None:
    found = _XML_ENCODING.match(raw)
    declared = found[1].decode().lower() if found else "utf"
    return None if declared.startswith("utf") else declared


def _mostly_utf8(raw: bytes) -> bool:
    beyond_ascii = re.sub(r"[\x00-\x7f]+", "", raw.decode(errors="replace"))
    return 2 * beyond_ascii.count("\ufffd") <= len(beyond_ascii)


def _as_western(raw: bytes, name: str) -> tuple[str, tuple[str, ...]]:
    """No file says which code page it is in, so the guess is shown, and refused if it reads badly."""
    text = Text(raw.decode("cp1252", errors="replace"), name)
    if "\0" in text.content:
        raise InputError(f"{name}: not a text file")
    if odd := _NOT_WESTERN.search(text.content):
        raise InputError(
            f"{text.place(odd.start())}: the encoding is not UTF-8, and Windows-1252 gives "
            f"{_word_at(text.content, odd.start())!r}; save the file as UTF-8"
        )
    first = next(offset for offset, byte in enumerate(raw) if byte > 127)
    sample = _word_at(text.content, first)
    return text.content, (f"{name} is not UTF-8: read as Windows-1252, which gives {sample!r}",)


def _word_at(content: str, offset: int) -> str:
    gap = r"[\s,;:\"'<>{}\[\]]"
    before, after = content[max(0, offset - 20) : offset], content[offset : offset + 20]
    return re.split(gap, before)[-1] + re.split(gap, after)[0]


def _no_such_file(path: Path) -> str:
    try:
        beside = os.listdir(path.parent)[:2000]
    except OSError:
        beside = []
    hint = re.search(r"; did you mean .*", unknown("file", path.name, beside))
    return f"{path}: no such file{hint[0] if hint else ''}"
