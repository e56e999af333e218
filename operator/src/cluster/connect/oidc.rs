//! The `oidc` auth-provider of a kubeconfig.
//!
//! kubectl renews its token and saves it. A provider may accept each refresh token only once, so renewing it here
//! without saving it would log the user out of kubectl.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use k8s_openapi::jiff::Timestamp;
use kube::config::AuthInfo;

/// kubectl renews a token that has less than this left.
const MARGIN_SECONDS: f64 = 10.0;

/// Whether the user logs in by OIDC, and has no token that is still good.
pub fn needs_renewal(user: &AuthInfo) -> bool {
    let Some(provider) = user.auth_provider.as_ref().filter(|provider| provider.name == "oidc") else { return false };
    match provider.config.get("id-token").and_then(|token| expiry(token)) {
        Some(expiry) => expiry < Timestamp::now().as_second() as f64 + MARGIN_SECONDS,
        None => true,
    }
}

fn expiry(token: &str) -> Option<f64> {
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    serde_json::from_slice::<serde_json::Value>(&claims).ok()?["exp"].as_f64()
}

/// Has kubectl make one request with these flags, which leaves a new token in the kubeconfig.
pub fn renew(flags: Vec<String>) -> Result<()> {
    let mut kubectl = Command::new("kubectl");
    kubectl.args(["get", "--raw=/version", "--request-timeout=30s"]).args(flags).stdin(Stdio::null());
    let output = kubectl.output().context("the OIDC token has expired: put kubectl on PATH, which renews it")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "the OIDC token has expired, and kubectl cannot renew it: {}", complaint.trim());
    Ok(())
}
