"""The indexes that streamlsf is compared with. Each imports its library only when it is used."""

from tools.bench.rivals.base import Peer, Search, Setting
from tools.bench.rivals.graphs import Hannoy, Hnswlib
from tools.bench.rivals.partitions import Faiss, LanceDB, Scann

PEERS: dict[str, Peer] = {peer.key: peer for peer in (Hnswlib(), Faiss(), Scann(), LanceDB(), Hannoy())}

__all__ = ["PEERS", "Peer", "Search", "Setting"]
