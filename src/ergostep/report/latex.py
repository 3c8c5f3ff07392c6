"""Any text in ASCII that pdfLaTeX takes with no package."""

import unicodedata

_SIGNS = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{c: f"{{{c}}}" for c in "[]*"},
    **{c: f"${c}$" for c in "<>|"},
    **{"–": "--", "—": "---", "…": r"\dots{}", "−": "$-$", "°": r"$^\circ$", "′": "$'$"},
    **{"ø": r"{\o}", "Ø": r"{\O}", "ß": r"{\ss}", "æ": r"{\ae}", "ł": r"{\l}", "µ": r"$\mu$"},
}
_MATH = (
    "±pm ×times ·cdot ≤leq ≥geq ≈approx ∞infty ∂partial ∇nabla ⟨langle ⟩rangle ℏhbar ħhbar ℓell →to"
)
_MATH += " ϕphi φvarphi ϵepsilon εvarepsilon ϑvartheta ςvarsigma λlambda ΛLambda"
_SIGNS |= {word[0]: f"$\\{word[1:]}$" for word in _MATH.split()}
# These capitals have no command, since they look like Latin ones.
_SIGNS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)


def latex(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(c: str) -> str:
    if c in _SIGNS or c.isascii():
        return _SIGNS.get(c, c)
    words, parts = unicodedata.name(c, "").split(), unicodedata.normalize("NFKD", c)
    if words[:1] == ["GREEK"] and ("α" <= c <= "ω" or "Α" <= c <= "Ω"):
        return f"$\\{words[-1].lower() if c.islower() else words[-1].title()}$"
    if words[:1] in (["SUPERSCRIPT"], ["SUBSCRIPT"]):
        place = "^" if words[0] == "SUPERSCRIPT" else "_"
        return f"${place}{{\\mbox{{\\scriptsize {latex(parts)}}}}}$"
    if len(parts) == 2 and parts[0].isascii() and parts[1] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    return "".join(map(_character, parts)) if parts != c else f"U+{ord(c):04X}"
