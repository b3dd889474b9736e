"""One collection over the nodes of a Ray cluster: an ordinary index per shard, each behind an actor."""

try:
    from streamlsf.integrations.ray.actors import ShardUnavailableError
    from streamlsf.integrations.ray.sharded import ShardedIndex
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: install streamlsf with its 'ray' extra") from error

__all__ = ["ShardUnavailableError", "ShardedIndex"]
