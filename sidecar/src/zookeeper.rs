//! What the commands that talk to ZooKeeper share.

use std::path::PathBuf;
use std::process::ExitCode;

use zklock_lock::Problem;
use zklock_lock::zk::Ensemble;

#[derive(clap::Args)]
pub struct Flags {
    /// ZooKeeper's servers, and optionally a chroot
    #[arg(long, env = "ZKLOCK_SERVERS", value_name = "HOST:PORT,…[/CHROOT]")]
    servers: String,
    /// The namespace that the locks are in
    #[arg(long, default_value = "default", value_name = "NS")]
    pub namespace: String,
    /// A folder with any of: digest, sasl-username, sasl-password, ca.crt, tls.crt, tls.key
    #[arg(long, env = "ZKLOCK_CREDENTIALS", value_name = "DIR")]
    credentials: Option<PathBuf>,
}

impl Flags {
    pub fn ensemble(&self) -> Result<Ensemble, Problem> {
        zklock_lock::path::check_name("namespace", &self.namespace)?;
        Ensemble::new(&self.servers, self.credentials.clone())
    }
}

/// One thread is enough, and spares each request a hop between threads.
pub fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<ExitCode> {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    resolve_without_modules();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name lookup that hangs must not keep the process.
    runtime.shutdown_background();
    outcome.map(|()| ExitCode::SUCCESS)
}

/// A static glibc would load the modules that the host's `nsswitch.conf` names, built for another glibc, and may crash.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
#[allow(unsafe_code)]
fn resolve_without_modules() {
    use std::ffi::{c_char, c_int};
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    // SAFETY: both are C strings that live for ever, and no other thread runs yet.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}

#[cfg(not(all(target_env = "gnu", target_feature = "crt-static")))]
fn resolve_without_modules() {}
