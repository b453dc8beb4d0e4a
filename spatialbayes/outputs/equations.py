"""Typesets the plain-text equations of a model as MathML, which browsers draw without scripts.

Names stay those of the summary. The notation is ``a[b]`` for a subscript, ``a^b``, ``a²``, ``√a``
and ``a / b`` with spaces; everything else is shown as it is.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

_TOKEN = re.compile(
    r"`[^`]*`|(?<!\w)'[^']*'|\"[^\"]*\"|\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![A-Za-z_])"
    r"|[^\W²³ᵀ₁₂]+(?:['.][^\W\d²³ᵀ₁₂]+)*|\s+|."
)
_SCRIPTS = {"²": "2", "³": "3", "ᵀ": "T", "₁": "1", "₂": "2"}
_SIGNS = {"-": "\N{MINUS SIGN}", "~": "\N{TILDE OPERATOR}"}
_GAP = '<mspace width="0.28em"></mspace>'
_FONT = "font-family: 'Cambria Math', 'STIX Two Math', 'DejaVu Math TeX Gyre', math, serif"
_LONGEST = 60  # characters in a bracket that is kept on one line


@dataclass(frozen=True)
class _Atom:
    markup: str
    text: str = ""  # of a sign or space; an operand has none
    inside: str | None = None  # a bracket's markup without the brackets
    parts: tuple["_Atom", ...] = ()  # a long bracket's, between which a line may break


_SPACE = _Atom(_GAP, " ")


def mathml(line: str) -> str:
    """One equation. MathML never wraps, so each run between spaces is an element of its own."""
    runs = [""]
    for atom in _unfolded(_atoms(line)):
        if atom is _SPACE:
            runs.append("")
        else:
            runs[-1] += atom.markup
    start = '<math displaystyle="true" style="font-family: inherit">'
    drawn = " ".join(f"{start}{run}</math>" for run in runs if run)
    return f'<span role="math" aria-label="{escape(line)}" style="{_FONT}">{drawn}</span>'


def _unfolded(atoms: list[_Atom] | tuple[_Atom, ...]) -> Iterator[_Atom]:
    for atom in atoms:
        yield from _unfolded(atom.parts) if atom.parts else [atom]


def _atoms(text: str) -> list[_Atom]:
    atoms: list[_Atom] = []
    at = 0
    while at < len(text):
        token = _TOKEN.match(text, at).group()  # type: ignore[union-attr]
        if token in "([" and (end := _closing(text, at)):
            token = text[at:end]
        at += len(token)
        follows = bool(atoms) and not atoms[-1].text
        if len(token) > 2 and token[0] == "[" and follows:
            atoms[-1] = _Atom(f"<msub>{atoms[-1].markup}{_verbatim(token[1:-1])}</msub>")
        elif token in _SCRIPTS and follows:
            tag = "msub" if token in "₁₂" else "msup"
            atoms[-1] = _Atom(f"<{tag}>{atoms[-1].markup}<mn>{_SCRIPTS[token]}</mn></{tag}>")
        elif len(token) > 1 and token[0] == "(":
            atoms.append(_bracket(token, atoms.pop() if follows else None))
        else:
            atoms.append(_single(token))
    return _fractions(_roots_and_powers(atoms))


def _closing(text: str, start: int) -> int:
    """Just past the bracket's partner, or 0 if it has none."""
    pair, depth = {"(": "()", "[": "[]"}[text[start]], 0
    for at in range(start, len(text)):
        depth += (text[at] == pair[0]) - (text[at] == pair[1])
        if not depth:
            return at + 1
    return 0


def _verbatim(text: str) -> str:
    return f"<mtext>{escape(text)}</mtext>"


def _single(token: str) -> _Atom:
    if token.isspace():
        return _SPACE
    if len(token) == 1 and not token.isalnum():
        sign = escape(_SIGNS.get(token, token))
        return _Atom(f"<mo lspace='0' rspace='0' stretchy='false'>{sign}</mo>", token)
    if token[0].isdigit():
        return _Atom(f"<mn>{escape(token)}</mn>")
    symbol = len(token) == 1 and token not in "aA"  # those two are English
    return _Atom(f"<mi>{token}</mi>" if symbol else _verbatim(token))


def _bracket(token: str, function: _Atom | None) -> _Atom:
    name = [function] if function else []
    inner = _atoms(token[1:-1])
    tall = f"<mo stretchy='{str('<mfrac>' in _row(inner)).lower()}'>"
    whole = _row([*name, _Atom(f"<mrow>{tall}(</mo>{_row(inner)}{tall})</mo></mrow>")])
    parts = (*name, _single("("), *inner, _single(")")) if len(token) > _LONGEST else ()
    return _Atom(whole, inside=None if function else _row(inner), parts=parts)


def _row(atoms: list[_Atom]) -> str:
    return f"<mrow>{''.join(atom.markup for atom in atoms)}</mrow>"


def _bare(atom: _Atom) -> str:
    return atom.inside or atom.markup


def _roots_and_powers(atoms: list[_Atom]) -> list[_Atom]:
    done: list[_Atom] = []
    for atom in atoms:
        sign = done[-1].text if done and not atom.text else ""
        if sign == "√":
            done[-1] = _Atom(f"<msqrt>{_bare(atom)}</msqrt>")
        elif sign == "^" and len(done) > 1 and not done[-2].text:
            done[-2:] = [_Atom(f"<msup>{done[-2].markup}{_bare(atom)}</msup>")]
        else:
            done.append(atom)
    return done


def _fractions(atoms: list[_Atom]) -> list[_Atom]:
    # A formula's ** binds more tightly than its /, and is not parsed here.
    if any(atom.text == "*" for atom in atoms):
        return atoms
    done: list[_Atom] = []
    for atom in atoms:
        done.append(atom)
        if [own.text for own in done[-5:]] == ["", " ", "/", " ", ""]:
            done[-5:] = [_Atom(f"<mfrac>{_bare(done[-5])}{_bare(atom)}</mfrac>")]
    return done
