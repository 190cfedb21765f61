"""Wording that commands, pages and discs share. It imports nothing, so `--help` stays quick."""


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
