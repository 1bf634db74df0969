"""The headers of transactions, accounts and answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.faults import some
from qiskit_mbo.settlement.files.cells.text import Cell, folded
from qiskit_mbo.settlement.files.columns.headers import LIKELY, Vocabulary

REASON_COLUMN = "blocked_by"
SET_ASIDE = "original "
"""In front of a header, it makes the column one that is only carried along."""


def _sides(names: str) -> str:
    ends = "", "id", "account", "accountid", "bank", "bic", "party", "name"
    return " ".join(name + end for name in names.split() for end in ends)


_SENDERS = _sides("sender from originator source sendingbank sendingparty")
_RECEIVERS = _sides("receiver recipient to destination receivingbank receivingparty")
_MORE_RECEIVERS = "receiving receivingagent receivingaccount receivingparticipant receiveragent"
_MORE_RECEIVERS += " receivingmember deliverto transferee reag empfänger"
VAGUE_SIDES = frozenset(map(folded, f"{_SENDERS} {_RECEIVERS} {_MORE_RECEIVERS}".split()))
"""Beside securities these do not say who pays, as each side sends something."""

_IDS = "transactionid txid txnid | tradeid paymentid instructionid | reference ref | tradereference"
_IDS += " transactionreference traderef | uetr | transaction"
_MORE_IDS = "trade deal dealid instruction instructionreference dealreference ticket referenz"
_CURRENCIES = "ccy curr cur currencycode settlementcurrency"
_MORE_CURRENCIES = """cashcurrency paymentcurrency amountcurrency accountcurrency währung waehrung
    whg devise monnaie moneda divisa moeda valuta waluta měna munt валюта 通貨 币种 货币 통화
    | tradecurrency transactioncurrency dealcurrency"""
_SECURITIES = "isin securityid securitycode cusip sedol | instrument instrumentid | ticker symbol"
_MORE_SECURITIES = """securityidentifier financialinstrument fininstrmid wkn valor valoren figi ric
    wertpapier titre titolo título effect 銘柄 銘柄コード 证券代码 | stock bond share equity issue
    securityname instrumentname securitydescription product"""
_CASH = """cashamount paymentamount consideration amt | value cash total sum totalamount"""

TRANSACTIONS = Vocabulary(
    "transactions",
    {
        "id": _IDS,
        "payer": f"{_sides('payer buyer debtor')} purchaser debitaccount | {_SENDERS}",
        "payee": f"{_sides('payee seller creditor beneficiary')} creditaccount | {_RECEIVERS}",
        "amount": f"settlementamount netamount {_CASH}",
        "currency": _CURRENCIES,
        "security": f"{_SECURITIES} | asset",
        "quantity": "qty units shares | nominal facevalue volume",
        "price": "unitprice tradeprice",
        "weight": "",
        "priority": "priorityclass prio",
        "after": "dependson settleafter",
        "group": "groupid allornonegroup",
        "hold": "onhold held",
        "partial": "allowpartial partialallowed partialsettlement",
    },
    {
        "id": _MORE_IDS,
        "payer": """buyingparty payingparty debitparty dbtr käufer kaeufer acheteur comprador
            acquirente koper köpare 買い手 买方""",
        "payee": f"""sellingparty creditparty cdtr verkäufer verkaeufer vendeur vendedor venditore
            verkoper säljare 売り手 卖方 | {_MORE_RECEIVERS}""",
        "deliverer": f"""{_sides("deliverer delivering")} deliveringagent deliveringparticipant
            deliveringmember deliveryagent deliveryparty deliverfrom transferor deag lieferer""",
        "account": """account ouraccount ownaccount konto compte cuenta conto | portfolio fund
            client party participant member entity depot | book""",
        "counterparty": f"""{_sides("counterparty")} kontrahent gegenpartei contrepartie contraparte
            controparte tegenpartij contraparty | contra broker dealer""",
        "side": """side buysell bs buyorsell direction deliverreceive receivedeliver payreceive
            kaufverkauf richtung sens achatvente compraventa 売買 | action way movement
            movementtype inout dc drcr crdr debitcredit creditdebit cdtdbtind | type tradetype
            transactiontype""",
        "amount": """netsettlementamount netconsideration netmoney netcash netproceeds net
            settlementvalue settlementmoney settlementcash totalconsideration nettobetrag
            ausmachenderbetrag montantnet importeneto | cashvalue cashleg proceeds countervalue
            tradeamount transactionamount betrag gegenwert montant importe monto importo
            controvalore bedrag belopp beløb kwota částka сумма 金額 金额 금액""",
        "currency": _MORE_CURRENCIES,
        "security": _MORE_SECURITIES,
        "quantity": """settlementquantity securityquantity tradequantity sharequantity
            nominalamount nominalvalue nominalquantity faceamount face par parvalue paramount
            nominale nennwert stk stück stueck stückzahl menge anzahl quantité cantidad títulos
            quantità quantidade aantal antal ilość количество 数量 株数 수량""",
        "price": """dealprice executionprice averageprice pricepershare priceperunit cleanprice
            dirtyprice kurs preis cours prix precio prezzo preço koers prijs 単価 价格""",
        "percent_price": "percentprice pricepercent priceinpercent percentpar priceper100",
        "accrued": """accrued accruedinterest accruedamount accruedinterestamount acrdintrstamt
            stückzinsen couponcouru intérêtscourus cupóncorrido rateo 経過利子""",
        "priority": """settlementpriority prioritylevel instructionpriority paymentpriority urgency
            priorität priorité prioridad priorità prioridade prioriteit prioritet 優先度 优先级""",
        "hold": "holdstatus holdrelease partyhold hld blocked frozen suspended gesperrt bloqué",
        "partial": """partials partialsallowed allowpartials partialok partialsettlementallowed
            partialdelivery teillieferung partiel parcial parziale""",
        "date": """intendedsettlementdate isd contractualsettlementdate expectedsettlementdate
            contractualdate intrbksttlmdt interbanksettlementdate | settlementdate settlementday
            settleson sd erfüllungstag abwicklungsdatum datederèglement daterèglement
            datededénouement fechadeliquidación fechaliquidación datadiregolamento dataregolamento
            決済日 受渡日 结算日 交收日 | valuedate valuedt duedate due paymentdate paydate
            valutadatum valutatag wertstellung fälligkeit datedevaleur datevaleur fechavalor
            datavaluta deliverydate requestedexecutiondate | date datum fecha data 日付 日期""",
        "lot_size": """lotsize roundlot boardlot settlementunitmultiple unitmultiple multiple
            settlementmultiple tradinglot losgröße""",
        "minimum_part": """minimumpart minimumpartial minimumpartialquantity minimumpartialamount
            minimumpartsize minimumsettlementunit minimumsettlementquantity msu partialthreshold""",
        "status": "",
        "matched": "matched match matchstatus matchingstatus gematcht apparié casado",
        "cancelled": """cancelled canceled cancel canc cxl void voided deleted storniert storno
            annulé anulado cancelado annullato geannuleerd 取消""",
        "released": "released freigegeben",
        "free": "fop free freeofpayment freedelivery",
        "against_payment": "againstpayment versuspayment dvp",
        "payment_type": "",
    },
    (("payer", "payee"), ("deliverer", "payee"), ("account", "counterparty", "side")),
)
ACCOUNTS = Vocabulary(
    "accounts",
    {
        "party": "partyid participant participantid bank bankid member bic counterparty"
        "| account accountid accountnumber | id | owner holder accountholder partyname | name",
        "asset": f"assetid currency security {_CURRENCIES} {_SECURITIES}",
        "balance": "openingbalance startingbalance initialbalance opening"
        "| position holding holdings amount quantity closingbalance",
        "credit_limit": "overdraftlimit overdraft creditline",
        "facility": "facilityid pool",
        "exchange_factor": "factor",
        "pool_limit": "facilitylimit",
        "haircut": "",
    },
    {
        "party": """portfolio fund client entity teilnehmer partei konto compte cuenta conto
            partecipante participante deelnemer""",
        "asset": f"{_MORE_CURRENCIES} | {_MORE_SECURITIES}",
        "balance": """availablebalance available freebalance | currentbalance cashbalance
            ledgerbalance saldo bestand kontostand solde 残高 余额""",
        "credit_limit": """intradaycreditlimit intradaycredit intradaycreditline kreditlimit
            kreditlinie découvertautorisé límitedecrédito""",
        "sign": """cdtdbtind creditdebit debitcredit drcr crdr dc cd longshort shortlong ls sign
            sollhaben sh vorzeichen sens side direction""",
    },
    (("party", "balance"),),
)
ANSWERS = Vocabulary(
    "answer",
    {
        "answer_id": _IDS.replace("transactionid", "id | transactionid"),
        "settled_amount": "amountsettled",
        "settled_quantity": "quantitysettled settledqty qtysettled",
        "settled": "status settle settles",
    },
    {
        "answer_id": _MORE_IDS,
        "settled_amount": "settledcash settledvalue cashsettled paidamount amountpaid",
        "settled_quantity": "settledunits settlednominal deliveredquantity quantitydelivered",
        "settled": "settlementstatus outcome result settlementresult state ergebnis",
    },
    (("answer_id",),),
)


def checked_choices(columns: Mapping[str, str]) -> dict[str, str]:
    """The user's own names for columns, by field."""
    every = (field for kind in (TRANSACTIONS, ACCOUNTS, ANSWERS) for field in kind.fields)
    fields = {folded(field): field for field in every}
    if unknown := [name for name in columns if folded(name) not in fields]:
        raise InputError(
            f"a column is mapped as field=header, and there is no field {some(unknown)}. "
            f"The fields are {', '.join(fields.values())}"
        )
    return {fields[folded(name)]: str(header).strip() for name, header in columns.items()}


