"""Guessing what a transaction moves: its cash, its currency and its securities."""

import re
from collections.abc import Iterator, Set
from decimal import Decimal

from qiskit_mbo._types import Mask
from qiskit_mbo.settlement.batch.assembly import UNNAMED_CURRENCY
from qiskit_mbo.settlement.batch.currencies import CODES, is_currency
from qiskit_mbo.settlement.files.cells import possible_values, text_of
from qiskit_mbo.settlement.files.guessing.guess import (
    HARMLESS,
    ROUNDING,
    Doubt,
    Guess,
    has_figures,
    holds,
    is_net_of,
    is_unknown,
    remark,
)
from qiskit_mbo.settlement.files.headers import split_scale, split_unit
from qiskit_mbo.settlement.files.tables import Column, is_something
from qiskit_mbo.settlement.files.words import FLAGS, says, words_in

_PRICES = "price", "percent_price"
_PAIR = re.compile("({0})[-/. ]?({0})".format("|".join(sorted(CODES))))


def find_legs(guess: Guess, assets: Set[str], held: Set[str]) -> None:
    """``assets`` are all that the accounts list, and ``held`` the securities among them."""
    paid_in = {
        text
        for c in guess.every("currency")
        or guess.sure("currency")[:1]
        or guess.spare("currency")[:1]
        for text in c.texts
    }
    for field in ("amount", *_PRICES, "lot_size", "minimum_part"):
        rivals = guess.sure(field) + [
            c for c in guess.spare(field) if c.is_numbers or not len(guess.table)
        ]
        # Beside amounts in several currencies, "Amount (USD)" is only their worth in one.
        own = [
            c for c in rivals if (unit := split_unit(c.header)[1]) not in CODES or paid_in <= {unit}
        ]
        guess.choose(field, own or rivals)
    if "amount" in guess and not _is_final(guess):
        charges = [c for c in guess.spare() if has_figures(c) and c.says("charges", "accrued")]
        for net in guess.spare("amount") + [c for c in guess.doubts if c.says("net")]:
            if net.says("net") and is_net_of(net, guess["amount"], charges):
                guess.release("amount")
                guess.assign(net, "amount")
                break

    def is_money(column: Column) -> bool:
        # One currency for a whole batch whose accounts name none tells nothing apart.
        is_idle = UNNAMED_CURRENCY in assets and not column.varies
        return not is_idle and all(is_currency(text) or text in assets for text in column.texts)

    named = [column for column in guess.spare("currency") if column.sample and is_money(column)]
    coded = [c for c in guess.spare() if c.is_currencies and is_money(c)]
    coded = [column for column in coded if not column.says("free_text", "other_currency")]
    sure = guess.sure("currency")
    is_settled = "amount" in guess and guess["amount"].says("final")
    guess.choose(
        "currency", [c for c in sure if is_settled and c.says("final")] or sure or named or coded
    )

    evident = [column for column in guess.spare() if _names_securities(column, held)]
    counts = guess.sure("quantity") or [c for c in guess.spare("quantity") if c.is_numbers]
    if not counts and (guess.sure("security") or any(not c.says("free_text") for c in evident)):
        others = "lots", "remainders", "done", "label", "statistic", "charges"
        counts = [
            c for c in guess.spare() if c.is_numbers and c.says("sizes") and not c.says(*others)
        ]
        counts = counts if len(counts) == 1 and not guess.meaning(counts[0]).field else []
    named = [column for column in guess.spare("security") if column.sample]
    if sure := guess.sure("security"):
        guess.choose("security", sure + [c for c in named if c.names(held) and c not in sure], held)
    elif counts or "quantity" in guess:
        guess.choose("security", evident or named, held)
    guess.choose("quantity", counts if "security" in guess else guess.sure("quantity"))


def _names_securities(column: Column, held: Set[str]) -> bool:
    return (column.names(held) and not column.is_numbers) or (
        column.is_isins and not column.says("related")
    )


def _is_final(guess: Guess) -> bool:
    return "amount" in guess.chosen or guess["amount"].says("net")


def _priced(guess: Guess) -> bool:
    """Whether the cash of any row is worked out from a price."""
    stated = guess["amount"].filled if "amount" in guess else False
    return any((price.filled > stated).any() for price in guess.every(*_PRICES))


def _is_cost(guess: Guess, rows: Mask, *extra: Column, within: Decimal = ROUNDING) -> bool:
    """Whether the amount, less any ``extra``, is price × quantity, per unit or per hundred."""

    def fits(amount: Decimal, quantity: Decimal, price: Decimal, *more: Decimal) -> bool:
        costs = (quantity * price / per + sum(more) for per in (1, 100))
        return any(abs(amount - cost) < max(ROUNDING, (within - ROUNDING) * cost) for cost in costs)

    prices = guess.every(*_PRICES)
    if not (prices and "quantity" in guess and "amount" in guess):
        return False
    columns = [guess["amount"], guess["quantity"], prices[0], *extra]
    return holds(fits, columns, rows & columns[0].filled)


