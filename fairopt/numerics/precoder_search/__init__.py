"""Linear precoding in general: any receivers, any limits on power, any antennas for each message.

    maximise U(r)  over the precoders W,  subject to  r ≤ the links' rates(W),  loads(W) ≤ 1.

A scheme is only data here: a table of links, the coordinates of each message, and the loads.

    links.py        Who decodes what.
    model.py        The links' rates and the loads, with their derivatives.
    local.py        A local maximum for a program. Start here.
      starts.py       Where the search begins,
      shared_starts.py  also if several users decode one message.
      search.py       Sequential quadratic programming,
      metric.py       its inverse Hessian,
      smooth.py       its subproblem for a smooth utility of private links,
      program.py      and that for any program.
    max_min.py      The proved max-min rates of one-antenna users.
    log_powers.py   The proved α-fair rates of fixed beams, for α ≥ 1.
    back_off.py     Less power, for rates below those of some precoders.

These modules leave NumPy's floating-point warnings to their callers. A draw that breaks down gets
NaN, which shows in its gain or gap, and does not stop the other draws.
"""
