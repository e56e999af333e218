//! The certificate in use, which may change between two handshakes.

use std::path::PathBuf;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use anyhow::Context;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::cluster::api::Retry;
use crate::pki::certified;

#[derive(Debug)]
pub struct Served {
    key: RwLock<Option<Arc<CertifiedKey>>>,
    ready: watch::Sender<bool>,
}

impl Served {
    /// `ready` turns true with the first certificate.
    pub fn new(ready: watch::Sender<bool>) -> Served {
        Served { key: RwLock::default(), ready }
    }

    pub fn acceptor(self: Arc<Self>) -> TlsAcceptor {
        let config = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().expect("the provider supports them");
        Arc::new(config.with_no_client_auth().with_cert_resolver(self)).into()
    }

    pub fn is_ready(&self) -> bool {
        *self.ready.borrow()
    }

    pub fn set(&self, new: CertifiedKey) {
        let mut key = self.key.write().expect("not poisoned");
        if key.as_ref().is_none_or(|old| old.cert != new.cert) {
            tracing::info!("serving a new webhook certificate");
            *key = Some(Arc::new(new));
            self.ready.send_replace(true);
        }
    }

    /// Serves the certificate that someone else keeps in `dir`, and the last good one while that is unusable.
    pub async fn follow(self: Arc<Self>, dir: PathBuf) {
        let mut retry = Retry::default();
        loop {
            match load(dir.clone()).await {
                Ok(key) => {
                    self.set(key);
                    retry.succeeded();
                }
                Err(error) => _ = retry.failed("load the webhook certificate", &format_args!("{error:#}")),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

/// On another thread, since a volume that stalls must not stall admissions.
async fn load(dir: PathBuf) -> anyhow::Result<CertifiedKey> {
    let read = move |name: &str| std::fs::read(dir.join(name)).with_context(|| dir.join(name).display().to_string());
    tokio::task::spawn_blocking(move || certified(&read("tls.crt")?, &read("tls.key")?)).await?
}

impl ResolvesServerCert for Served {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.key.read().expect("not poisoned").clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_certificate_that_is_replaced_on_disk_is_served_without_a_restart() {
        let dir = std::env::temp_dir().join(format!("zklock-served-{}", std::process::id()));
        std::fs::create_dir(&dir).unwrap();
        let served = Arc::new(Served::new(watch::Sender::new(false)));
        tokio::spawn(served.clone().follow(dir.clone()));
        for _ in 0..2 {
            let issued = rcgen::generate_simple_self_signed(["zklock.test".to_owned()]).unwrap();
            std::fs::write(dir.join("tls.crt"), issued.cert.pem()).unwrap();
            std::fs::write(dir.join("tls.key"), issued.signing_key.serialize_pem()).unwrap();
            let taken_up = async {
                while served.key.read().unwrap().as_ref().is_none_or(|key| key.cert[0] != *issued.cert.der()) {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            };
            tokio::time::timeout(Duration::from_secs(30), taken_up).await.unwrap();
        }
        assert!(served.is_ready());
        std::fs::remove_dir_all(&dir).unwrap();
    }
}