def names_traders(guess: Guess) -> bool:
    """Whether the headers of the parties speak of trading, and not of paying."""
    if "side" in guess:
        return not guess["side"].words.isdisjoint(("buy", "sell", "b", "s"))
    return "deliverer" in guess or any(column.says("trading") for column in guess.every("payer"))


def check_legs(guess: Guess) -> None:
    """Doubts about the columns that are read."""
    if "security" not in guess:
        guess.require("amount")
    elif not guess.every("amount", *_PRICES):
        guess.faults.warn(f"{guess.table.name} has no amount or price: all deliveries are free.")
    for left, whole in (("quantity", "amount"), ("amount", "quantity")):
        if left in guess and whole in guess and guess[left].says("remainders"):
            totals = [c for c in guess.spare(left) if c.is_numbers and c.differs(guess[left]).any()]
            is_told = (
                whole in guess.chosen
                or guess[whole].says("remainders")
                or "original_quantity" in guess
            )
            if totals and not is_told and not _is_cost(guess, guess[left].filled):
                problem = f"it may be for all of {totals[0].label!r}, and not for what is left"
                cure = f'; if so, add --column "original_quantity={totals[0].label}"' * (
                    left == "quantity"
                )
                guess.doubts[guess[whole]] = Doubt(
                    f'{problem}{cure}; if not, confirm it with --column "{whole}={guess[whole].label}"'
                )
    if not _priced(guess):
        return
    accrued = [column for column in guess.spare("accrued") if column.is_numbers]
    if "price" in guess and "dirty" in guess["price"].header.lower():
        guess.doubts.update(dict.fromkeys(accrued, HARMLESS))
    else:
        guess.choose("accrued", accrued)
    if "price" in guess and "quantity" in guess and "price" not in guess.chosen:
        _check_basis(guess, guess["price"], guess["quantity"])


def _check_basis(guess: Guess, price: Column, quantity: Column) -> None:
    """A bond's price is per hundred of its face value, often with no percent sign."""
    bare = [cell for cell in price.sample if "%" not in text_of(cell)]
    near_par = [cell for cell in bare if any(20 <= size <= 200 for size in possible_values(cell))]
    if split_unit(price.header)[1] or not near_par:
        return
    accrues = "accrued" in guess and guess["accrued"].says_something
    if quantity.says("face") and accrues and near_par == bare:
        if guess["accrued"].filled[price.filled].all():
            return guess.assign(price, "percent_price")
    # Nearly all ISINs in XS are debt, and debt is traded in large round sizes.
    is_round = holds(lambda size: size >= 10_000 and not size % 1000, [quantity], quantity.filled)
    texts = [text for c in guess.table.columns if not c.says("reason") for text in c.texts[:50]]
    is_debt = any(
        says(text, "debt") or text == "%" or (is_round and re.fullmatch("XS.{10}", text))
        for text in texts
        if len(text) < 40
    )
    is_named = any(column.says("bonds") for column in guess.spare())
    if accrues or is_debt or is_named or quantity.says("face") or price.says("face"):
        guess.doubts[price] = Doubt(
            "a bond's price may be per unit or per hundred of face value. Say which with "
            f'--column "price={price.label}" or --column "percent_price={price.label}", or write '
            "a percent sign on each price that is per hundred"
        )
    return None


def of_assets(guess: Guess, column: Column, held: Set[str]) -> Iterator[Doubt]:
    """Doubts about a column that names securities or currencies."""
    covered = guess["security"].filled if "security" in guess else False
    is_text, field = column.says("free_text"), guess.meaning(column).field
    if _names_securities(column, held) and (column.filled > covered).any():
        if (is_text and field != "security") or column.says("related"):
            yield remark("names securities")
        yield Doubt("it names securities, whose delivery needs a security and a quantity")
    if column.is_mostly(_PAIR.fullmatch) and not is_text and (column.filled > covered).any():
        if names_traders(guess):
            yield Doubt("an exchange of currencies needs a row for each of its two payments")
    is_named = column.says("currency") and not column.says("money", "statistic")
    is_codes = 2 * sum(map(is_currency, column.texts)) > len(column.texts)
    if not (field == "currency" or is_codes or (is_named and "currency" not in guess)):
        return
    if "currency" not in guess:
        if (is_named or not is_text) and (column.varies or field):
            yield Doubt("it may be the currency of the amounts", "currency" * column.is_currencies)
        yield remark("holds currencies") if column.varies else HARMLESS
    own = guess["currency"]
    if is_text or column.says("charges") or not (rows := column.differs(own)).any():
        yield HARMLESS
    if _priced(guess):
        yield Doubt("the price may be in this currency, and not in that of the cash")
    if "amount" in guess and not guess.chosen >= {"amount"} and column.says("trade_terms"):
        amount = guess["amount"]
        is_alike = amount.says("trade_terms") and not own.says("trade_terms")
        is_unchanged = _is_cost(guess, rows, within=Decimal("0.03")) and not amount.says("final")
        has_own_amount = any(c.says("money") and c.says("trade_terms") for c in guess.spare())
        is_open = own.says("final") and not (
            amount.says("net") or has_own_amount or guess.every(*_PRICES)
        )
        if is_alike or is_unchanged or is_open:
            yield Doubt(f"{amount.label!r} may be in this currency, and not in {own.label!r}")
    if column.says("other_currency") or "currency" in guess.chosen or own.says("final"):
        yield HARMLESS
    yield Doubt(
        f"it differs from {own.label!r}, and may be what is paid", "currency" * column.is_currencies
    )


