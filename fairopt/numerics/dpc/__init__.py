"""The capacity region of the downlink under dirty paper coding (DPC), through its dual uplink.

The region is that of an uplink in which the users send, with covariances Q_k ⪰ 0 and Σ tr Q_k ≤ 1,
over the same channels H_k. It holds the rates r ≥ 0 for which some such Q has

    Σ_{k in S} r_k ≤ log det(I + Σ_{k in S} H_k† Q_k H_k)    for every set S of users.

See Vishwanath, Jindal and Goldsmith, "Duality, Achievable Rates, and Sum-Rate Capacity of Gaussian
MIMO Broadcast Channels" (2003). The right side, the set's *capacity*, is concave in Q, so the only
difficulty is that there are 2^K - 1 sets. The general interior-point method solves a stack of draws
under some of them: all, for a few one-antenna users, and otherwise those of one order of the users.

    dual_uplink.py   A stack of draws, and the choice of sets. Start here.
    relaxation.py    The problem under some sets, and the bound that its multipliers give.
      all_sets.py    Every set.
      sum_rate.py    Only that of all users, for the sum capacity.
      chains.py      The nested sets of one order,
      reordering.py  and the search for the right order.
    polymatroid.py   The rates that a fixed Q delivers,
      time_sharing.py  their time shares of encoding orders, or else the violated sets,
      nearest_base.py  found by Wolfe's method.
    duality.py       From an uplink solution to downlink precoders.
    uplink.py        The names of the arrays, and the capacities of any sets.
    cuts.py          The sets that a conic solver's model lacks.

There are K users with R antennas each, and N transmit antennas, of which the channels span D
dimensions. Each module says whether its rates are in bit/s/Hz or in nats.
"""
