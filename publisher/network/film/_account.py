"""How far a print got, in words."""

from collections.abc import Collection, Sequence


def account(wanted: Collection[int], accepted: Sequence[int], in_doubt: int | None) -> str:
    unsent = [n for n in wanted if n not in (*accepted, in_doubt)]
    if len(unsent) == len(wanted):
        return "Nothing was printed."
    parts = (
        accepted and f"The printer has accepted film {listed(accepted)}.",
        in_doubt and f"Film {in_doubt} may or may not come out: look first.",
        unsent and f"Not printed: film {listed(unsent)}.",
    )
    return " ".join(str(part) for part in parts if part)


def listed(numbers: Sequence[int]) -> str:
    """Such as "1-3,5", which is how films are chosen."""
    starts = [n for n in sorted(numbers) if n - 1 not in numbers]
    ends = [n for n in sorted(numbers) if n + 1 not in numbers]
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True))
