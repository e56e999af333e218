//! The state as a Secret. The servers mount only its PEM files, and so never see the client authority's key.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::state::{Mode, Stage, State};

/// Annotation, set by the operator: the mode that every server is in, or `changing`.
pub const MODE: &str = "zklock.dev/tls";
/// Annotation, set by the operator: the step that it is at, and what that waits for.
pub const PROGRESS: &str = "zklock.dev/progress";
/// Annotation, set by a user: rotate everything now. The operator removes it as it begins.
pub const ROTATE: &str = "zklock.dev/rotate";
const STATE: &str = "state.json";

pub enum Stored {
    On(Box<State>),
    /// TLS was on, and the operator has turned it off.
    Off,
    /// The Secret is new, or was emptied or damaged.
    Nothing,
}

pub fn name(statefulset: &str) -> String {
    format!("{statefulset}-tls")
}

pub fn read(secret: &Secret) -> Stored {
    let json = secret.data.as_ref().and_then(|data| data.get(STATE));
    match json.and_then(|json| serde_json::from_slice(&json.0).ok()) {
        Some(state) => Stored::On(state),
        None if is_in(secret, Mode::Off) => Stored::Off,
        None => Stored::Nothing,
    }
}

pub fn is_in(secret: &Secret, mode: Mode) -> bool {
    secret.annotations().get(MODE).is_some_and(|found| found == mode.as_str())
}

/// `None` turns TLS off, and forgets every certificate.
pub fn write(secret: &mut Secret, state: Option<&State>) -> serde_json::Result<()> {
    let Some(state) = state else {
        secret.data = None;
        secret.annotations_mut().insert(MODE.into(), Mode::Off.as_str().into());
        secret.annotations_mut().remove(PROGRESS);
        return Ok(());
    };
    let config = match state.stage {
        Stage::Plain => "zoo.cfg".to_owned(),
        stage => format!("zoo-{stage}.cfg"),
    };
    let files = [
        (STATE, serde_json::to_string(state)?),
        ("config", config),
        ("server.pem", state.current.server.key_store()),
        ("client-ca.pem", state.client_authorities()),
        ("peer.pem", state.current.peer.key_store()),
        ("peer-ca.pem", state.trusted().map(|generation| generation.peer_authority.as_str()).collect()),
    ];
    secret.data = Some(BTreeMap::from(files.map(|(key, text)| (key.to_owned(), ByteString(text.into_bytes())))));
    secret.annotations_mut().insert(MODE.into(), state.mode().map_or("changing", Mode::as_str).into());
    secret.annotations_mut().insert(PROGRESS.into(), state.progress());
    Ok(())
}
