"""``verify`` checks all that an answer states."""

import pytest

from qiskit_mbo import InputError
from support.desk import ISIN, PAYMENTS, TRADES, beside, read, save


@pytest.fixture
def verify(tmp_path):
    def verify(answer, table=TRADES, **options):
        return read(tmp_path, table).verify(save(tmp_path / "answer", answer), **options)

    return verify


@pytest.mark.parametrize(
    "answer",
    [
        "Ref,Outcome / T1,Success / T2,Failed - lack of cash",
        "id,SttlmSts / T1,SETT / T2,PENF",
        "id,Is Settled / T1,TRUE / T2,FALSE",
        "id,Settled Amount / T1,100 / T2,0",
        "id,status,amount / T1,Settled,100 / T2,Pending,20 / Total,,100",
        f"id,Deliverer,Receiver,ISIN Code,Nominal Amount,Ccy / T1,B,A,{ISIN},10,EUR",
        "id,Account,Counterparty,Side / T1,B,A,Sell",
        '[{"id": "T1", "status": "settled"}, {"id": "T2", "status": "failed"}]',
    ],
)
def test_only_what_the_answer_calls_settled_is_booked(verify, answer):
    report = verify(answer)
    assert (report.status, report.settled, report.partial) == ("SUCCESS", ("T1",), {})
    assert "missing" not in " ".join(report.warnings)


@pytest.mark.parametrize(
    ("answer", "violation"),
    [
        ("id,Debit Party,Credit Party / T1,B,A", "payer B in the answer, but A"),
        ("id,payee / T1,C", "payee C in the answer, but B"),
        ("id,Account,Counterparty,Side / T1,A,B,Sell", "payer B"),
        ("id,Deliverer / T1,A", "payee A"),
        ("id,Account / T1,C", "payer C"),
        ("id,Crncy / T1,USD", "currency USD"),
        ("id,Amount (USD) / T1,100", "currency USD"),
        ("id,Security / T1,OTHER", "security OTHER"),
        ("id,quantity,amount / T1,10,90", "different proportions"),
        ("id,Nominal Amount / T2,3", "more than"),
        ("id,amount,settled amount / T1,90,100", "amount 90"),
    ],
)
def test_a_statement_that_contradicts_the_batch_fails(verify, answer, violation):
    report = verify(answer)
    assert report.status == "INFEASIBLE"
    assert violation in " ".join(report.violations)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("id,Result / T1,OK / T2,Hmm", "whether 'Hmm' means settled"),
        ("id,Reason / T1, / T2,LACK", "'Reason'"),
        ("id,Comment / T1, / T2,failed", "'Comment'"),
        ("id,Failed / T1,N / T2,Y", "'Failed'"),
        ("id,Settled On / T1,2026-03-17 / T2,", "'Settled On'"),
        ("id,Cash Moved / T1,100 / T2,15", "'Cash Moved'"),
        ("id,Booked To / T1,B / T2,C", "'Booked To'"),
        ("id,Settled Amount / T1,100 / T2,", "write 0 for none"),
        ("id,status,Remaining Qty / T1,Settled,5", "'Remaining Qty' is not 0"),
        ("id,status / T1,Partially Settled", "no smaller amount"),
        ("Failed trades / id / T2", "headed 'Failed trades'"),
    ],
)
def test_a_statement_in_doubt_is_refused(verify, answer, cause):
    with pytest.raises(InputError, match=cause):
        verify(answer)


def test_a_part_follows_from_either_leg(verify):
    for answer in ("id,status,Settled Qty / T1,Partially Settled,4", "id,Amt Settled / T1,40"):
        assert verify(answer).partial == {"T1": (40, 4)}


def test_columns_can_be_mapped_and_ignored(verify):
    options = {"columns": {"id": "Key", "settled": "x"}, "ignore_columns": "Cash Moved"}
    assert verify("Key,x,Cash Moved / T1,0,7 / T2,1,7", **options).settled == ("T2",)


def test_an_earlier_release_copied_old_statuses_into_its_answer(verify):
    answer = "id,payer,payee,amount,currency,Status / T1,A,B,10,EUR,Pending"
    report = verify(answer, beside(PAYMENTS, "Status;Pending;Pending"))
    assert (report.settled, "only repeats" in report.warnings[0]) == (("T1",), True)


def test_a_list_of_ids_in_text_or_in_a_workbook(verify):
    for answer in ("T1 T2", "T2; T1", '"T1",T2', {"Ids": [["T1"], ["T2"]]}):
        assert verify(answer).settled == ("T1", "T2")
    with pytest.raises(InputError, match=r"(?s)row 2: 'T9' is not a.*row 3: 'T1' is listed twice"):
        verify("T1 / T9 / T1")
