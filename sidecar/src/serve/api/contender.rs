//! A holder or a waiter, as a queue and a refusal show it.

use std::sync::Arc;

use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use zklock_lock::{Access, Token, zk};

#[derive(Serialize, ToSchema)]
pub struct Contender {
    pub name: String,
    /// In decimal. A waiter's is the token that its grant will have.
    #[schema(value_type = String)]
    token: Token,
    /// `read` or `write`.
    #[schema(value_type = String)]
    access: Access,
    /// Whether a program outside zklock made the node.
    foreign: bool,
    /// What the caller attached to its hold. One answer carries at most 4 MiB of it, from the front.
    #[schema(value_type = Value, required)]
    data: Option<Box<RawValue>>,
}

impl From<Arc<zk::Contender>> for Contender {
    fn from(contender: Arc<zk::Contender>) -> Contender {
        let zk::Contender { name, token, access, foreign, data, .. } = Arc::unwrap_or_clone(contender);
        Contender { name, token, access, foreign, data }
    }
}
