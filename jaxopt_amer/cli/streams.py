"""Lets text reach a standard stream whose encoding lacks some of its characters."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "jaxopt_amer.spell"
_SPELLINGS = {
    "±": "+/-",
    "σ": "sigma",
    "•": "*",
    "─": "-",
    "━": "-",
    "│": "|",
}


def spell_missing_characters() -> None:
    codecs.register_error(_HANDLER, _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    is_corner = unicodedata.name(character, "").startswith("BOX DRAWINGS")
    return _SPELLINGS.get(character, "+" if is_corner else ascii(character)[1:-1]), error.start + 1
