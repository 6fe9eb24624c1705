"""The methods for regions whose points are precoders. See `numerics.precoder_search`."""
