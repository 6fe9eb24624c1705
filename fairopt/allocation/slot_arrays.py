"""Slots as a result file holds them: arrays (draws, S, ...), where S is the most in any draw.

A draw with fewer slots is padded with zeros, or with -1 in the arrays of indices.
"""

import numpy as np

from fairopt import arguments
from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.regions.slots import NONE, Slots


def padded(slots: Slots, draws: int) -> dict[str, Array]:
    """The arrays by name, from slots that are sorted by draw."""
    first_of_its_draw = np.searchsorted(slots.draws, slots.draws)
    place_in_draw = np.arange(len(slots.draws)) - first_of_its_draw
    most_slots = int(place_in_draw.max(initial=-1)) + 1
    fields = {
        "slot_shares": (slots.shares, 0),
        "slot_rates": (slots.rates, 0),
        "slot_orders": (slots.orders, NONE),
        "precoders": (slots.precoders, 0),
        "owners": (slots.owners, NONE),
    }
    is_pool = (slots.blocks >= 0).any()
    if is_pool:
        fields["slot_blocks"] = (slots.blocks, NONE)
    if slots.common_rates.size:
        fields["slot_common_rates"] = (slots.common_rates, 0)
    if slots.decoding_orders.size:
        fields["slot_decoding_orders"] = (slots.decoding_orders, NONE)

    arrays = {}
    for name, (values, padding) in fields.items():
        shape = (draws, most_slots, *values.shape[1:])
        arguments.check_size(shape, f"the array of {name}")
        arrays[name] = np.full(shape, padding, dtype=values.dtype)
        arrays[name][slots.draws, place_in_draw] = values
    return arrays


def unpadded(arrays: dict[str, Array]) -> Slots:
    """The slots in a file's arrays."""
    if "precoders" not in arrays:
        raise InputError("this allocation is from .json or .csv, and only .npz and .mat hold slots")
    shares = arrays["slot_shares"]
    has_stream = (arrays["owners"] >= 0).any(axis=-1)
    is_slot = (shares > 0) | has_stream
    blocks = arrays.get("slot_blocks", np.full(shares.shape, NONE))
    absent = np.zeros((*shares.shape, 0), dtype=int)
    return Slots(
        draws=np.nonzero(is_slot)[0],
        shares=shares[is_slot],
        rates=arrays["slot_rates"][is_slot],
        precoders=arrays["precoders"][is_slot],
        owners=arrays["owners"][is_slot],
        orders=arrays["slot_orders"][is_slot],
        blocks=blocks[is_slot],
        common_rates=arrays.get("slot_common_rates", 1.0 * absent)[is_slot],
        decoding_orders=arrays.get("slot_decoding_orders", absent)[is_slot],
    )
