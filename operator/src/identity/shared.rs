//! What every sidecar shows to an external ensemble, beside its namespace's digest.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use zklock_lock::Problem;
use zklock_lock::zk::Credentials;

const RELOAD_PERIOD: Duration = Duration::from_secs(1);

pub struct SharedCredentials {
    sidecars: Option<PathBuf>,
    /// Nothing is taken from it but the servers' authority, which is public.
    operators: Option<PathBuf>,
    /// As last read.
    loaded: Mutex<Result<Credentials, Problem>>,
}

impl SharedCredentials {
    /// Reads the two folders at once.
    pub fn new(sidecars: Option<PathBuf>, operators: Option<PathBuf>) -> SharedCredentials {
        let loaded = Mutex::new(load(sidecars.as_deref(), operators.as_deref()));
        SharedCredentials { sidecars, operators, loaded }
    }

    pub(super) fn get(&self) -> Result<Credentials, Problem> {
        self.loaded.lock().expect("not poisoned").clone()
    }

    /// A rotated credential thus reaches the sidecars without a restart. It is read on another thread, since a volume
    /// that stalls must not stall admissions.
    pub(super) async fn reload(&self) {
        while self.sidecars.is_some() || self.operators.is_some() {
            tokio::time::sleep(RELOAD_PERIOD).await;
            let (sidecars, operators) = (self.sidecars.clone(), self.operators.clone());
            let read = move || load(sidecars.as_deref(), operators.as_deref());
            if let Ok(loaded) = tokio::task::spawn_blocking(read).await {
                *self.loaded.lock().expect("not poisoned") = loaded;
            }
        }
    }
}

fn load(sidecars: Option<&Path>, operators: Option<&Path>) -> Result<Credentials, Problem> {
    let mut credentials = sidecars.map(Credentials::load).transpose()?.unwrap_or_default();
    if let (None, Some(operators)) = (&credentials.ca, operators) {
        credentials.ca = Credentials::load(operators)?.ca;
    }
    Ok(credentials)
}
