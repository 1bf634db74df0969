"""Made-up exports as wide as a real system's, in many dialects, each with its right reading.

The headers, the values and the right readings are model-labelled.
"""

import csv
import datetime
import random
from decimal import Decimal
from pathlib import Path

TODAY = datetime.date(2026, 3, 17)
BANKS = ["Alder", "Birch", "Cedar", "Dogwood", "Elm", "Fir"]
ISINS = ["DE0007164600", "FR0000120271", "NL0010273215", "US0378331005", "GB0002634946"]

# Each entry is the headers that a column may have, and after the colon the cells that it may have.
_ANYWHERE = """
    Source System|source|Origin System: OMS|MUREX|CALYPSO
    Created By|Last Updated By|Entered By|Approved By: ops1|ops2|SYSTEM
    Created At|Last Updated|Input Time|Timestamp: 2026-03-13 09:15:00|2026-03-16 17:02:11
    Trade Date|Booking Date|Entry Date: 2026-03-12|2026-03-13
    Business Date|Report Date|As Of Date: 2026-03-17
    Version|Seq No|Revision: 1|2|3
    Batch ID|File No|Run Number: 20260317|20260316
    Country|ctry|Country Code|Domicile: DK|DE|NO|GB
    State|Region: OK|TX|NY
    Branch|Legal Entity|Business Unit: London|Frankfurt
    Cost Centre|GL Account|Profit Center: 4711|4712|8100
    Comments|Narrative|Remarks: |call back|per client email|re-sent 09:12
    STP Flag|STP|Is STP: Y|N
    Reconciled|Reported|Netting Eligible|Internal: Y|N
    Recon Status|Reporting Status: Open|Reconciled|Break
    KYC Status|Client Status: Approved|Review
    Channel|Input Method: SWIFT|API|GUI
    Days Outstanding|Age (days)|Days Late|Retry Count: 0|1|4
    Settlement Cycle|Cycle: T+1|T+2
    Cut-off Time|Deadline: 16:00|17:30
    Risk Score|Risk Rating: 12|55|80
    Actual Settlement Date|Cancel Reason|Hold Reason|Cancelled By:
    Settled Amount|Amount Settled: 0|0.00
    Cancelled|On Hold|Hold Indicator|Deleted: N
    Reporting Currency|Base Currency|Base Ccy: USD
    FX Rate|Exchange Rate: 1.0842|1.0851
"""
_IN_TRADES = """
    Trader|Dealer Name|Sales Person: T01|T02
    Book|Desk|Strategy: EQ-EU|EQ-US|ARB
    Market|MIC|Venue|Exchange: XETR|XPAR|XOFF
    Place of Settlement|PSET|CSD|Depository: DAKVDEFF|SICVFRPP
    Custodian|Settlement Agent|Sub-Custodian: CUST1|CUST2
    Asset Class|Security Type|Instrument Type: Equity|ETF|ADR
    product|Product Type|Trade Type|Business Type: Outright|Reverse Repo|Repo|Stock Loan
    Transaction Type|SetTr|Tx Code: TRAD|REPU|RVPO|SECL
    Settlement Type|Settlement Method|Delivery Type: DVP
    Capacity|Trading Capacity: AGEN|PRIN
    CSDR Eligible|Penalty Eligible|CSDR In Scope|ECB Eligible|T2S Eligible: Y|N
    Penalty Amount|CSDR Penalty|Daily Penalty: 0.00|1.25|14.80
    Fail Reason|Reason Code|Pending Reason: |LACK|MONY|CLAC
    Block Trade|Cleared|CCP Cleared|Cross Border|Auto Borrow|Short Sale: Y|N
    Cum/Ex|Corporate Action: CUM|EX|
    Issuer|Issuer Name: Manulife|Alpha Holdings|Total SE
    Sector|Industry: Energy|Banks
    Order ID|Block ID|Parent Order|Allocation ID: O-100|O-101|O-102
    Message Type|MT|Msg Type: 541|543
    Function|Message Function: NEWM
    Settled Quantity|Settled Qty: 0
    Lot Size|Board Lot|Min Denomination: 1
    Affirmed|Confirmed|Matched: Y
    Market Price|Closing Price|Last Price: 101.5|47.25|12.80
    Stamp Duty Exempt|Tax Exempt|MiFID Reportable: Y|N
"""
_IN_PAYMENTS = """
    Message Type|Msg Type: MT103|MT202|pacs.008
    Purpose Code|Category Purpose: SALA|INTC|TREA|CORT
    Charge Bearer|Charges|Details of Charges: SHAR|DEBT|OUR
    Remittance Info|Payment Details: Invoice 4471|Rent March|Cancellation fee
    Clearing System|Scheme|Payment Method: T2|EURO1|RTGS
    Payment Type|Transaction Type: Customer|Interbank
    Sanctions Check|Screening Result|AML Status: Passed|Clear
    Intermediary BIC|Correspondent: INTMDEFF|INTMGB2L|
    Submission Time|Time: 08:00|09:15:30
    Queue Position|Attempts: 1|2|3
    Fee|Charge Amount: 0.00|0.80
    Cross Border|Instant|Recurring: Y|N
"""
_IN_ACCOUNTS = """
    As Of Date|Balance Date|Statement Date: 2026-03-17
    Account Type|Acct Type: Own|Omnibus|Nostro
    Account Status|Status: Active
    Custodian|Depository|Location: CUST1|CUST2
    Country|ctry: DK|DE|GB
    Branch|Region: London|Frankfurt
    Last Movement|Last Updated|Opened On: 2026-03-16|2025-11-02
    Interest Rate|Rate %: 0.00|2.15
    Blocked Amount|Pledged|Reserved: 0
    Relationship Manager|Owner Desk: RM1|RM2
    Reconciled|Interest Bearing|ECB Eligible: Y|N
    Reporting Currency|Base Ccy: USD
    Tier|Rating: A|AA|BBB
    Source|Source System: GL|CUSTODY
"""
_ID = "Trade ID|Instruction ID|Transaction Ref|Reference|id|Deal No|TxId|Our Ref|Trade Ref"
_SIDES = {
    "trades": "Buyer,Seller|Buyer ID,Seller ID|Buying Party,Selling Party|Buyer Code,Seller Code"
    "|Receiving Party,Delivering Party|Receiver,Deliverer|Buying Member,Selling Member",
    "payments": "Payer,Payee|Debtor,Creditor|Sender,Receiver|Debit Account,Credit Account"
    "|From Bank,To Bank|Ordering Institution,Beneficiary Institution|Paying Bank,Receiving Bank",
    "blotter": "Account,Counterparty|Portfolio,Broker|Fund,Cpty|Our Account,Counterparty Code",
}
_STATUSES = "Pending,Cancelled,Unmatched|Matched,Cancelled,Unmatched|PEND,CANC,NMAT|Open,Void,Hold"


