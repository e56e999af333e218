"""The operator's loops, on a real API server and a real ZooKeeper with no kubelet.

Resources are plain dicts here. Whatever the operator writes is read within a wait.
"""
