"""Names and users' text in LaTeX."""

from html.entities import codepoint2name

from harvestopt.output.notation import greek_letter

_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}
_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega"
)
_COMMANDS = {
    *_LETTERS.split(),
    *["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"],
}


def escaped(text: str) -> str:
    def one(char: str) -> str:
        name = codepoint2name.get(ord(char), "")
        return f"$\\{name}$" if name in _COMMANDS else _ESCAPES.get(char, char)

    return "".join(map(one, " ".join(text.split())))


def symbol_latex(name: str) -> str:
    """`X_f` has a subscript, `lambda` is a Greek letter, and a longer name is one word."""
    stem, _, index = name.removesuffix("'").partition("_")

    def word(text: str) -> str:
        letter = codepoint2name.get(ord(text)) if len(text) == 1 else text if greek_letter(text) else None
        if letter in _COMMANDS:
            return f"\\{letter}"
        if text.isascii():
            return text if len(text) == 1 or text.isdigit() else rf"\mathit{{{escaped(text)}}}"
        return rf"\textit{{{escaped(text)}}}"

    return word(stem) + "'" * name.endswith("'") + (f"_{{{word(index)}}}" if index else "")
