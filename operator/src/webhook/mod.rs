//! The admission webhooks, and the certificate that they are served with.

mod certificates;
mod rotation;
mod served;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use axum::{Json, Router};
use base64::Engine;
pub use rotation::Rotation;
use serde::Deserialize;
use serde_json::{Value, json};
pub use served::Served;
use zklock_lock::path::check_name;

use crate::identity::Identities;
use crate::inject::{self, Refusal, SidecarSettings, rollout};
use crate::metrics::Metrics;
use crate::names::{IDENTITY_SECRET, LOCK};

/// A review carries up to two objects, each as large as the API server takes.
const BODY_LIMIT: usize = 7 << 20;
/// Well within the webhook's own timeout, past which the pod would be refused.
const IDENTITY_PATIENCE: Duration = Duration::from_secs(3);

struct Webhook {
    sidecar: SidecarSettings,
    identities: Arc<Identities>,
    metrics: Arc<Metrics>,
}

#[derive(Deserialize)]
struct Review {
    request: Request,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Request {
    uid: String,
    namespace: String,
    object: Value,
    #[serde(default)]
    dry_run: bool,
}

impl Request {
    fn answer(&self, mut response: Value) -> Json<Value> {
        response["uid"] = self.uid.as_str().into();
        Json(json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}))
    }
}

pub fn router(sidecar: SidecarSettings, identities: Arc<Identities>, metrics: Arc<Metrics>) -> Router {
    Router::new()
        .route("/inject", post(admit))
        .route("/warn", post(warn))
        .layer(DefaultBodyLimit::max(BODY_LIMIT))
        .with_state(Arc::new(Webhook { sidecar, identities, metrics }))
}

async fn admit(State(webhook): State<Arc<Webhook>>, Json(Review { request }): Json<Review>) -> Json<Value> {
    let (outcome, response) = match webhook.inject(&request).await {
        Ok(response) => ("injected", response),
        Err(refusal) => {
            tracing::info!(namespace = request.namespace, %refusal, "refused a pod");
            ("refused", json!({"allowed": false, "status": {"code": 400, "message": refusal.to_string()}}))
        }
    };
    webhook.metrics.admissions.get_or_create(&[("outcome", outcome)]).inc();
    request.answer(response)
}

async fn warn(State(webhook): State<Arc<Webhook>>, Json(Review { request }): Json<Review>) -> Json<Value> {
    request.answer(json!({"allowed": true, "warnings": rollout::warnings(&request.object, &webhook.sidecar)}))
}

impl Webhook {
    async fn inject(&self, request: &Request) -> Result<Value, Refusal> {
        let patch = inject::patch(&request.object, &self.sidecar)?;
        let mut response = json!({"allowed": true});
        if !patch.is_empty() {
            response["patchType"] = "JSONPatch".into();
            response["patch"] = base64::engine::general_purpose::STANDARD.encode(json!(patch).to_string()).into();
        }
        let mut warnings = Vec::from_iter(inject::dns_warning(&request.object, &self.sidecar));
        // The pod waits for its Secret, and the leader goes on trying, so a failure here need not refuse it.
        if !request.dry_run
            && request.object["metadata"]["labels"][LOCK].is_string()
            && let Err(error) = self.ensure_identity(&request.namespace).await
        {
            warnings.push(format!("the pod will wait for the Secret {IDENTITY_SECRET}: {error}"));
        }
        response["warnings"] = warnings.into();
        Ok(response)
    }

    async fn ensure_identity(&self, namespace: &str) -> anyhow::Result<()> {
        check_name("namespace", namespace)?;
        tokio::time::timeout(IDENTITY_PATIENCE, self.identities.ensure(namespace, &self.identities.shared()?)).await?
    }
}
