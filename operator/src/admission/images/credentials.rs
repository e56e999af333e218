//! A registry's Secret, which the chart mounts. It is read at each look-up, so a change needs no restart.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, bail};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;

const DOCKER_CONFIG: &str = ".dockerconfigjson";
const AUTHORITY: &str = "ca.crt";
/// Some editors begin a file with this, which would hide a bundle's first certificate.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// Docker Hub goes by all of these.
const DOCKER_HUB: [&str; 3] = ["docker.io", "index.docker.io", "registry-1.docker.io"];

#[derive(Default)]
pub struct Credentials {
    /// The value of an `Authorization` header.
    pub login: Option<String>,
    /// Trusted beside the public roots.
    pub authorities: Vec<CertificateDer<'static>>,
}

#[derive(Deserialize)]
struct DockerConfig {
    auths: BTreeMap<String, Login>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Login {
    auth: String,
    username: String,
    password: String,
}

impl Credentials {
    /// `host` is the one that will be asked, with its port if it has one.
    pub fn read(folder: &Path, host: &str) -> anyhow::Result<Credentials> {
        let read = |key: &str| match std::fs::read(folder.join(key)) {
            Ok(bytes) => Ok(Some(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes).to_vec())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).with_context(|| format!("cannot read {key}")),
        };
        let mut credentials = Credentials::default();
        if let Some(config) = read(DOCKER_CONFIG)? {
            credentials.login = Some(login_for(&config, host)?);
        }
        if let Some(pem) = read(AUTHORITY)? {
            credentials.authorities = CertificateDer::pem_slice_iter(&pem).filter_map(Result::ok).collect();
            if credentials.authorities.is_empty() {
                bail!("{AUTHORITY} holds no certificate in PEM");
            }
        }
        if credentials.login.is_none() && credentials.authorities.is_empty() {
            bail!("it is missing, or has neither {DOCKER_CONFIG} nor {AUTHORITY}");
        }
        Ok(credentials)
    }
}

fn login_for(config: &[u8], host: &str) -> anyhow::Result<String> {
    // The parser's own message could quote the Secret, and this one reaches a pod's author.
    let Ok(DockerConfig { auths }) = serde_json::from_slice(config) else {
        bail!("{DOCKER_CONFIG} is not a Docker config with \"auths\"");
    };
    let is_for_host = |server: &str| {
        let without_scheme = server.split_once("://").map_or(server, |(_, rest)| rest);
        let server = without_scheme.split('/').next().unwrap_or_default();
        server.eq_ignore_ascii_case(host) || (DOCKER_HUB.contains(&server) && DOCKER_HUB.contains(&host))
    };
    match auths.into_iter().find(|(server, _)| is_for_host(server)) {
        Some((_, login)) if !login.username.is_empty() => {
            Ok(format!("Basic {}", STANDARD.encode(format!("{}:{}", login.username, login.password))))
        }
        Some((_, login)) if !login.auth.is_empty() => Ok(format!("Basic {}", login.auth.trim())),
        _ => bail!("{DOCKER_CONFIG} has no user and password for {host}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_found_in_either_form_and_only_for_its_own_host() {
        let config = br#"{"auths": {
            "https://index.docker.io/v1/": {"auth": "YTpi"},
            "example.test:5000": {"username": "c", "password": "d"}
        }}"#;
        assert_eq!(login_for(config, "registry-1.docker.io").unwrap(), "Basic YTpi");
        assert_eq!(login_for(config, "example.test:5000").unwrap(), "Basic Yzpk");
        assert!(login_for(config, "example.test").unwrap_err().to_string().contains("for example.test"));
    }

    #[test]
    fn files_that_were_saved_on_windows_are_read_whole() {
        let folder = std::env::temp_dir().join(format!("zklock-registry-secret-{}", std::process::id()));
        std::fs::create_dir(&folder).unwrap();
        let save = |key: &str, text: &str| {
            std::fs::write(folder.join(key), format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
        };
        let authority = || rcgen::generate_simple_self_signed(["a.test".to_owned()]).unwrap().cert.pem();
        save(AUTHORITY, &[authority(), authority()].concat());
        save(DOCKER_CONFIG, "{\"auths\": {\"a.test\": {\"auth\": \"YTpi\"}}}\n");

        let credentials = Credentials::read(&folder, "a.test").unwrap();
        assert_eq!(credentials.authorities.len(), 2);
        assert_eq!(credentials.login.unwrap(), "Basic YTpi");
        std::fs::remove_dir_all(&folder).unwrap();
    }

    #[test]
    fn an_error_does_not_quote_the_secret() {
        assert!(!login_for(br#"{"auths": "sesame"}"#, "a.test").unwrap_err().to_string().contains("sesame"));
    }
}
