//! Reaching the API server as kubectl does, for the operator and for `kubectl zklock`.
//!
//! ```text
//! flags, KUBECONFIG, a pod's service account ─► kubeconfig, oidc ─► ApiServer ─► client
//!           proxy-url, HTTPS_PROXY, NO_PROXY ─► proxy, no_proxy ──► Route ───────┘
//! ```
//!
//! Credentials, TLS, timeouts and retries are kube's. Its ready-made client takes no other connector than its own,
//! which sends a SOCKS proxy no password and cannot try the direct way first. So `client` stacks kube's layers on ours.

mod client;
mod kubeconfig;
mod no_proxy;
mod oidc;
mod proxy;

pub use client::ApiServer;
pub use kubeconfig::Flags;
