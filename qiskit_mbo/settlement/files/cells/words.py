"""The words and codes that columns of flags, statuses and sides hold."""

import re
from collections.abc import Mapping
from typing import TypeVar

from qiskit_mbo.settlement.batch.priorities import NamedPriority
from qiskit_mbo.settlement.files.cells.text import Cell, folded, text_of

_Meaning = TypeVar("_Meaning")


def lexicon(words: Mapping[_Meaning, str]) -> dict[str, _Meaning]:
    return {folded(word): meaning for meaning, some in words.items() for word in some.split()}


def word_of(cell: Cell) -> str:
    text = text_of(cell)
    # The sign and the point of a number are no punctuation.
    return re.sub(r"[.,]0+$", "", text) if re.fullmatch(r"[-+\d.,]+", text) else folded(text[:60])


FLAGS = lexicon(
    {
        True: "1 y yes t true x ✓ ✔ ja j oui wahr vrai sí sim tak ano kyllä evet да 是 はい",
        False: "0 n no f false nein non falsch faux não nee nej nei nie ne ei hayır нет 否 いいえ",
    }
)
OWN_FLAGS = {
    "hold": lexicon(
        {True: "hold held onhold blocked frozen yhld", False: "released release rele nohold"}
    ),
    "partial": lexicon(
        {
            True: "partial part parc parq allowed partialallowed",
            False: "npar notallowed nopartial full allornone aon",
        }
    ),
    "matched": lexicon({True: "matched mach m", False: "unmatched nmat u"}),
}

PRIORITIES = {
    word: NamedPriority(number, word)
    for number, words in {
        -1: "low niedrig basse baja bassa laag",
        0: "normal norm nurg medium standard normale normaal",
        1: "high hoch haute alta hoog",
        2: "urgent urgt urgp top dringend urgente",
        3: "reserved highlyurgent",
    }.items()
    for word in words.split()
}

STATUSES = lexicon(
    {
        "cancelled": """cancelled canceled cancel canc cand cxl cxld cxd cncl void voided deleted
            aborted killed withdrawn revoked rejected rejt rjct expired busted storniert annulliert
            gelöscht abgelehnt annulé annulée rejeté rejetée cancelado cancelada anulado anulada
            rechazado rechazada rejeitado annullato annullata stornato cancellato cancellata
            rifiutato geannuleerd afgewezen annullerad annulleret makulerad kansellert anulowana
            anulowany anulowane zrušeno peruttu iptal отменена отменен отменено 取消 取消済 已取消
            キャンセル 취소""",
        "unmatched": """unmatched nmat umat notmatched nonmatched nomatch mismatch mismatched
            pendingmatch pendingmatching awaitingmatch awaitingmatching alleged ungematcht
            nichtgematcht nonapparié nonappariée nocasado nocasada nonriscontrato nietgematcht
            未照合 未匹配""",
        "hold": """hold held onhold partyhold blocked frozen suspended gesperrt angehalten bloqué
            bloquée suspendu suspendue bloqueado bloqueada retenido suspendido bloccato sospeso
            geblokkeerd 保留 冻结""",
        "settled": """settled sett setl acsc paid alreadysettled abgewickelt beliefert bezahlt
            dénoué dénouée réglé réglée liquidado liquidada regolato regolata afgewikkeld 決済済
            已结算 已交收""",
        "waiting": """pending pend pdng penf failing failed fail unsettled notsettled open new newm
            due overdue late outstanding queued waiting awaiting recycled inprogress processing
            scheduled unprocessed tobesettled duetoday ready offen ausstehend neu fehlgeschlagen
            enattente encours ouvert nouveau échoué pendiente pendente abierto fallido inattesa
            aperto fallito inafwachting 未決済 待结算""",
        "sound": """matched mach gematcht apparié appariée casado casada riscontrato 照合済
            confirmed bestätigt confirmé confirmée confirmado confirmada confermato bevestigd
            affirmed accepted pack accp validated verified approved authorised authorized valid
            gültig valide active aktiv actif activo attivo actief live booked gebucht released rele
            freigegeben instructed submitted sent received entered captured allocated amended
            modified eligible ok good normal executed filled traded""",
    }
)
"""Of these, ``waiting`` and ``sound`` keep no instruction from settling."""

