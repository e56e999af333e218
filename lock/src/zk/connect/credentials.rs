//! What a client shows to ZooKeeper.

use std::io::ErrorKind;
use std::path::Path;

use zookeeper_client::{Connector, SaslOptions, TlsCa, TlsCerts, TlsIdentity, TlsOptions};

use crate::{Problem, Reason};

/// The secrets and certificates for a connection. All are optional.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    /// Each `user:password`.
    pub digests: Vec<String>,
    /// User and password, for DIGEST-MD5.
    pub sasl: Option<(String, String)>,
    /// PEM. Turns TLS on.
    pub ca: Option<String>,
    /// Certificate chain and key, as PEM.
    pub identity: Option<(String, String)>,
}

fn invalid(message: String) -> Problem {
    Reason::InvalidCredentials.because(message)
}

impl Credentials {
    /// Reads whichever of `digest`, `sasl-username`, `sasl-password`, `ca.crt`, `tls.crt` and `tls.key` are in `dir`.
    pub fn load(dir: &Path) -> Result<Credentials, Problem> {
        if !dir.is_dir() {
            return Err(invalid(format!(
                "{} is not a folder: name the folder that holds the credentials",
                dir.display()
            )));
        }
        let not_text = |name: &str| invalid(format!("the file {name} is not plain text: save it as UTF-8"));
        let read = |name: &str| match std::fs::read_to_string(dir.join(name)) {
            Ok(text) if text.contains('\0') => Err(not_text(name)),
            // Editors add these, and they are never meant as part of a secret.
            Ok(text) => Ok(Some(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) if error.kind() == ErrorKind::InvalidData => Err(not_text(name)),
            Err(error) => Err(invalid(format!("cannot read {}: {error}", dir.join(name).display()))),
        };
        let pair = |a: &str, b: &str| match (read(a)?, read(b)?) {
            (Some(a), Some(b)) => Ok(Some((a, b))),
            (None, None) => Ok(None),
            _ => Err(invalid(format!("{} has only one of {a} and {b}: give both or neither", dir.display()))),
        };
        let digests = read("digest")?.unwrap_or_default();
        let lines = digests.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
        let credentials = Credentials {
            digests: lines.map(String::from).collect(),
            sasl: pair("sasl-username", "sasl-password")?,
            ca: read("ca.crt")?,
            identity: pair("tls.crt", "tls.key")?,
        };
        if credentials.digests.iter().any(|digest| !digest.contains(':')) {
            return Err(invalid("each line of the file `digest` must be user:password".into()));
        }
        if credentials.identity.is_some() && credentials.ca.is_none() {
            return Err(invalid("tls.crt is given without ca.crt: add the CA that signed the servers".into()));
        }
        Ok(credentials)
    }

    /// Whether the server will know the session by some name, which an ACL can then hold.
    pub fn identify(&self) -> bool {
        !self.digests.is_empty() || self.sasl.is_some() || self.identity.is_some()
    }

    pub(super) fn apply(&self, mut connector: Connector) -> Result<Connector, Problem> {
        for digest in &self.digests {
            connector = connector.with_auth("digest", digest.as_bytes());
        }
        if let Some((user, password)) = self.sasl.clone() {
            connector = connector.with_sasl(SaslOptions::digest_md5(user, password));
        }
        let Some(ca) = &self.ca else { return Ok(connector) };
        let unusable = |error| invalid(format!("ca.crt, tls.crt or tls.key is not usable PEM: {error}"));
        let mut certs = TlsCerts::builder().with_ca(TlsCa::from_pem(ca).map_err(unusable)?);
        if let Some((chain, key)) = &self.identity {
            certs = certs.with_identity(TlsIdentity::from_pem(chain, key).map_err(unusable)?);
        }
        Ok(connector.with_tls(TlsOptions::new().with_certs(certs.build().map_err(unusable)?)))
    }
}
