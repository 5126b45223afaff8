"""Users' text, made fit to show."""


def printable(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


def short(text: str, most: int = 28) -> str:
    return printable(text if len(text) <= most else text[: most - 1] + "\u2026")