def of_sizes(guess: Guess, column: Column, held: Set[str], live: Mask) -> Iterator[Doubt]:
    """Doubts about a column that may change how much moves."""
    if any(split_scale(text)[1] for text in column.texts[:50] if not column.is_numbers):
        yield Doubt("it may scale the amounts; if so, give them a scale in a mapping")
    if not column.is_numbers or column.says("label"):
        return
    named = guess.meaning(column).field
    field = "quantity" if named == "quantity" or column.says("sizes") else "amount"
    if column.says("remainders") and not (column.is_among(FLAGS) or field in guess.chosen):
        if field not in guess or (column.differs(guess[field]) & live).any():
            yield Doubt("it may be what is left to settle", field * column.says("sizes", "money"))
        yield HARMLESS
    if not column.says_something:
        yield HARMLESS
    if column.says("done") and not column.says("aside"):
        is_left = any(c.says("remainders") for c in guess.every("amount", "quantity"))
        is_moot = is_left or not (column.where(is_something) & live).any()
        yield (
            HARMLESS if is_moot else Doubt("some rows may have settled before, in full or in part")
        )
    if column.says("lots") and not column.says("charges"):
        if "partial" in guess and guess["partial"].says_something:
            yield Doubt(
                "it may limit the parts",
                "minimum_part" if "min" in column.header.lower() else "lot_size",
            )
    elif "security" not in guess:
        yield from _of_missing_securities(guess, column, held)
    elif named == "quantity" and "quantity" in guess and "quantity" not in guess.chosen:
        if (column.filled > guess["quantity"].filled).any() or (
            column.says("net") and column.differs(guess["quantity"]).any()
        ):
            yield Doubt("it may be the quantity delivered", "quantity")
    elif not guess.every("amount", *_PRICES, "free", "against_payment", "payment_type"):
        kind = "price" if column.says("price") else "amount" * column.says("money", "gross", "net")
        yield Doubt(f"there is no amount or price, and this may be the {kind or 'cash'}", kind)
    if _priced(guess):
        if column.says("conversions") and any(possible_values(c) != {1} for c in column.sample):
            yield Doubt("cash is worked out from the price, which this may scale")
        if column.says("charges", "accrued"):
            yield Doubt("cash is worked out from the price, and this may come on top")
        if column.says("money") and not column.says("statistic") and "amount" not in guess:
            yield Doubt("cash is worked out from the price, but this may be the amount", "amount")
    if "amount" in guess:
        yield from _of_other_sums(guess, column)


def _of_missing_securities(guess: Guess, column: Column, held: Set[str]) -> Iterator[Doubt]:
    names = [
        c
        for c in guess.table.columns
        if c.sample and c not in guess.rules and not (c.is_numbers or c.is_among(FLAGS))
    ]
    is_named = any(guess.meaning(c).field == "security" or c.says("securities") for c in names)
    may_name = is_named or any(map(is_unknown, names)) or column.says("sizes")
    may_count = (
        (held or names_traders(guess))
        and may_name
        and is_unknown(column)
        and not column.says("money")
    )
    is_face = is_named and "notional" in words_in(column.header)
    if column.header and (may_count or is_face or guess.meaning(column).field == "quantity"):
        yield Doubt("it may be a quantity of securities, which needs a security column too")


def _of_other_sums(guess: Guess, column: Column) -> Iterator[Doubt]:
    own, is_final = guess["amount"], _is_final(guess)
    if column.says("accrued"):
        if not (is_final or _is_cost(guess, column.filled, column)):
            problem = f"{own.label!r} may or may not include it"
            yield Doubt(f'{problem}; if it does, say so with --column "amount={own.label}"')
    elif column.says("charges") and not column.says("net"):
        yield HARMLESS if is_final else remark("may be due beside the amount")
    elif guess.meaning(column).field == "amount" or (column.says("money") and column.says("net")):
        if "amount" in guess.chosen or (is_final and not column.says("net")):
            yield HARMLESS
        if column.differs(own).any():
            is_aside = column.says("gross", "statistic", "aside") or split_unit(column.header)[1]
            if (is_aside or own.says("final")) and not (column.filled > own.filled).any():
                yield remark("may be the amount")
            yield Doubt(f"it differs from {own.label!r}, and may be what moves", "amount")
        yield HARMLESS
