mod exchange;
mod locks;
mod mark_cache;
mod requests;
mod session_driver;
#[cfg(test)]
mod tests;

pub use locks::{Claim, Locks};
