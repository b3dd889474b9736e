"""The indexes that streamlsf is compared with. Each imports its library only when it is used."""

from tools.bench.rivals.base import Peer, Search, Setting
from tools.bench.rivals.graphs import Hannoy, Hnswlib, SymphonyQG
from tools.bench.rivals.partitions import Faiss, LanceDB, Lorann, Scann

PEERS: dict[str, Peer] = {
    peer.key: peer for peer in (Hnswlib(), SymphonyQG(), Faiss(), Scann(), Lorann(), LanceDB(), Hannoy())
}

__all__ = ["PEERS", "Peer", "Search", "Setting"]
