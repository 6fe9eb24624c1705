"""Who decodes what: a linear scheme as a table.

There are M *messages*, each sent by as many streams as a user has antennas. A *link* is a receiver,
the message that it decodes, and the messages that it then hears as noise. Each of the K users has T
links. A message can be sent no faster than any of its links allows, so the users' rates r and the
parts c ≥ 0 of any common message must meet

    demands @ (r, c) ≤ the links' rates.

Every array has a first axis of draws, which may be shared.
"""

from dataclasses import dataclass

import numpy as np

from fairopt.arguments import Array
from fairopt.numerics.batch import Batch, dot


@dataclass
class Links(Batch):
    signal: Array  # (draws, K, T, M): 1 for the message that is decoded. An unused link has none.
    noise: Array  # (draws, K, T, M): the share of each message's received power that disturbs it.
    demands: Array  # (draws, K·T, K + parts).

    @classmethod
    def private(cls, users: int, self_interference: Array | None = None) -> "Links":
        """Each user decodes its own message, and hears all the others.

        `self_interference`, (draws, K), is what it also hears of its own, over the useful part.
        """
        own = np.eye(users)[None]
        noise = 1 - own if self_interference is None else 1 + own * (self_interference[:, None] - 1)
        return cls(own[:, :, None], noise[:, :, None], own)

    @classmethod
    def with_common_message(cls, decoders: Array) -> "Links":
        """Rate splitting. Each user has a link for its own message, and one for the common one.

        That is the last message. Only the `decoders`, (draws, K), must be able to decode it.
        """
        draws, users = decoders.shape
        own = np.eye(users)
        signal = np.zeros((draws, users, 2, users + 1))
        signal[:, :, 0, :users] = own
        signal[:, :, 1, users] = decoders
        noise = np.zeros((1, users, 2, users + 1))
        noise[:, :, 0, :users] = 1 - own
        noise[:, :, 1, :users] = 1
        demands = np.zeros((draws, users, 2, 2 * users))
        demands[:, :, 0] = np.hstack([own, -own])
        demands[:, :, 1, users:] = decoders[..., None]
        return cls(signal, noise, demands.reshape(draws, 2 * users, -1))

    @classmethod
    def successive(cls, orders: Array, decoders: Array) -> "Links":
        """NOMA. Link (k, m) is in use if message m comes no later than user k's own.

        A user who is not among the `decoders`, (draws, K), has only its own link.
        """
        draws, users = orders.shape
        turns = np.argsort(orders, axis=1)
        is_later = turns[:, None] > turns[..., None]  # (draws, m, j): whether j comes after m.
        own = np.eye(users, dtype=bool)
        is_used = own | (is_later.mT & decoders[..., None] & decoders[:, None])
        signal = 1.0 * (is_used[..., None] & own)
        noise = 1.0 * is_later[:, None].repeat(users, axis=1)
        return cls(signal, noise, signal.reshape(draws, -1, users))

    @property
    def users(self) -> int:
        return int(self.signal.shape[1])

    @property
    def messages(self) -> int:
        return int(self.signal.shape[3])

    @property
    def parts(self) -> int:
        return int(self.demands.shape[2]) - self.users

    @property
    def are_private(self) -> bool:
        """Whether the links' rates are simply the users'."""
        return bool(self.signal.shape[2] == 1)

    def asked(self, rates: Array, parts: Array) -> Array:
        """What each link must carry, (draws, K·T)."""
        return np.maximum(dot(self.demands, np.hstack([rates, parts])[:, None]), 0)

    def delivered(self, rates: Array, parts: Array, link_rates: Array) -> tuple[Array, Array]:
        """As much of the rates and the parts as the links carry."""
        of_rates, of_parts = np.dsplit(self.demands, [self.users])
        if self.parts:
            parts = np.minimum(parts, rates)
            asked = dot(of_parts, parts[:, None])
            shares = np.divide(link_rates, asked, out=np.ones(asked.shape), where=asked > 0)
            parts = parts * np.minimum(shares.min(axis=1, keepdims=True), 1)
        room = link_rates - dot(of_parts, parts[:, None])
        return np.minimum(rates, np.where(of_rates > 0, room[..., None], np.inf).min(axis=1)), parts
