//! What is said about a workload, without changing it.
