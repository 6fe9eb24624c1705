"""The global maximum of a rising concave utility of the rates under interference, for one draw.

    cells.py    Sets of powers, and an affine function that the rates stay below in each.
    search.py   Bounds on the utility in a cell, and the search that splits the best cells.

Powers are shares of the budget, and rates are in bit/s/Hz. The first axis runs over cells.
"""
