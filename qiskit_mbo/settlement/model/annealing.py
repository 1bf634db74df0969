"""Simulated annealing of a batch by ejection chains, class by class, on arrays of whole floats."""

import math
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from scipy import sparse

from qiskit_mbo._runtime import Deadline
from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.settlement.batch.batch import Answer, Batch
from qiskit_mbo.settlement.batch.columns import filled, mapped, objects
from qiskit_mbo.settlement.batch.exact import ONE, exactly
from qiskit_mbo.settlement.batch.objective import Objective
from qiskit_mbo.settlement.model.balances import Balances
from qiskit_mbo.settlement.model.chains import EjectionChains
from qiskit_mbo.settlement.model.program import scales

# A link compares shares to twelve decimals, and a facility's worth has fifteen digits.
_WHOLE_SHARE = 1e12
_POOL_RANGE = 1e15
_MAX_PASSES = 20


class Network:
    """The items that might settle, and the rows: accounts, facilities, then links.

    An item settles 0 steps, from ``least`` to ``most``, or all ``size`` of them. A facility's row
    follows its accounts, and its own entries only guide the choices.

    Attributes:
        item_of: For each transaction; -1 if nothing could ever cover it.
        moves: What all of each item adds to each row that can bind.
        worth: What all of each item is worth in each class, beside that class's mean.
        room: How far each row stands above its floor when nothing settles.
        price: The worth that goes with a unit of each row, on average.
        grain: What a part's move is rounded to in each row.
        pool_of: The row of each account's facility, or -1.
        empty: The room that each account has at a balance of 0.
        slopes: What a unit below that counts for in the facility, and a unit above.
    """

    @exactly
    def __init__(self, batch: Batch, objective: Objective) -> None:
        self._batch, self._balances, count = batch, Balances(batch), len(batch.transactions)
        links, first_link = _links(batch), len(self._balances.level)
        rows = np.arange(first_link + links.shape[1])
        self.room, self.grain = np.zeros(len(rows)), np.ones(len(rows))
        self.pool_of = np.full(len(rows), -1)
        self.is_pool = (len(batch.accounts) <= rows) & (rows < first_link)
        accounts, factors = self._read_accounts()
        pools = self._read_facilities(accounts, factors)

        head = np.arange(count)
        for members in batch.groups.values():
            head[members] = members[0]
        merge = sparse.csr_array((np.ones(count), (head, np.arange(count))), shape=(count, count))
        moves = sparse.csr_array(merge @ sparse.hstack([accounts, pools, links]))
        steps = np.tile([1.0, 1.0, 0.0], (count, 1))
        for position, division in batch.divisible.items():
            steps[position] = division.size, division.least, division.most
        is_live = (head == np.arange(count)) & (merge @ ~batch.live == 0)
        kept = np.flatnonzero(self._coverable(moves, steps[:, 1] / steps[:, 0], is_live))
        # Items that share accounts lie close together in memory, which large batches need.
        securities = np.unique(batch.accounts.asset.astype(str), return_inverse=True)[1]
        kept = kept[np.argsort(np.r_[securities, -1][batch.legs[kept, 2]], kind="stable")]
        places = np.full(count, -1)
        places[kept] = np.arange(len(kept))
        self.item_of, (self.size, self.least, self.most) = places[head], steps[kept].T.copy()

        self.moves = moves = moves[kept]
        binds = self.is_pool | (self.pool_of >= 0) | (self.room + moves.minimum(0).sum(axis=0) < 0)
        moves.data *= binds[moves.indices]
        moves.eliminate_zeros()
        live = np.flatnonzero(batch.live & filled(objective.weights))
        entries = objective.weights[live].astype(float), (head[live], objective.standing[live])
        self.worth = worth = sparse.csr_array(entries, shape=(count, len(objective.classes)))[kept]
        worth.data /= (worth.sum(axis=0) / (worth > 0).sum(axis=0).clip(1))[worth.indices]
        turnover = abs(moves).sum(axis=0).clip(1)
        self.price = abs(moves.sign()).T @ (worth.sum(axis=1) + 1e-3) / turnover

    def steps(self, answer: Answer) -> Floats:
        """How many steps of each item settle in an answer."""
        steps = np.zeros(len(self.size))
        whole = self.item_of[answer.whole & (self.item_of >= 0)]
        steps[whole] = self.size[whole]
        for position, part in answer.parts.items():
            if (item := self.item_of[position]) >= 0:
                steps[item] = self._batch.divisible[position].steps_in(part)
        return steps

    @exactly
    def answer(self, steps: Floats) -> Answer:
        """The reverse of :meth:`steps`."""
        whole = np.r_[steps == self.size, False][self.item_of]
        answer, taken = Answer(self._batch.transactions, whole), np.r_[steps, 0][self.item_of]
        for position in np.flatnonzero(~whole & (taken > 0)).tolist():
            answer[position] = self._batch.divisible[position].at_most(int(taken[position]))
        return answer

    def sides(self) -> sparse.csr_array:
        """The debits of row ``r`` in line ``2r`` and its credits in the next, each by size."""
        entries, (items, rows) = self.moves.tocoo(), self.moves.shape
        lines, sizes = 2 * entries.col.astype(np.intp) + (entries.data > 0), abs(entries.data)
        order = np.lexsort((sizes, lines))
        starts = np.searchsorted(lines[order], np.arange(2 * rows + 1))
        return sparse.csr_array((sizes[order], entries.row[order], starts), (2 * rows, items))

    def _read_accounts(self) -> tuple[sparse.csr_array, Floats]:
        """Returns each transaction's moves, and the factor that makes each account's whole."""
        batch, items, count = self._batch, self._batch.transactions, len(self._batch.accounts)
        sizes = np.column_stack([items.amount, items.amount, items.quantity, items.quantity])
        moving = batch.live[:, None] & filled(sizes) & (batch.legs != batch.legs[:, [1, 0, 3, 2]])
        finest, stepping = sizes.copy(), moving & batch.is_divisible[:, None]
        for position, division in batch.divisible.items():
            finest[position, :2], finest[position, 2:] = ONE.scaleb(-division.digits), division.step
        (positions, legs), accounts = moving.nonzero(), batch.legs[moving]
        owners = np.r_[accounts, batch.legs[stepping]]
        powers = scales(owners, np.r_[sizes[moving], finest[stepping]], count)
        factors: Floats = np.power(10.0, powers)
        changes = np.rint(sizes[moving].astype(float) * factors[accounts]) * (-1) ** (legs + 1)
        moves = sparse.csr_array((changes, (positions, accounts)), shape=(len(items), count))
        room = -objects(map(self._balances.shortfall, range(count)))
        room = np.floor((room * mapped(ONE.scaleb, powers.tolist())).astype(float))
        # A row with room for every debit gets just that much, which keeps it within exact floats.
        self.room[:count] = np.minimum(room, abs(moves).sum(axis=0))
        self.empty = self.room[:count] - np.rint(batch.accounts.balance.astype(float) * factors)
        stepping[:, 2:] = False
        cash = batch.legs[stepping]
        self.grain[cash] = np.rint(finest[stepping].astype(float) * factors[cash]).clip(1)
        return moves, factors

    def _read_facilities(self, moves: sparse.csr_array, factors: Floats) -> sparse.csr_array:
        """Returns about what each transaction adds to each facility."""
        batch, balances, count = self._batch, self._balances, len(factors)
        spans = abs(moves).sum(axis=0) / factors + abs(batch.accounts.balance.astype(float))
        self.slopes = np.zeros((2, count))
        for row, pool in enumerate(batch.facilities, start=count):
            at = list(pool.accounts)
            worth = np.array([[balances.worth(a, s) / s for a in at] for s in (-ONE, ONE)], float)
            spare, reach = -float(balances.shortfall(row)), worth[0] @ spans[at]
            if spare < reach:
                scale = 10 ** np.floor(np.log10(_POOL_RANGE / reach))
                self.pool_of[at], self.room[row] = row, np.rint(spare * scale)
                self.slopes[:, at] = worth * scale / factors[at]
        pooled = np.flatnonzero(self.pool_of >= 0)
        may_owe = objects(balances.floor)[pooled] < 0
        slopes = np.where(may_owe, self.slopes[0, pooled], self.slopes[1, pooled])
        entries = slopes, (pooled, self.pool_of[pooled] - count)
        return moves @ sparse.csr_array(entries, shape=(count, len(batch.facilities)))

    def _coverable(self, moves: sparse.csr_array, least: Floats, is_live: Mask) -> Mask:
        """The live items whose ``least`` share fits if all others pay in and none pays out."""
        entries, credits = moves.tocoo(), moves.maximum(0).T
        shares, room = least[entries.row], np.where(self.is_pool, np.inf, self.room)
        needs = -entries.data * shares - self.grain[entries.col] * (shares < 1)
        for _ in range(_MAX_PASSES):
            short = entries.row[needs > (room + credits @ is_live)[entries.col]]
            if not is_live[short].any():
                break
            is_live[short] = False
        return is_live