STOPS = ("cancelled", "settled", "unmatched", "hold")
"""The statuses that do, the strongest first."""

DOUBTFUL = re.compile(
    "cancel|annul|anul|storn|revers|^rvsl$|^void|unmatch|duplicate|^draft$|disput|replaced"
    "|supersed|partiallysettled|inactive|invalid|unconfirmed|notconfirmed|donotsettle|^dk$"
    "|^delete$|^terminated$|^unaffirmed$|^stopped$|^excluded?$"
)
"""Words that may stop an instruction, where they are not one of ``STATUSES``."""

PARTLY_SETTLED = "partial", "part", "partiallysettled", "partsettled", "settledinpart", "pain"
OUTCOMES = {word: False for word, status in STATUSES.items() if status != "sound"} | lexicon(
    {
        True: """success successful succeeded complete completed done executed processed ok
            delivered cleared full settledinfull erfolgreich ausgeführt """
        + " ".join(PARTLY_SETTLED),
        False: "failure unsuccessful error notdue deferred postponed skipped notexecuted",
    }
)
OUTCOMES |= {word: True for word, status in STATUSES.items() if status == "settled"} | FLAGS
"""Whether a word in an answer says that something settled."""

AGAINST_PAYMENT = lexicon(
    {
        True: """dvp rvp dap rap apmt vp dvprvp againstpayment versuspayment deliveryversuspayment
            deliveryvspayment receiveversuspayment receivevspayment deliveragainstpayment
            deliveryagainstpayment receiveagainstpayment pvp pfod payment cash cashonly lgz""",
        False: """fop dfp rfp dfop rfop free freeofpayment freedelivery deliverfree receivefree
            deliveryfreeofpayment deliverfreeofpayment receivefreeofpayment franco
            freivonzahlung libredepago""",
    }
)

_BUY = "buy b bought bot purchase buyi buytocover kauf achat compra acquisto koop köp"
_BUY += " 買 買い 买 买入"
_SELL = "sell s sold sld sale sellshort shortsell verkauf vente venta venda vendita verkoop sälj"
_SELL += " 売 売り 卖 卖出"
PAYS_FOR_SECURITIES = lexicon(
    {
        True: f"{_BUY} receive receipt rece recv rec r rvp rap rfp receivefree",
        False: f"{_SELL} deliver delivery deli dlvr del d dvp dap dfp deliverfree",
    }
)
"""Whether the side of a blotter's own account makes it the payer, in a trade."""

PAYS_CASH = lexicon(
    {
        True: f"{_BUY} pay paid send out outgoing outbound outward outflow debit dbit dr d soll",
        False: f"{_SELL} receive rec in incoming inbound inward inflow credit crdt cr c haben",
    }
)
"""The same, in a payment."""

SIGNS = lexicon(
    {
        1: "crdt long credit cr c l haben h + positive pos lang créditeur acreedor avere",
        -1: """dbit short shor debit dr db d s soll negative neg overdrawn od kurz débiteur deudor
            dare""",
    }
) | {"-": -1, "−": -1, "-1": -1, "1": 1, "+1": 1}
CERTAIN_SIGNS = frozenset(("crdt", "dbit", "long", "short", "shor"))
"""A plain debit is an overdraft on a statement, but money in hand in the holder's own books."""

_FILLERS = {"settlement", "fully", "trade", "instruction", "and", "to", "for", "settle"}


def status_of(cell: Cell) -> str | None:
    """One of ``STATUSES``, also for ``Matched / Pending`` and ``Cancelled by client``."""
    if status := STATUSES.get(word_of(cell)):
        return status
    words = re.split(r" by\b", text_of(cell)[:60].lower())[0]
    pieces = [folded(piece) for piece in re.findall(r"[^\W_]+", words)]
    found = {STATUSES.get(piece) for piece in pieces if piece not in _FILLERS}
    if not found or None in found or ("waiting" in found and found & {"cancelled", "settled"}):
        return None
    return next(status for status in (*STOPS, "waiting", "sound") if status in found)
