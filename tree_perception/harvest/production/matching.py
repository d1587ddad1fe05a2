"""How likely each pairing of two lists is, when either list may lack some of the other's items.

Both functions take `ratios` (n, m): how many times likelier the data of two items are if they are one than if not.
"""

import numpy as np

from tree_perception.core.arrays import Floats, Ints

# Before any evidence: the shares of all cut stems that only the first list has, and that only the second has.
FIRST_ONLY, SECOND_ONLY = 0.1, 0.05
_BOTH = 1 - FIRST_ONLY - SECOND_ONLY
_MOST_ROUNDS, _SETTLED = 200, 1e-4


def in_any_order(ratios: Floats) -> Floats:
    """The probability of each pair, by belief propagation on the assignment."""
    weights = ratios * _BOTH / (FIRST_ONLY * SECOND_ONLY)
    free = np.ones_like(weights)  # how little the other rows want a column
    for _ in range(_MOST_ROUNDS):
        offers = weights * free
        claims = weights / np.maximum(1 + offers.sum(axis=1, keepdims=True) - offers, 1)
        before, free = free, 1 / np.maximum(1 + claims.sum(axis=0) - claims, 1)
        if np.abs(free / before - 1).max() < _SETTLED:
            break
    offers = weights * free
    # Belief propagation is too sure where two pairs could swap partners, so that case is weighed exactly.
    return np.minimum(offers / (1 + offers.sum(axis=1, keepdims=True)), _against_swaps(weights, offers.argmax(axis=1)))


def in_order(ratios: Floats, withheld: float = 0.0) -> Floats:
    """The probability of each pair, where both lists are in the same order. They may overlap in part, or not at all.

    `withheld` is the share that is known to have been taken out of the second list.
    """
    pairs, first_only = np.log(ratios * _BOTH * (1 - withheld) + 1e-300), FIRST_ONLY + _BOTH * withheld
    before, after = _ways_to(pairs, first_only), _ways_to(pairs[::-1, ::-1], first_only)[::-1, ::-1]
    paired = before[:-1, :-1] + pairs + after[1:, 1:]
    # An overlap ends with the last item of either list, paired or not. What remains of the other list is no part of it.
    ends = [paired[-1], paired[:-1, -1], before[-2, 1:-1] + np.log(first_only), before[1:-1, -2] + np.log(SECOND_ONLY)]
    unrelated = np.log(sum(ratios.shape))  # as likely at first as all the overlaps together
    return np.exp(paired - np.logaddexp.reduce(np.concatenate([*ends, [unrelated]])))


def _against_swaps(weights: Floats, partners: Ints) -> Floats:
    """(n, 1): the probability of each row's partner, if all that could happen is a swap with another row's."""
    own = weights[np.arange(len(weights)), partners] + 1e-300
    instead = weights / own[:, None]  # each row's liking for a column, against that for its own partner
    claims = own > 1
    # given_up[c, d]: how readily the rows that hold column c would take column d.
    given_up = np.zeros((weights.shape[1], weights.shape[1]))
    np.add.at(given_up, partners[claims], instead[claims])
    np.fill_diagonal(given_up, 0)
    swaps = instead * given_up.T[partners]
    return 1 / (1 + swaps.sum(axis=1, keepdims=True))


def _ways_to(pairs: Floats, first_only: float, second_only: float = SECOND_ONLY) -> Floats:
    """(n + 1, m + 1): the log weight of all alignments of the first i and j items. One list may begin late."""
    rows, columns = pairs.shape
    if rows > columns:  # the loop is over the shorter list
        return _ways_to(pairs.T, second_only, first_only).T
    ways, skipped = np.zeros((rows + 1, columns + 1)), np.arange(columns + 1) * np.log(second_only)
    for i in range(rows):
        ways[i + 1, 1:] = np.logaddexp(ways[i, :-1] + pairs[i], ways[i, 1:] + np.log(first_only))
        ways[i + 1] = np.logaddexp.accumulate(ways[i + 1] - skipped) + skipped
    return ways
