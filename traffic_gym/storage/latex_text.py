"""Escaping text for LaTeX, so that a user's name is printed and never read as a command."""

import unicodedata

# Under LaTeX's default font encoding, several of these would come out as other signs. A brace
# around `[` or `*` keeps a preceding line break from taking it as an argument.
_ESCAPED = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "\N{MINUS SIGN}": "$-$",
    "\N{NO-BREAK SPACE}": "~",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ESCAPED |= {
    letter: f"$\\{name}$"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)
}
# The other signs, and the accents on Latin letters, that pdfLaTeX prints without a package.
_PRINTABLE = "ßøØæÆœŒłŁ±°µ²³\N{MULTIPLICATION SIGN}\N{EN DASH}\N{EM DASH}"
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)


def latex_text(text: str) -> str:
    """Return `text` as one line of LaTeX that prints it."""
    line = unicodedata.normalize("NFC", "".join(map(_as_space, text)))
    escaped = "".join(map(_escape, line))
    return escaped.replace("--", "-{}-").replace("--", "-{}-")  # Two hyphens would make a dash.


def _as_space(sign: str) -> str:
    return sign if sign.isprintable() or sign in _ESCAPED else " "


def _escape(sign: str) -> str:
    if sign in _ESCAPED or sign.isascii() or sign in _PRINTABLE:
        return _ESCAPED.get(sign, sign)
    parts = unicodedata.normalize("NFD", sign)
    if (letter := parts[0]).isascii() and letter.isalpha() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{letter}}}"
    # XeLaTeX and LuaLaTeX take any sign. pdfLaTeX would stop at it, so it gets the code point.
    return rf"\ifdefined\Umathchar {sign}\else{{[}}U+{ord(sign):04X}{{]}}\fi{{}}"
