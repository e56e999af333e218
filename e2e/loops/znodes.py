"""Contenders that no sidecar made."""

import uuid

from kazoo.client import KazooClient


def join(client: KazooClient, queue: str, data: bytes, prefix: str = "7a6b6c6b") -> None:
    """Makes a contender's node, whose name by default looks like a sidecar's."""
    name = f"_c_{prefix}-0000-4000-8000-{uuid.uuid4().hex[-12:]}-lock-"
    client.create(f"{queue}/{name}", data, ephemeral=True, sequence=True)
