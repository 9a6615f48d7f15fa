"""Tables for pdflatex. The files are ASCII, and need no package but booktabs."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path

from sqpkit.study.reporting.tables import NAMES, Cells

_ASCII = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break LaTeX would take these for its arguments.
    "[": "{[}",
    "*": "{*}",
}
# By Unicode's names, since many of these look alike.
_TEXT = {
    "EN DASH": "--",
    "EM DASH": "---",
    "HYPHEN": "-",
    "LEFT SINGLE QUOTATION MARK": "{`}",
    "RIGHT SINGLE QUOTATION MARK": "'",
    "LEFT DOUBLE QUOTATION MARK": "{``}",
    "RIGHT DOUBLE QUOTATION MARK": "''",
    "FRACTION SLASH": "/",
    "LATIN SMALL LETTER SHARP S": r"\ss{}",
    **{
        f"LATIN {case} {name}": f"\\{spell(command)}{{}}"
        for case, spell in (("SMALL", str.lower), ("CAPITAL", str.upper))
        for name, command in (
            ("LETTER AE", "ae"),
            ("LIGATURE OE", "oe"),
            ("LETTER O WITH STROKE", "o"),
            ("LETTER L WITH STROKE", "l"),
        )
    },
}
_MATH = {
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "MUCH LESS-THAN": r"\ll",
    "MUCH GREATER-THAN": r"\gg",
    "PROPORTIONAL TO": r"\propto",
    "TILDE OPERATOR": r"\sim",
    "PLUS-MINUS SIGN": r"\pm",
    "MINUS SIGN": "-",
    "MULTIPLICATION SIGN": r"\times",
    "DIVISION SIGN": r"\div",
    "MIDDLE DOT": r"\cdot",
    "DOT OPERATOR": r"\cdot",
    "DEGREE SIGN": r"^\circ",
    "PRIME": "'",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "NABLA": r"\nabla",
    "INCREMENT": r"\Delta",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "N-ARY SUMMATION": r"\Sigma",
    "ELEMENT OF": r"\in",
    "DOUBLE VERTICAL LINE": r"\|",
    "RIGHTWARDS ARROW": r"\to",
    "LEFTWARDS ARROW": r"\gets",
    "SCRIPT SMALL L": r"\ell",
    "DAGGER": r"\dagger",
}
_LOWER_GREEK = (
    r"\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu \xi o \pi \rho "
    r"\varsigma \sigma \tau \upsilon \varphi \chi \psi \omega"
)
_UPPER_GREEK = (
    r"A B \Gamma \Delta E Z H \Theta I K \Lambda M N \Xi O \Pi P ? \Sigma T \Upsilon \Phi X \Psi \Omega"
)
_GREEK = {chr(code): command for code, command in enumerate(_LOWER_GREEK.split(), 0x3B1)} | {
    chr(code): rf"\mathrm{{{command}}}" if len(command) == 1 else command
    for code, command in enumerate(_UPPER_GREEK.split(), 0x391)
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def write_latex(cells: Cells, path: Path) -> None:
    """A tabular for the booktabs package."""
    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in (cells.head, *cells.body))
    aligns = "".join("l" if key in NAMES else "r" for key in cells.head)
    lines = [
        rf"\begin{{tabular}}{{{aligns}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    path.write_text("\n".join(lines) + "\n", encoding="ascii")


def escaped(text: str) -> str:
    """Any text. A character that LaTeX's own fonts lack is written as its code, such as [U+6F22]."""
    letters = re.findall("(?s).[\u0300-\u036f]*", unicodedata.normalize("NFC", text))
    return "".join(map(_accented, letters))


def _accented(letter: str) -> str:
    """One character, with the combining marks that follow it."""
    parts = letter if unicodedata.name(letter[0], "") in _MATH else unicodedata.normalize("NFD", letter)
    base, marks = parts[0], parts[1:]
    if marks and not all(mark in _ACCENTS for mark in marks):
        return "".join(map(_plain, letter))
    written = _plain(base)
    for mark in marks:
        written = f"\\{_ACCENTS[mark]}{{{written}}}"
    return written


def _plain(sign: str) -> str:
    if sign.isascii():
        return _ASCII.get(sign, sign) if sign.isprintable() else " "
    name = unicodedata.name(sign, "")
    if command := _GREEK.get(sign) or _MATH.get(name):
        return f"${command}$"
    if name in _TEXT:
        return _TEXT[name]
    if (simpler := unicodedata.normalize("NFKC", sign)) == sign:
        return f"{{[}}U+{ord(sign):04X}]"
    script = _SCRIPTS.get(unicodedata.decomposition(sign).partition(" ")[0])
    return f"\\{script}{{{escaped(simpler)}}}" if script else escaped(simpler)