def _links(batch: Batch) -> sparse.csr_array:
    """A column for each link: the leader's share less the follower's."""
    pairs = [(leader, own) for own, leaders in batch.leaders.items() for leader in leaders]
    ends = np.array(pairs, dtype=np.intp).ravel()
    entries = np.tile([_WHOLE_SHARE, -_WHOLE_SHARE], len(pairs)), (ends, np.arange(len(ends)) // 2)
    return sparse.csr_array(entries, shape=(len(batch.transactions), len(pairs)))


@dataclass(frozen=True)
class CoolingSchedule:
    """Temperatures are in a class's mean worth. Work is in moves tried, some millions a second."""

    above: float = 1e4  # What a higher class counts for in the choices: it must not lose.
    below: float = 1e-2  # A lower class only breaks ties.
    first_temperatures: tuple[float, ...] = (1.0, 0.4, 3.0, 0.4, 1.0, 10.0)  # Rounds take turns.
    last_temperature: float = 0.015  # Hardly a loss is accepted below it.
    chain_length: float = 6.0  # Longer chains are seldom accepted.
    work: float = 3e6  # About a second, which the next two bound by the size of the batch.
    least_work_per_item: float = 1_500
    most_work_per_item: float = 20_000
    patience: float = 12  # A time limit invites this many times the work.
    round_work_per_item: float = 700  # A small batch does better with many rounds than a slow one,
    items_in_all_rounds: int = 30_000  # and a large one with a single round.
    lag: float = 0.05  # The clock takes over the cooling when the work is behind by this share.
    sweeps_to_fill: int = 8  # Chains are random, so an item that fits gets several tries,
    sweeps_to_win_back: int = 300  # and one that is known to be wanted gets many.


TUNING = CoolingSchedule()


class BatchAnnealer:
    """Holds the best answer found, which at every moment is feasible as far as floats can tell."""

    def __init__(self, batch: Batch, objective: Objective, rng: np.random.Generator) -> None:
        self._network = network = Network(batch, objective)
        self._worth, self._sizes = network.worth, network.size
        self._classes = len(objective.classes)
        self._chains = EjectionChains(network, int(rng.integers(2**63)))
        self._steps, self._best = np.asarray(self._chains.steps), np.asarray(self._chains.best)

    @property
    def answer(self) -> Answer:
        return self._network.answer(self._best)

    def start_near(self, answer: Answer | None = None, loyalty: float = 0.0) -> None:
        """Cut an answer until it fits, the lowest classes first, and add what fits after all.

        By default everything settles in it. What does is from now on worth ``1 + loyalty`` times.
        """
        steps = self._sizes if answer is None else self._network.steps(answer)
        self._worth.data *= np.repeat(1 + loyalty * (steps > 0), np.diff(self._worth.indptr))
        ratio = min(1 / TUNING.below, 1e12 ** (1 / max(self._classes, 1)))
        self._chains.weight = weights = self._worth @ ratio ** np.arange(self._classes)[::-1]
        self._chains.restart(steps)
        roots = np.argsort(-weights, kind="stable")
        self._descend(roots[(self._steps < self._sizes)[roots]], 0, 0.0)

    def anneal(self, seconds: float, effort: float = 1.0) -> None:
        """Heat the best answer and cool it again, in one round or several."""
        count, deadline = max(len(self._sizes), 1), Deadline(seconds)
        each = max(TUNING.work / count, TUNING.least_work_per_item)
        patience = 1 if math.isinf(seconds) else TUNING.patience
        each = effort * min(patience * each, TUNING.most_work_per_item)
        rounds = min(int(each / TUNING.round_work_per_item), TUNING.items_in_all_rounds // count)
        rounds = max(rounds, 1)
        for number, temperature in zip(range(rounds), cycle(TUNING.first_temperatures)):
            share = Deadline(deadline.seconds_left() / (rounds - number))
            work = each * count / rounds
            for place in range(self._classes):
                if (left := share.seconds_left()) <= 0:
                    break
                # A class with few left out still has to move the whole batch to make room for them.
                needs = np.sqrt((self._best < self._sizes).astype(float) @ (self._worth > 0))
                if needs[place]:
                    part = needs[place] / needs[place:].sum()
                    work -= self._cool(place, temperature, part * work, part * left)

    def win_back(self, shares: Floats, seconds: float) -> None:
        """Try chains from just the transactions that settle less than these ``shares``."""
        wanted, deadline = np.zeros(len(self._sizes) + 1), Deadline(seconds)
        wanted[self._network.item_of] = shares
        steps = wanted[:-1] * self._sizes
        for place in range(self._classes):
            members = self._focus(place)
            for _ in range(TUNING.sweeps_to_win_back):
                lost = members[self._steps[members] + 1 <= steps[members] + 1e-6]
                if not len(lost) or deadline.seconds_left() <= 0:
                    break
                self._chains.sweep(lost, place, 0.0, TUNING.chain_length, deadline)
            self._chains.restart(self._best)

    def _cool(self, place: int, hottest: float, work: float, seconds: float) -> float:
        """Anneal one class, and stop early if all of it settles. Returns the work done."""
        members, sizes, deadline = self._focus(place), self._sizes, Deadline(seconds)
        roots = np.flatnonzero((np.asarray(self._chains.is_above) == 0) | (self._steps < sizes))
        count = int(np.clip(work / 100, 100, 10_000))  # The roots tried at each temperature.
        ring, first, done, progress = np.resize(roots, len(roots) + count), 0, 0, 0.0
        while progress < 1:
            temperature = hottest * (TUNING.last_temperature / hottest) ** progress
            some = ring[first : first + count]
            done += 1 + self._chains.sweep(some, place, temperature, TUNING.chain_length, deadline)
            first = (first + count) % len(roots)
            if first < count and (self._best[members] == sizes[members]).all():
                break
            elapsed = 1 - deadline.seconds_left() / seconds if seconds < math.inf else 0
            progress = max(done / max(work, 1.0), (elapsed - TUNING.lag) / (1 - TUNING.lag))
        self._chains.restart(self._best)
        # Even the last temperature leaves small items out that would fit.
        self._descend(np.flatnonzero(self._steps < sizes), place, 1.0)
        self._chains.restart(self._best)
        return done

    def _descend(self, roots: Indices, place: int, length: float) -> None:
        self._chains.sweep(np.tile(roots, TUNING.sweeps_to_fill), place, 0.0, length, Deadline())

    def _focus(self, place: int) -> Indices:
        """Make one class count in the choices, and return its items."""
        worth, places = self._worth, np.arange(self._classes)
        factors = np.select([places < place, places > place], [TUNING.above, TUNING.below], 1)
        self._chains.weight = worth @ factors
        self._chains.is_above = worth @ (places < place) > 0
        return np.flatnonzero(worth @ (places == place))