def export(seed: int, folder: Path):
    """Write two files, and return their paths, the live transactions' legs, and the balances."""
    draw = random.Random(seed)
    kind, size = draw.choice(["trades", "trades", "blotter", "payments"]), draw.randint(8, 30)
    separator = draw.choice(",,,;;\t|")
    mark = "," if separator == ";" and draw.random() < 0.7 else "."
    grouping = draw.random() < 0.4

    def pick(options):
        return draw.choice(options.split("|"))

    def money(value):
        text = f"{value:,.2f}" if grouping else f"{value:.2f}"
        return text.translate(str.maketrans(",.", ".,")) if mark == "," else text

    def maybe(table, headers, cells, chance=0.5):
        if draw.random() < chance:
            table.setdefault(pick(headers), list(cells))

    def widen(table, entries, rows):
        for entry in entries.strip().splitlines():
            if entry.strip():
                headers, cells = (part.strip() for part in entry.split(":", 1))
                maybe(table, headers, (pick(cells) for _ in range(rows)), 0.4)

    def describe(table, word, parties):
        maybe(table, f"{word} Name|{word} Short Name", (f"{p} Bank plc" for p in parties), 0.6)
        maybe(table, f"{word} BIC", (f"{p.upper():X<4.4}DEFFXXX" for p in parties))
        maybe(table, f"{word} LEI", (f"5299{p.upper():0<14}42" for p in parties), 0.3)

    def identify(table, isins):
        numbers = [ISINS.index(isin) + 1 if isin else "" for isin in isins]
        maybe(table, "SEDOL|CUSIP|WKN", (n and f"B{n}YQ5X{n}" for n in numbers), 0.6)
        maybe(table, "Ticker|Symbol|RIC", (n and f"TK{'ABCDEF'[n]}" for n in numbers))
        maybe(table, "Security Name|Description", (n and f"Company {n} AG" for n in numbers))

    def code(party):
        return f"P{BANKS.index(party) + 101}"

    ids = [f"TX{seed:03}{row:04}" for row in range(size)]
    payers, payees = zip(*(draw.sample(BANKS, 2) for _ in ids), strict=True)
    currencies = [draw.choice(["EUR", "EUR", "GBP"]) for _ in ids]
    isins = [None if kind == "payments" else draw.choice(ISINS) for _ in ids]
    counts = [draw.randint(1, 90) * 10 if isin else 0 for isin in isins]
    prices = [Decimal(draw.randint(500, 30000)) / 100 for _ in ids]
    gross = [price * (count or 37) for price, count in zip(prices, counts, strict=True)]
    fees = [Decimal(draw.randint(100, 900)) / 100 for _ in ids]
    table = {pick(_ID): ids, pick("Currency|Ccy|Settlement Currency|Settle Ccy"): currencies}
    first, second, sides = payers, payees, pick(_SIDES[kind]).split(",")
    if kind == "blotter":
        buys, words = [draw.random() < 0.5 for _ in ids], pick("Buy,Sell|B,S|RECE,DELI").split(",")
        pairs = [(p, q) if b else (q, p) for p, q, b in zip(payers, payees, buys, strict=True)]
        first, second = zip(*pairs, strict=True)
        table[pick("Side|Buy/Sell|Direction|B/S")] = [words[not buy] for buy in buys]
    for header, parties in zip(sides, (first, second), strict=True):
        table[header] = list(map(code, parties))
        describe(table, header.removesuffix(" ID").removesuffix(" Code"), parties)
    amounts = gross
    if kind == "payments":
        table[pick("Amount|Settlement Amount|Payment Amount|IntrBkSttlmAmt|Amt")] = map(
            money, gross
        )
        maybe(table, "UETR|End To End ID", (f"e2e-{draw.getrandbits(40):x}" for _ in ids))
    else:
        table[pick("ISIN|ISIN Code|Security ID|Instrument")] = isins
        table[pick("Quantity|Qty|Nominal|Units|Settlement Quantity")] = counts
        identify(table, isins)
        maybe(table, "Price|Trade Price|Deal Price", map(money, prices), 0.8)
        maybe(table, "Remaining Quantity|Open Qty", counts, 0.3)
        maybe(table, "Trade Currency|Price Currency", currencies, 0.3)
        if draw.random() < 0.6:
            amounts = [cost + fee for cost, fee in zip(gross, fees, strict=True)]
            table[pick("Gross Amount|Principal|Consideration|Trade Value")] = map(money, gross)
            table[pick("Commission|Fees|Brokerage")] = map(money, fees)
        net = "Net Amount|Settlement Amount|Net Consideration|Net Settlement Amount"
        table[pick(net + "|Amount|Cash Amount" * (amounts is gross))] = map(money, amounts)
    dollars = (money(amount * Decimal("1.0842")) for amount in amounts)
    maybe(table, "USD Equivalent|Base Amount|Amount (USD)|Market Value", dollars, 0.3)
    maybe(table, "Client Ref|External Ref|UTI", (f"C{draw.getrandbits(30)}" for _ in ids))
    days = [TODAY + datetime.timedelta(draw.choice([-1, 0, 0, 0, 1])) for _ in ids]
    form = pick("%Y-%m-%d|%d/%m/%Y|%d.%m.%Y|%d-%b-%Y|%Y%m%d|%m/%d/%Y")
    table[pick("Settlement Date|Value Date|ISD|Intended Settlement Date|Settle Date")] = [
        day.strftime(form) for day in days
    ]
    states, words = [0] * size, pick(_STATUSES).split(",")
    if draw.random() < 0.7:
        states = [draw.choice([0, 0, 0, 0, 1, 2]) for _ in ids]
        table[pick("Status|Settlement Status|Instruction Status")] = [words[s] for s in states]
    widen(table, _ANYWHERE + (_IN_PAYMENTS if kind == "payments" else _IN_TRADES), size)

    held = [(bank, asset) for bank in BANKS for asset in ["EUR", "GBP", *ISINS * bool(isins[0])]]
    balances = [Decimal(draw.randint(0, 90_000)) for _ in held]
    owner = pick("Party|Participant|Account|Member|Account ID|Participant Code")
    accounts = {owner: [code(bank) for bank, _ in held]}
    describe(accounts, owner.split()[0], [bank for bank, _ in held])
    assets = [asset for _, asset in held]
    if isins[0] and draw.random() < 0.4:
        accounts["ISIN"] = [asset if asset in ISINS else "" for asset in assets]
        accounts["Currency"] = ["EUR" if asset in ISINS else asset for asset in assets]
        identify(accounts, accounts["ISIN"])
    else:
        accounts[pick("Asset|Instrument|Asset ID" if isins[0] else "Currency|Ccy|Asset")] = assets
    accounts[pick("Balance|Opening Balance|Position|Current Balance")] = map(money, balances)
    maybe(accounts, "Available Balance|Available", map(money, balances), 0.3)
    maybe(
        accounts, "Market Value|Previous Balance|USD Equivalent", (money(b * 2) for b in balances)
    )
    widen(accounts, _IN_ACCOUNTS, len(held))

    style = draw.choice([str, str, str.upper, lambda h: h.lower().replace(" ", "_"), _joined])
    paths = folder / f"export{seed}.csv", folder / f"balances{seed}.csv"
    for path, columns in zip(paths, (table, accounts), strict=True):
        headers = draw.sample(list(columns), len(columns))
        with path.open("w", newline="", encoding=pick("utf-8|utf-8-sig|utf-16")) as stream:
            writer = csv.writer(stream, delimiter=separator)
            writer.writerows([["Daily extract"], []] * (draw.random() < 0.2))
            writer.writerow(map(style, headers))
            writer.writerows(zip(*(columns[header] for header in headers), strict=True))
    rows = zip(payers, payees, amounts, currencies, isins, counts, states, days, strict=True)
    live = [
        (code(p), code(q), *legs) for p, q, *legs, state, day in rows if not state and day <= TODAY
    ]
    return paths, live, {(code(b), a): v for (b, a), v in zip(held, balances, strict=True)}


def _joined(header):
    return header.replace(" ", "")


def outcome(seed: int, folder: Path, **options) -> str:
    """``"right"``, ``"misread"``, or the refusal."""
    from qiskit_mbo import InputError
    from qiskit_mbo.settlement import TransactionSettlement

    paths, live, balances = export(seed, folder)
    try:
        batch = TransactionSettlement.from_files(*paths, date=TODAY, **options)
    except InputError as error:
        return str(error)
    legs = [
        (item.payer, item.payee, item.amount, item.currency, item.security, item.quantity)
        for item in batch.transactions
        if not (item.status or item.hold or (item.date or TODAY) > TODAY)
    ]
    opening = {(account.party, account.asset): account.balance for account in batch.accounts}
    return "right" if (legs, opening) == (live, balances) else "misread"
