"""What ``draw_batch`` puts on the page."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.patches import FancyBboxPatch, Polygon

from qiskit_mbo import InputError
from qiskit_mbo.settlement import (
    Account,
    Part,
    Transaction,
    TransactionSettlement,
    generate_batch,
    paper_case,
)
from qiskit_mbo.visualization import draw_batch

# A ResourceWarning can come from the garbage of any earlier test.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def batch_of(*transactions):
    parties = dict.fromkeys(p for item in transactions for p in (item.payer, item.payee))
    return TransactionSettlement(transactions, [Account(p, "EUR", 1000) for p in parties])


def texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def arrows(figure):
    return [line for line in figure.axes[0].lines if not line.get_label().startswith("_")]


def nearest_party(figure, point):
    names = [text for text in figure.axes[0].texts if text.get_weight() == "bold"]
    return min(names, key=lambda name: np.hypot(*(point - name.get_position()))).get_text()


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(title))


def test_arrows_run_from_payer_to_payee_and_show_what_settled():
    batch = paper_case("payments")
    figure = batch.draw(np.array([0, 1, 1, 0, 0, 1, 1]))
    assert figure.get_suptitle() == "7 transactions: 4 settled, 3 unsettled"
    heads = [patch for patch in figure.axes[0].patches if isinstance(patch, Polygon)]
    for item, arrow, head in zip(batch.transactions, arrows(figure), heads, strict=True):
        assert nearest_party(figure, arrow.get_xydata()[0]) == item.payer
        assert nearest_party(figure, head.get_xy()[0]) == item.payee
        settles = item.id in ("T2", "T3", "T6", "T7")
        assert arrow.get_label() == ("settled" if settles else "unsettled")


def test_cards_show_balances_and_facilities():
    batch = paper_case("facility")
    shown = [text.strip() for text in texts(draw_batch(batch, batch.verify(["T2", "T3"])))]
    assert shown[:9] == [
        *("P1", "facility F1", "2 → 5"),
        *("C ×1", "0 → −1", "credit limit", "2"),
        *("S ×2", "1 → 3"),
    ]
    assert "✓ T2: 1 C\nfor 2 S" in shown
    assert not any("→" in text or "✓" in text for text in texts(draw_batch(batch)))


def test_four_statuses_differ_without_colour():
    batch = batch_of(
        Transaction("a", "A", "B", 1),
        Transaction("b", "B", "C", 10, partial=True),
        Transaction("c", "C", "D", 1),
        Transaction("d", "D", "A", 1, hold=True),
    )
    answer = {"a": batch.transactions[0].whole, "b": Part(4, 0)}
    figure = draw_batch(batch, batch.verify(answer))
    assert {"✓ a: 1 EUR", "◐ b: 4 of 10 EUR", "✗ c: 1 EUR", "‖ d: 1 EUR"} <= set(texts(figure))
    assert len({(line.get_linestyle(), line.get_linewidth()) for line in arrows(figure)}) == 4
    assert len(figure.axes[0].get_legend().get_texts()) == 4


def test_a_free_delivery_points_at_the_receiver():
    figure = draw_batch(batch_of(Transaction("T", "Taker", "Giver", security="S", quantity=3)))
    assert nearest_party(figure, arrows(figure)[0].get_xydata()[0]) == "Giver"


def test_an_answer_that_fails_the_audit_says_so():
    batch = paper_case("dvp")
    assert "fails the audit" in draw_batch(batch, batch.verify(["T1", "T2"])).get_suptitle()


def two_way(count):
    sides = [("A", "B"), ("B", "A")]
    return batch_of(*(Transaction(f"T{i}", *sides[i % 2], 10 + i) for i in range(count)))


@pytest.mark.parametrize(
    "batch",
    [
        paper_case("payments"),
        two_way(3),
        two_way(12),
        batch_of(Transaction("to itself", "A", "A", 1)),
        *(generate_batch(size, seed=size, rules=True) for size in (2, 4, 6, 9, 24)),
    ],
    ids=repr,
)
def test_nothing_overlaps_or_leaves_the_page(batch):
    figure = draw_batch(batch, batch.verify([]))
    axes = figure.axes[0]
    everything = [*axes.texts, *figure.texts, axes.get_legend()]
    boxes = [artist.get_window_extent().padded(-0.5) for artist in everything]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())

    cards = [p.get_window_extent() for p in axes.patches if isinstance(p, FancyBboxPatch)]
    labels = [text.get_window_extent() for text in axes.texts if text.get_bbox_patch()]
    paths = [axes.transData.transform(line.get_xydata()) for line in arrows(figure)]
    assert len(labels) == len(paths) == len(batch.transactions)
    assert not any(a.overlaps(b) for a, b in combinations(cards + labels, 2))
    for index, path in enumerate(paths):
        others = cards + labels[:index] + labels[index + 1 :]
        assert not any(box.count_contains(path) for box in others)


def test_names_stay_text():
    names = r"$\frac{$", "a\x1b[2J\nb", "東京", "x" * 500 + "end"
    figure = draw_batch(batch_of(*(Transaction(name, name, "Z", 1) for name in names)))
    figure.draw_without_rendering()
    assert {r"$\frac{$", r"a\x1b[2J\nb", r"\u6771\u4eac", "xxxxxxxxxxx…xxxend"} <= set(
        texts(figure)
    )


def test_a_party_with_many_accounts_keeps_a_small_card():
    accounts = [Account("A", f"S{i}", 1) for i in range(500)] + [Account("B", "EUR")]
    figure = draw_batch(TransactionSettlement([Transaction("T", "A", "B", 1, "EUR")], accounts))
    assert "and 493 more lines" in texts(figure)


def test_the_summary_adds_up():
    batch = generate_batch(1000, seed=1, rules=True)
    items = batch.transactions
    settled = [item for item in items[:600] if not item.hold]
    figure = draw_batch(batch, batch.verify([item.id for item in settled]))
    held = sum(item.hold for item in items)
    expected = {"settled": len(settled), "unsettled": 1000 - len(settled) - held, "on hold": held}

    by_amount = panel(figure, "By amount").containers
    assert {bars.get_label(): bars.datavalues.sum() for bars in by_amount} == expected
    assert len({bars[0].get_hatch() for bars in by_amount}) == 3
    value = sum(item.amount for item in settled) / sum(item.amount for item in items)
    shares = panel(figure, "Share").containers[0].datavalues
    assert shares == pytest.approx([len(settled) / 1000, float(value)])
    parties = panel(figure, "By party: the 12 busiest")
    assert parties.get_yticklabels()[0].get_text() == "P1"
    assert parties.containers[0].datavalues[0] == sum("P1" in (t.payer, t.payee) for t in settled)


def test_the_summary_counts_a_remainder_as_unsettled_value():
    batch = batch_of(*(Transaction(f"T{i}", "A", "B", 10, partial=True) for i in range(25)))
    figure = draw_batch(batch, batch.verify({"T0": Part(5, 0)}))
    part, rest = panel(figure, "Share").containers
    assert part.datavalues == pytest.approx([1 / 25, 5 / 250])
    assert rest.datavalues == pytest.approx([24 / 25, 245 / 250])


def test_summaries_without_cash_or_transactions():
    free = batch_of(*(Transaction(f"T{i}", "A", "B", security="S", quantity=1) for i in range(30)))
    assert [a.get_title("left") for a in draw_batch(free).axes] == [
        "Share of the batch",
        "By party",
    ]
    assert draw_batch(generate_batch(0)).get_suptitle() == "0 transactions"


def test_wrong_arguments():
    batch = paper_case("dvp")
    with pytest.raises(InputError, match="TransactionSettlement, not str"):
        draw_batch("dvp")
    with pytest.raises(InputError, match="SettlementReport, not list"):
        draw_batch(batch, ["T1"])
    with pytest.raises(InputError, match="another"):
        draw_batch(batch, paper_case("payments").verify([]))
