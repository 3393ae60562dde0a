"""Settles what a book's columns are: its sides, its fields, and those that must not be dropped."""

from jaxopt_amer.cli.book.arguments import BookArguments
from jaxopt_amer.cli.book.cells import quoted
from jaxopt_amer.cli.book.fields import find_fields, named_columns
from jaxopt_amer.cli.book.findings import Findings
from jaxopt_amer.cli.book.flags import flagged
from jaxopt_amer.cli.book.headings import key
from jaxopt_amer.cli.book.sheet import Sheet
from jaxopt_amer.cli.book.sides import Sides, find_sides, unfold
from jaxopt_amer.cli.book.suspects import Suspects


def settle_columns(
    sheet: Sheet, arguments: BookArguments, findings: Findings
) -> tuple[dict[str, int], Suspects]:
    """The column of each field. A chain is unfolded, unless the flags pick one side's columns."""
    if sides := find_sides(sheet):
        if _is_one_side(sheet, sides, arguments):
            findings.problems += _wrong_sides(sheet, sides, arguments)[:1]
        else:
            findings.notes.append(_side_note(sides, arguments))
            unfold(sheet, sides, arguments.type)
    ignored = _ignored(sheet, arguments, findings)
    fields = find_fields(sheet, arguments, ignored, findings)
    named = named_columns(arguments)
    waived = {*named, *flagged(arguments), "underlying", "vol", "quote", "as_of", "maturity"}
    if (
        waived & {"dividend_yield", "dividend_amount"}
        or arguments.cash_dividend
        or arguments.dividends
    ):
        waived.add("cash")
    if "forward" not in fields:
        waived.add("forward")
    unused = {*range(len(sheet.header))} - {*fields.values(), *ignored}
    return fields, Suspects(sheet, unused, waived)


def _ignored(sheet: Sheet, arguments: BookArguments, findings: Findings) -> set[int]:
    found = set()
    for name in arguments.ignore:
        alike = {i for i, heading in enumerate(sheet.header) if key(heading) == key(name)}
        with findings.going_on():
            found |= alike or {sheet.column(name, "--ignore")}
    return found


def _is_one_side(sheet: Sheet, sides: Sides, arguments: BookArguments) -> bool:
    """Whether each row makes one option as it stands, with no column of the other side's."""
    trial = Findings()
    fields = find_fields(sheet, arguments, _ignored(sheet, arguments, trial), trial)
    has, named = {*fields, *flagged(arguments)}, named_columns(arguments)
    used = {sides.side_of(column) for field, column in fields.items() if field not in named}
    is_enough = has & {"type", "symbol"} and has & {"vol", "quote", "bid"} and not trial.choices
    return bool(is_enough) and used <= {None, arguments.type}


def _wrong_sides(sheet: Sheet, sides: Sides, arguments: BookArguments) -> list[str]:
    columns = [sheet.column(name, "--column") for name in named_columns(arguments).values() if name]
    return [
        f"Column {column + 1}, {quoted(sheet.header[column])}, belongs to the {side}s, but --type "
        f"is {arguments.type}. Leave out --column, and each side gets its own."
        for column in columns
        if arguments.type and sides.is_marked
        if (side := sides.side_of(column)) not in (None, arguments.type)
    ]


def _side_note(sides: Sides, arguments: BookArguments) -> str:
    kept = f"--type keeps the {arguments.type}s" if arguments.type else "each has its own row now"
    first = "calls" if sides.pairs[-1].call < sides.pairs[-1].put else "puts"
    guess = "" if sides.is_marked else f" No label says so, but the {first} seem to come first."
    return f"Calls and puts stand side by side; {kept}.{guess}"
