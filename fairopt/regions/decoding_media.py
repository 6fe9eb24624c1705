"""What given slots deliver under rate splitting and NOMA. `decoding` has the formulas."""

from dataclasses import dataclass, replace

import numpy as np

from fairopt.arguments import Array
from fairopt.errors import InputError
from fairopt.numerics.batch import dot
from fairopt.numerics.constants import LN2
from fairopt.numerics.linear_algebra import squared
from fairopt.numerics.precoder_search.links import Links
from fairopt.regions.channels import NoisyChannels
from fairopt.regions.medium import AntennaMedium
from fairopt.regions.slot import common_shares
from fairopt.regions.slots import NONE, Slots


def weakest_first(channels: NoisyChannels, samples: int) -> Array:
    """The users by their mean SNR, (draws, K)."""
    snr = np.square(channels.strength).reshape(-1, samples, channels.strength.shape[1])
    return np.argsort(snr.mean(axis=1), axis=1, kind="stable")


@dataclass(frozen=True, eq=False)
class _DecodingMedium(AntennaMedium):
    def _heard(self, slots: Slots, messages: int) -> Array:
        """Each message's SNR at each user, (slots, samples, K, messages)."""
        if slots.most_streams() > 1:
            raise InputError("rate splitting and NOMA take one stream for each user")
        rows = self.channels_of(slots).whitened()
        rows = rows.reshape(len(slots.draws), self.samples, -1, self.antennas)
        heard = squared(rows @ slots.by_user(1)[:, None])
        return np.pad(heard, [(0, 0)] * 3 + [(0, messages - heard.shape[3])])

    def _decoders(self, slots: Slots) -> Array:
        """All who have a channel; but where users take turns, only those whose turn it is."""
        strength = self.channels_of(slots).strength.reshape(len(slots.draws), self.samples, -1)
        has_turn = self.most_users is None or slots.powers() > 0
        return np.asarray(strength.any(axis=1) & has_turn)

    def _message_rates(self, slots: Slots, links: Links) -> Array:
        """The least, over a message's links, of their mean rate over the samples, (slots, M)."""
        heard = self._heard(slots, links.messages)[:, :, :, None]
        sinr = dot(heard, links.signal[:, None]) / (1 + dot(heard, links.noise[:, None]))
        rates = np.log1p(sinr).mean(axis=1) / LN2
        least = np.where(links.signal > 0, rates[..., None], np.inf).min(axis=(1, 2))
        return np.where(least == np.inf, 0, least)


@dataclass(frozen=True, eq=False)
class CommonStreamMedium(_DecodingMedium):
    array_meaning = "precoders with a column for each user, and then any for the common stream"

    @property
    def array_shape(self) -> tuple[int, ...]:
        return self.antennas, self.channels.blocks.shape[1] + 1

    def completed(self, array: Array) -> Array:
        if array.shape[-1:] != (self.channels.blocks.shape[1],):
            return array
        return np.concatenate([array, np.zeros_like(array[..., :1])], axis=-1)

    def slots_of(self, array: Array) -> Slots:
        users = array.shape[2] - 1
        slots = Slots.of_precoders(array.astype(complex), np.arange(users + 1), users)
        return replace(slots, common_rates=np.zeros(slots.rates.shape))

    def received(self, slots: Slots) -> Slots:
        """The common stream's rate is shared in proportion to a slot's parts, or else equally."""
        slots = slots.plain(keeps_common_stream=True)
        if not len(slots.draws):
            return slots
        decoders = self._decoders(slots)
        rates = self._message_rates(slots, Links.with_common_message(decoders))
        if not slots.common_rates.size:
            return replace(slots, rates=rates[:, :-1])
        parts = slots.common_rates * decoders
        shares = common_shares(np.where(parts.any(axis=1, keepdims=True), parts, decoders))
        parts = rates[:, -1:] * shares
        return replace(slots, rates=rates[:, :-1] + parts, common_rates=parts)


@dataclass(frozen=True, eq=False)
class SuccessiveMedium(_DecodingMedium):
    """It decodes in its own `orders`, or else in a slot's, or else from the weakest user on."""

    def received(self, slots: Slots) -> Slots:
        given, slots = slots.decoding_orders, slots.plain()
        if not len(slots.draws):
            return slots
        orders = weakest_first(self.channels_of(slots), self.samples)
        if self.orders is not None:
            orders = self.orders[slots.draws]
        elif given.size:
            orders = np.where(given == NONE, orders, given)
        rates = self._message_rates(slots, Links.successive(orders, self._decoders(slots)))
        return replace(slots, rates=rates, decoding_orders=orders)
