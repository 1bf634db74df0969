"""A batch as arrays of whole floats, in which a group is one item and a link is one row."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.settlement.batch.answer import Answer
from qiskit_mbo.settlement.batch.batch import Batch
from qiskit_mbo.settlement.batch.columns import mapped, objects
from qiskit_mbo.settlement.batch.exact import ONE, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.balances import Balances
from qiskit_mbo.settlement.model.builder import postings, scales

# A link compares shares to twelve decimals, and a facility's worth has fifteen digits.
_WHOLE_SHARE = 1e12
_POOL_RANGE = 1e15
_MAX_PASSES = 20


@dataclass(frozen=True)
class Network:
    """The items that might settle, and the rows: accounts, facilities, then links.

    An item settles 0 steps, from ``least`` to ``most``, or all ``size`` of them. A facility's row
    follows its accounts, and its own entries only guide the choices.
    """

    batch: Batch
    item_of: Indices  # For each transaction; -1 if it can never settle.
    moves: sparse.csr_array  # What all of each item adds to each row.
    worth: sparse.csr_array  # What all of each item is worth in each class.
    size: Floats
    least: Floats
    most: Floats
    sides: sparse.csr_array  # Row r's debits in line 2r and its credits in the next, by size.
    room: Floats  # How far each row stands above its floor when nothing settles.
    price: Floats  # The worth that goes with a unit of each row, on average.
    grain: Floats  # What a part's move is rounded to.
    is_pool: Mask
    pool_of: Indices  # The row of each account's facility, or -1.
    empty: Floats  # The room that each account has at a balance of 0.
    slopes: Floats  # What a unit below that counts for in the facility, and one above.

    def steps(self, answer: Answer) -> Floats:
        """How many steps of each item settle in an answer."""
        steps = np.zeros(len(self.size))
        whole = self.item_of[answer.whole & (self.item_of >= 0)]
        steps[whole] = self.size[whole]
        for position, part in answer.parts.items():
            if (item := self.item_of[position]) >= 0:
                steps[item] = self.batch.divisible[position].steps_in(part)
        return steps

    @exactly
    def answer(self, steps: Floats) -> Answer:
        """The reverse of :meth:`steps`."""
        whole = np.r_[steps == self.size, False][self.item_of]
        answer, taken = Answer(self.batch.transactions, whole), np.r_[steps, 0][self.item_of]
        for position in np.flatnonzero(~whole & (taken > 0)).tolist():
            answer[position] = self.batch.divisible[position].at_most(int(taken[position]))
        return answer


@exactly
def build_network(batch: Batch, objective: Objective) -> Network:
    """Leave out the transactions that nothing could cover, and the rows that cannot bind."""
    balances, count = Balances(batch), len(batch.transactions)
    moves, room, grain, factors = _accounts(batch, balances)
    pools, pool_room, pool_of, slopes = _pools(batch, balances, moves, factors)
    opening = np.rint(batch.accounts.balance.astype(float) * factors)
    links = _links(batch)

    head = np.arange(count)
    for members in batch.groups.values():
        head[members] = members[0]
    merge = sparse.csr_array((np.ones(count), (head, np.arange(count))), shape=(count, count))
    columns = sparse.csr_array(merge @ sparse.hstack([moves, pools, links]))
    # A row with room for every debit gets just that much, which keeps it within exact floats.
    room = np.r_[np.minimum(room, abs(moves).sum(axis=0)), pool_room, np.zeros(links.shape[1])]
    is_pool = np.repeat([False, True, False], [moves.shape[1], pools.shape[1], links.shape[1]])
    rest = len(room) - len(grain)
    grain, pool_of = np.r_[grain, np.ones(rest)], np.r_[pool_of, np.full(rest, -1)]

    size, least, most = np.ones(count), np.ones(count), np.zeros(count)
    for position, division in batch.divisible.items():
        size[position], least[position] = division.size, division.least
        most[position] = division.most
    alive = (head == np.arange(count)) & (merge @ ~batch.live == 0)
    alive = _coverable(columns, np.where(is_pool, np.inf, room), grain, least / size, alive)
    # Items that share accounts lie close together in memory, which large batches need.
    kept = np.flatnonzero(alive)
    securities = np.unique(batch.accounts.asset.astype(str), return_inverse=True)[1]
    kept = kept[np.argsort(np.r_[securities, -1][batch.legs[kept, 2]], kind="stable")]
    item_of = np.full(count, -1)
    item_of[kept] = np.arange(len(kept))

    columns = columns[kept]
    binds = is_pool | (pool_of >= 0) | (room + columns.minimum(0).sum(axis=0) < 0)
    columns.data *= binds[columns.indices]
    columns.eliminate_zeros()
    live = np.flatnonzero(batch.live)
    entries = objective.weights[live].astype(float), (head[live], objective.standing[live])
    worth = sparse.csr_array(entries, shape=(count, len(objective.classes)))[kept]
    worth.eliminate_zeros()
    worth.sum_duplicates()
    worth.data /= (worth.sum(axis=0) / np.maximum((worth > 0).sum(axis=0), 1))[worth.indices]

    size, least, most = size[kept], least[kept], most[kept]
    price = abs(columns.sign()).T @ (worth.sum(axis=1) + 1e-3) / abs(columns).sum(axis=0).clip(1)
    sides, empty = _by_side_and_size(columns), room[: len(opening)] - opening
    items = item_of[head], columns, worth, size, least, most
    return Network(batch, *items, sides, room, price, grain, is_pool, pool_of, empty, slopes)


def _accounts(batch: Batch, balances: Balances) -> tuple[sparse.csr_array, Floats, Floats, Floats]:
    """Each transaction's moves, and each account's room, finest step and scale."""
    items, count, live = batch.transactions, len(batch.accounts), np.flatnonzero(batch.live)
    index, accounts, changes = postings(batch, live, items.amount[live], items.quantity[live])
    divisible = np.array(list(batch.divisible), dtype=np.intp)
    units = objects(ONE.scaleb(-division.digits) for division in batch.divisible.values())
    lots = objects(d.step if d.whole.quantity else 0 * ONE for d in batch.divisible.values())
    _, stepped, steps = postings(batch, divisible, units, lots)
    powers = scales(np.r_[accounts, stepped], np.r_[changes, steps], count)
    factors: Floats = np.power(10.0, powers)
    entries = np.rint(changes.astype(float) * factors[accounts]), (live[index], accounts)
    room = objects(balances.level[:count]) - objects(balances.floor[:count])
    room = np.floor((room * mapped(ONE.scaleb, powers.tolist())).astype(float))
    grain = np.ones(count + 1)
    for leg in batch.legs[divisible, :2].T:
        grain[leg] = np.rint(units.astype(float) * np.r_[factors, 1][leg]).clip(1)
    return sparse.csr_array(entries, shape=(len(items), count)), room, grain[:-1], factors


def _pools(
    batch: Batch, balances: Balances, moves: sparse.csr_array, factors: Floats
) -> tuple[sparse.csr_array, Floats, Indices, Floats]:
    """About what each transaction adds to each facility, and their room.

    Then, for each account, the row of its facility and what a unit of debt and of credit is worth.
    """
    count, turnover = len(factors), abs(moves).sum(axis=0)
    pool_of, slopes = np.full(count, -1), np.zeros((2, count))
    room, opening = np.zeros(len(batch.facilities)), batch.accounts.balance.astype(float)
    for number, pool in enumerate(batch.facilities):
        at = list(pool.accounts)
        worth = np.array([[balances.worth(a, s) / s for a in at] for s in (-ONE, ONE)], dtype=float)
        reach = worth[0] @ (turnover[at] / factors[at] + abs(opening[at]))
        if (spare := -float(balances.shortfall(count + number))) < reach:
            scale = 10 ** np.floor(np.log10(_POOL_RANGE / reach))
            pool_of[at], slopes[:, at] = count + number, worth * scale / factors[at]
            room[number] = np.rint(spare * scale)
    pooled = np.flatnonzero(pool_of >= 0)
    may_owe = objects(balances.floor[:count])[pooled] < 0
    slope: Floats = np.where(may_owe, slopes[0, pooled], slopes[1, pooled])
    entries = slope, (pooled, pool_of[pooled] - count)
    return moves @ sparse.csr_array(entries, shape=(count, len(room))), room, pool_of, slopes


def _links(batch: Batch) -> sparse.csr_array:
    """A column for each link: the leader's share less the follower's."""
    pairs = [(leader, own) for own, leaders in batch.leaders.items() for leader in leaders]
    ends = np.array(pairs, dtype=np.intp).ravel()
    entries = np.tile([_WHOLE_SHARE, -_WHOLE_SHARE], len(pairs)), (ends, np.arange(len(ends)) // 2)
    return sparse.csr_array(entries, shape=(len(batch.transactions), len(pairs)))


def _coverable(
    columns: sparse.csr_array, room: Floats, grain: Floats, least: Floats, alive: Mask
) -> Mask:
    """Those of ``alive`` whose least share fits if all the others pay in and none pays out."""
    entries, credits = columns.tocoo(), columns.maximum(0).T
    shares = least[entries.row]
    needs = -entries.data * shares - grain[entries.col] * (shares < 1)
    for _ in range(_MAX_PASSES):
        short = entries.row[needs > (room + credits @ alive)[entries.col]]
        if not alive[short].any():
            break
        alive[short] = False
    return alive


def _by_side_and_size(columns: sparse.csr_array) -> sparse.csr_array:
    entries = columns.tocoo()
    lines, sizes = 2 * entries.col.astype(np.intp) + (entries.data > 0), abs(entries.data)
    order = np.lexsort((sizes, lines))
    starts = np.searchsorted(lines[order], np.arange(2 * columns.shape[1] + 1))
    shape = 2 * columns.shape[1], columns.shape[0]
    return sparse.csr_array((sizes[order].astype(float), entries.row[order], starts), shape=shape)
