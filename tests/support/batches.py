"""Random batches with every rule, and a slow, obvious judge of answers in exact fractions."""

from collections import defaultdict
from decimal import Decimal
from fractions import Fraction
from itertools import product

from hypothesis import strategies as st

from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement

PARTIES = ("A", "B", "C")
RATES = {"EUR": Decimal(1), "JPY": Decimal("0.0061")}


def _sometimes(strategy, otherwise, one_in=4):
    return st.integers(1, one_in).flatmap(lambda n: strategy if n == 2 else st.just(otherwise))


def _money(currency, wide):
    """Sums that often differ by a single minor unit; if ``wide``, from that unit to 10¹²."""
    unit = Decimal(1) if currency == "JPY" else Decimal("0.01")
    sizes = [0, 1, 2, 3, 5, 8] + ([1000, 10**6, 10**9, 5 * 10**11, 10**12] if wide else [])
    return st.builds(
        lambda size, nudge: min(Decimal(10**12), max(unit, size + nudge * unit)),
        st.sampled_from(sizes),
        st.integers(-1, 1),
    )


@st.composite
def batches(draw, *, partial=True, wide=True, max_size=7):
    """A ``TransactionSettlement`` that may use any rule, with any objective."""
    ids = [f"T{number}" for number in range(draw(st.integers(2, max_size)))]
    transactions = []
    for id in ids:
        payer, payee = draw(st.permutations(PARTIES))[:2]
        currency = draw(_sometimes(st.just("JPY"), "EUR", 6))
        kind = draw(st.sampled_from(["payment", "payment", "dvp", "dvp", "free"]))
        delivery = () if kind == "payment" else ("S", draw(st.integers(1, 7)))
        amount = None if kind == "free" else draw(_money(currency, wide))
        others = st.lists(st.sampled_from([o for o in ids if o != id]), min_size=1, max_size=2)
        transactions.append(
            Transaction(
                *(id, payer, payee, amount, currency, *delivery),
                weight=Decimal(draw(st.integers(0, 9))) / 2,
                priority=draw(_sometimes(st.integers(-1, 2), 0, 3)),
                after=draw(_sometimes(others, (), 6)),
                group=draw(_sometimes(st.sampled_from("GH"), None)),
                hold=draw(_sometimes(st.just(True), False, 12)),
                partial=partial and draw(st.booleans()),
            )
        )
    accounts = []
    for party in PARTIES:
        pool_limit = draw(_sometimes(st.sampled_from([0, 0, 2]), None, 2))
        for asset, factor in (("EUR", "1"), ("JPY", "0.0061"), ("S", "1.5")):
            size = st.integers(0, 8) if asset == "S" else _money(asset, wide)
            rules = {"credit_limit": draw(_sometimes(size | st.just("unlimited"), 0, 3))}
            if pool_limit is not None:
                haircut = draw(_sometimes(st.sampled_from(["0.1", "0.25", "1"]), 0, 2))
                rules |= {"facility": "F", "exchange_factor": factor, "haircut": haircut}
                rules["pool_limit"] = pool_limit
            sign = draw(_sometimes(st.just(-1), 1, 8))
            accounts.append(Account(party, asset, sign * draw(size), **rules))
    objective = draw(st.sampled_from(["count", "value", "weight", "blend"]))
    return TransactionSettlement(transactions, accounts, objective, rates=RATES)


def parts_in(report, settlement):
    """What a report settles, as ``(amount, quantity)`` by id."""
    whole = {item.id: (item.amount, item.quantity) for item in settlement.transactions}
    return {id: whole[id] for id in report.settled} | report.partial


def closing_balances(settlement, parts):
    balances = defaultdict(Fraction)
    for account in settlement.accounts:
        balances[account.party, account.asset] = Fraction(account.balance)
    for item in settlement.transactions:
        amount, quantity = map(Fraction, parts.get(item.id, (0, 0)))
        for asset, size in ((item.currency, amount), (item.security, -quantity)):
            if size:
                balances[item.payer, asset] -= size
                balances[item.payee, asset] += size
    return dict(balances)


def is_allowed(settlement, parts):
    """Whether an answer keeps every limit and rule."""
    opening, closing = closing_balances(settlement, {}), closing_balances(settlement, parts)
    checks, pools, pool_limits = [], defaultdict(lambda: [0, 0]), defaultdict(int)
    for account in settlement.accounts:
        key, pool = (account.party, account.asset), (account.party, account.facility)
        checks.append((opening[key], closing[key], account.credit_limit))
        if account.facility:
            pool_limits[pool] = account.pool_limit or pool_limits[pool]
            for side, balance in enumerate((opening[key], closing[key])):
                kept = 1 - Fraction(account.haircut) if balance > 0 else 1
                pools[pool][side] += Fraction(account.exchange_factor) * kept * balance
    checks += [(*values, pool_limits[pool]) for pool, values in pools.items()]
    if any(after < before and after < -limit for before, after, limit in checks):
        return False

    share, groups = {}, defaultdict(list)
    for item in settlement.transactions:
        amount, quantity = map(Fraction, parts.get(item.id, (0, 0)))
        done, size = (quantity, item.quantity) if item.quantity else (amount, item.amount)
        share[item.id] = done / Fraction(size)
        groups[item.group].append(share[item.id])
    groups.pop(None, None)
    return all(len(g) == 1 or set(g) in ({0}, {1}) for g in groups.values()) and all(
        (share[item.id] in (0, 1) or item.partial)
        and not (item.hold and share[item.id])
        and all(share[item.id] <= share[target] for target in item.after)
        for item in settlement.transactions
    )


def weights_of(settlement):
    live = [item for item in settlement.transactions if not item.hold]
    value = {t.id: Fraction(t.amount) * Fraction(RATES.get(t.currency, 1)) for t in live}
    mean = sum(value.values()) / len(live) if any(value.values()) else 1
    weigh = {
        "count": lambda item: 1,
        "value": lambda item: value[item.id],
        "weight": lambda item: Fraction(item.weight),
        "blend": lambda item: round((1 + value[item.id] / mean) / 2, 6),
    }[settlement.objective]
    return {item.id: weigh(item) for item in live}


def whole_answers(settlement):
    """Every way to settle each transaction in full or not at all, with its bits."""
    items = settlement.transactions
    for bits in product((0, 1), repeat=len(items)):
        yield bits, {t.id: (t.amount, t.quantity) for t, on in zip(items, bits, strict=True) if on}


def worth_by_class(settlement, ids):
    """The worth of whole transactions in each priority class, the highest first."""
    weights = weights_of(settlement)
    live = [item for item in settlement.transactions if not item.hold]
    return [
        sum(weights[item.id] for item in live if item.priority == priority and item.id in ids)
        for priority in sorted({item.priority for item in live}, reverse=True)
    ]


def best_by_enumeration(settlement):
    allowed = (parts for _, parts in whole_answers(settlement) if is_allowed(settlement, parts))
    return max(worth_by_class(settlement, parts) for parts in allowed)


def queue_by_hand(settlement):
    """The ids that settle one by one: in a single pass, and in as many as settle anything."""
    items = sorted(settlement.transactions, key=lambda item: -item.priority)
    parts, passes = {}, []
    while len(passes) < 2 or passes[-1] != passes[-2]:
        tried = set(parts)
        for item in items:
            unit = [t for t in items if t is item or (item.group and t.group == item.group)]
            if item.id in tried or item.hold:
                continue
            tried |= {member.id for member in unit}
            more = parts | {member.id: member.whole for member in unit}
            parts = more if is_allowed(settlement, more) else parts
        passes.append(set(parts))
    return passes[0], passes[-1]
