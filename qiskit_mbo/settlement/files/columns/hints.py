"""What a header that names no field suggests about its column."""

import re

from qiskit_mbo.settlement.files.cells.text import unaccented
from qiskit_mbo.settlement.files.columns.headers import words_in


class Hint:
    """Words of a header. A ``*`` stands for any more letters, as compounds and endings have.

    Args:
        unless_last: Words that overrule these at the header's end: a risk limit is a limit.
    """

    def __init__(self, words: str, unless_last: "Hint | None" = None) -> None:
        self._unless_last = unless_last
        stems = (unaccented(word).replace("*", r"\w*").replace("_", " ?") for word in words.split())
        self._pattern = re.compile(rf"\b(?:{'|'.join(stems)})\b")

    def __call__(self, header: str) -> bool:
        words = words_in(header)
        if not self._pattern.search(" ".join(words)):
            return False
        return not (self._unless_last and self._unless_last(words[-1]))


_WEIGHTY = Hint(
    """limit hold held block* frozen pledged reserved cancel* priority currency balance amount
    quantity side direction available overdraft fee fees commission"""
)
FREE_TEXT = Hint(
    """comment* note notes remark* memo narrative description desc text details info* message
    reason purpose trader book desk strategy user* author owner operator sales* contact *name
    label tag* department branch region country city address location market venue exchange mic
    source system channel sector industry rating risk tier segment email phone url by kommentar*
    bemerkung* notiz* *text verwendungszweck händler buch libellé remarque* comentario* observa*
    concepto descri* opmerking* 備考 备注 portfolio fund client customer broker dealer custodian
    team initials grade""",
    unless_last=_WEIGHTY,
)
LABEL = Hint(
    """id ref* no nr num *number code seq* line row index unnamed batch file version lei bic iban
    swift uti uetr account acct portfolio fund client customer entity broker custodian agent
    depository csd place *time* date* hour day days week year month period created updated
    modified age rank *nummer *datum cost_cent* category class kyc report* tax""",
    unless_last=_WEIGHTY,
)
STATISTIC = Hint(
    """market_value mv mtm valuation pn_l p_l profit yield coupon maturity duration spread score
    count price rate fx base equivalent equiv reporting local previous prior yesterday* last
    average cost book_value percent* pct change turnover interest gross principal notional"""
)
RULE = Hint(
    """hold onhold partial* priorit* urgen* after depend* link* group* all_or_none limit*
    collateral* haircut* facilit* pool* credit overdraft* blocked frozen freeze reserve* minimum
    pledge* earmark* weight* deadline cut_off margin"""
)

STATUS = Hint("*status statut estado stato état zustand staat stan 状態 状态 ステータス статус")
MAYBE_STATUS = Hint("state stage phase lifecycle outcome result")
ABOUT_THE_INSTRUCTION = Hint(
    """settlement match* instruction trade transaction payment processing current deal delivery
    order booking record ticket transfer confirmation affirmation clearing csd latest final
    lifecycle hold cancel* code of the de du di"""
)
KIND = Hint("type typ tipo kind action function event method mode *art")
BARS = Hint(
    """cancel cancelled canceled cancellation cxl void* delet* reject* withdrawn revoked revers*
    storn* annul* anul* hold onhold held block blocked frozen freeze suspend* stop* exclu* ignor*
    skip* omit duplicate disput* unmatch* mismatch* inactive invalid do_not settled paid test
    actual_settlement* effective_settlement* *sperr* bloq* blocc* geblokk*"""
)
GATES = Hint(
    """match* confirm* affirm* approv* authori* valid* active eligib* ready enabled includ*
    release* settlement process live bestätigt freigegeben gültig aktiv* actif activo"""
)
PRIORITY = Hint("*priorit* priorid* urgen* rank ranking precedence dringlich*")
PARTS = Hint("partial* parcial* partiel* parzial* teil* split* divisib* all_or_none aon")
LINKS = Hint(
    """after depend* link linked linkage predecessor prerequisite conting* conditional requires
    wait* all_or_none atomic basket package bundle settlement_group gruppe groupe grupo gruppo
    verknüpf* abhängig*"""
)
LOTS = Hint("minimum lot lots denomination increment multiple threshold mindest* stückelung")
REMAINDERS = Hint("remain* outstanding open unsettled residual pending leaves rest* offen*")
DONE = Hint("settled delivered paid")
SIZES = Hint("quantity nominal* face par shares units size stück* volume")
SECURITIES = Hint("security isin cusip sedol instrument bond stock equity ticker symbol *papier")
MONEY = Hint("amount* consideration money cash proceeds value *betrag montant importe")
CURRENCY = Hint("currency *währung devise moneda")
NET = Hint("net* settlement total* payable due final all_in dirty ausmachend*")
CHARGES = Hint(
    """fee fees commission* comm brokerage charge* tax taxes stamp levy duty gebühr* provision
    spesen frais comisión"""
)
ACCRUED = Hint("accrued accrual accr ai *zinsen couru*")
CONVERSIONS = Hint("fx exchange_rate conversion multiplier factor contract_size quot* price_*")
FACE = Hint("nominal* face* par parvalue paramount nennwert clean* dirty*")
BONDS = Hint("coupon maturity yield kupon")
OTHER_CURRENCY = Hint(
    """base report* home local functional fee* commission* charge* tax price quot* instrument
    security issue denomination nominal face trade deal book* account* pnl"""
)
OTHER_DATE = Hint(
    """trade* deal order execution exec* booking entry input creat* updat* modif* matur* issue*
    coupon report* run file as_of business record ex td *time* handels* schluss* négociation"""
)
RELATED = Hint("underlying related parent previous old replac* collateral benchmark")

FREE_BALANCE = Hint(
    """available free usable unencumbered spendable withdrawable cleared settled deliverable
    verfügbar* frei* disponib* beschikbaar 可用* 利用可能*"""
)
ENCUMBRANCES = Hint(
    """block* frozen freeze reserv* pledg* earmark* encumb* restrict* lock* lien hold holds held
    unavailable uncleared minimum floor buffer lent on_loan segregated *sperr* verpfändet mindest*
    bloq* nanti* retenid* indisponib* blocc* vincolat* geblokk* 冻结* 拘束*"""
)
LIMITS = Hint(
    """*limit* credit_line overdraft* od cap intraday headroom *kredit* découvert* crédito fido
    haircut* facilit*"""
)
SCALES = Hint("thousands millions 000s in_000 in_cents tausend millionen teur milliers")