@dataclass(frozen=True)
class HeaderFinder:
    """Knows the header of one kind of table, and tells it from that of another."""

    vocabulary: Vocabulary
    chosen: Mapping[str, str]

    @property
    def wanted(self) -> str:
        return self.vocabulary.kind

    @property
    def advice(self) -> str:
        is_answer = self.vocabulary is ANSWERS
        return "give settled.csv" if is_answer else "give transactions first, then accounts"

    def score(self, cells: Sequence[Cell]) -> int:
        ranks = self._ranks(self.vocabulary, cells)
        # Required fields count extra, the more so by their usual names: the "id" and "amount" of
        # a table of transactions could otherwise pass for a party and a balance.
        return len(ranks) + max(
            sum(3 if ranks[field] % LIKELY < 2 else 1 for field in layout if field in ranks)
            for layout in self.vocabulary.layouts
        )

    def kind(self, cells: Sequence[Cell]) -> str | None:
        if self.vocabulary is ANSWERS:
            if folded(REASON_COLUMN) in (folded(str(cell)) for cell in cells):
                return "what did not settle"
            return ANSWERS.kind if "answer_id" in self._ranks(ANSWERS, cells) else None
        trades, accounts = self._ranks(TRANSACTIONS, cells), self._ranks(ACCOUNTS, cells)
        has_sides = any(trades.keys() >= set(layout) for layout in TRANSACTIONS.layouts)
        is_trades = has_sides and trades.keys() & {"amount", "quantity", "security"}
        is_accounts = accounts.keys() >= {"party", "balance"}
        # An id and an amount would pass for an account at a stretch, so those names count last.
        is_sure = is_accounts and accounts["balance"] not in (2, LIKELY + 2)
        if self.vocabulary is ACCOUNTS and (is_sure or (is_accounts and not has_sides)):
            return ACCOUNTS.kind
        return TRANSACTIONS.kind if is_trades else ACCOUNTS.kind if is_sure else None

    def _ranks(self, vocabulary: Vocabulary, cells: Sequence[Cell]) -> dict[str, int]:
        names = (cell.strip() for cell in cells if isinstance(cell, str) and len(cell) < 200)
        found = (vocabulary.meaning(name, self.chosen) for name in names)
        return dict(sorted(filter(None, found), reverse=True))
