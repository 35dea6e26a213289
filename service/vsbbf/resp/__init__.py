"""The Redis protocol, as RedisBloom speaks it."""
