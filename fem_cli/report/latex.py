"""Text and tables for pdflatex, with no package for fonts or symbols."""

import unicodedata

from fem_cli.report.table import Column
from fem_cli.report.text import MISSING, printable


def _pairs(table: str) -> dict[str, str]:
    """From words that are in turn a character and its LaTeX."""
    words = table.split()
    return dict(zip(words[::2], words[1::2], strict=True))


_TEXT = _pairs(r"""
    & \&   % \%   $ \$   # \#   _ \_   { \{   } \}   [ {[}   ] {]}   * {*}   ` {`}   " ''
    ~ \textasciitilde{}   ^ \textasciicircum{}   \ \textbackslash{}
    | \textbar{}   < \textless{}   > \textgreater{}
    ‘ {`}   ’ '   “ ``   ” ''   – --   — ---   § \S{}
    ß \ss{}   ø \o{}   Ø \O{}   ł \l{}   Ł \L{}   ı \i{}   æ \ae{}   Æ \AE{}   œ \oe{}   Œ \OE{}
""")
# Greek letters that look like Latin ones have no command.
_TEXT |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_MATHEMATICS = _pairs(r"""
    α \alpha   β \beta   γ \gamma   δ \delta   ϵ \epsilon   ε \varepsilon   ζ \zeta   η \eta
    θ \theta   ϑ \vartheta   ι \iota   κ \kappa   λ \lambda   μ \mu   ν \nu   ξ \xi   π \pi
    ϖ \varpi   ρ \rho   ϱ \varrho   σ \sigma   ς \varsigma   τ \tau   υ \upsilon   ϕ \phi
    φ \varphi   χ \chi   ψ \psi   ω \omega
    Γ \Gamma   Δ \Delta   Θ \Theta   Λ \Lambda   Ξ \Xi   Π \Pi   Σ \Sigma   Υ \Upsilon   Φ \Phi
    Ψ \Psi   Ω \Omega
    − -   ± \pm   ∓ \mp   × \times   ÷ \div   ∗ \ast   · \cdot   ⋅ \cdot   • \bullet   ⁄ /
    ≤ \leq   ≥ \geq   ≠ \neq   ≪ \ll   ≫ \gg   ∝ \propto   ≈ \approx   ∼ \sim   ≃ \simeq   ≡ \equiv
    ∂ \partial   ∇ \nabla   ∆ \Delta   ∞ \infty   √ \surd   ∫ \int   ∑ \sum   ∏ \prod
    ∈ \in   ⊂ \subset   ∪ \cup   ∩ \cap   ⊗ \otimes   ⊥ \perp   ⟨ \langle   ⟩ \rangle   ‖ \|
    → \to   ← \leftarrow   ↔ \leftrightarrow   ⇒ \Rightarrow   ° ^\circ   ′ '   ℓ \ell   ℏ \hbar
""")
_SYMBOLS = _TEXT | {char: f"${command}$" for char, command in _MATHEMATICS.items()}
_ACCENTS = {
    unicodedata.lookup(f"COMBINING {name}"): command
    for name, command in {
        "GRAVE ACCENT": "`",
        "ACUTE ACCENT": "'",
        "CIRCUMFLEX ACCENT": "^",
        "TILDE": "~",
        "MACRON": "=",
        "BREVE": "u",
        "DOT ABOVE": ".",
        "DIAERESIS": '"',
        "RING ABOVE": "r",
        "DOUBLE ACUTE ACCENT": "H",
        "CARON": "v",
        "CEDILLA": "c",
    }.items()
}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}

# The page is cut to the table. These are in centimetres, for the 10 pt font.
_CHARACTER_WIDTH = 0.19
_COLUMN_GAP = 0.45
_ROW_HEIGHT = 0.45
_MARGIN = 1
_HEADING_HEIGHT = 3
_LARGEST_PAGE = 500  # TeX's lengths end at 575 cm
_POWER_OF_TEN = 3  # how many more characters "x 10^n" takes than "e+n"


def for_latex(text: str) -> str:
    """Text that prints as itself. A character that LaTeX lacks is written as its code point."""
    return "".join(map(_character, unicodedata.normalize("NFC", printable(text))))


def _character(char: str) -> str:
    if char in _SYMBOLS or char.isascii():
        return _SYMBOLS.get(char, char)
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # Unicode knows plain forms of the micro sign, fractions, raised digits and the like.
    plain = unicodedata.normalize("NFKC", char)
    if plain == char:
        return f"(U+{ord(char):04X})"
    text = "".join(map(_character, plain))
    script = _SCRIPTS.get(unicodedata.decomposition(char).partition(" ")[0])
    return f"{script}{{{text}}}" if script else text


def _cell(text: str, numeric: bool) -> str:
    mantissa, _, exponent = text.partition("e")
    if numeric and exponent.lstrip("+-").isdecimal():
        return f"${mantissa} \\times 10^{{{int(exponent)}}}$"
    return "--" if text == MISSING else for_latex(text)


def _width(column: Column) -> float:
    texts = [column.title, *column.texts]
    length = max(len(text) + (_POWER_OF_TEN if "e" in text else 0) for text in texts)
    return _COLUMN_GAP + _CHARACTER_WIDTH * length


def latex_document(table: list[Column], caption: str = "") -> str:
    """A whole document. With the package `standalone`, a paper can \\input it as it is."""
    cells = [[_cell(text, column.numeric) for text in column.texts] for column in table]
    rows = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
    width = min(2 * _MARGIN + sum(map(_width, table)), _LARGEST_PAGE)
    height = min(2 * _MARGIN + _HEADING_HEIGHT + _ROW_HEIGHT * len(rows), _LARGEST_PAGE)
    alignments = "".join("r" if column.numeric else "l" for column in table)
    above = []
    if caption:
        width = max(width, 2 * _MARGIN + _COLUMN_GAP + _CHARACTER_WIDTH * len(caption))
        above = [rf"\multicolumn{{{len(table)}}}{{c}}{{{for_latex(caption)}}} \\"]
    page = f"paperwidth={width:.0f}cm,paperheight={height:.0f}cm,margin={_MARGIN}cm"
    lines = [
        r"\documentclass{article}",
        r"\usepackage{booktabs}",
        rf"\usepackage[{page}]{{geometry}}",
        r"\pagestyle{empty}",
        r"\begin{document}",
        r"\noindent",
        rf"\begin{{tabular}}{{{alignments}}}",
        *above,
        r"\toprule",
        " & ".join(for_latex(column.title) for column in table) + r" \\",
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"
