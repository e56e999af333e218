//! The admission webhooks, the certificate that they are served with, and the replicas that serve them.

mod certificate;
mod config;
mod endpoints;
pub mod images;
pub mod inject;
mod policies;
mod replicas;
mod start;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
pub use config::Config;
use kube::Client;
use serde::Deserialize;
use serde_json::{Value, json};
pub use start::{Shared, start};
use zklock_lock::path::check_name;

use self::images::Images;
use self::inject::{Facts, Policies, Refusal, SidecarSettings};
use crate::findings::{self, rollout};
use crate::identity::Identities;
use crate::metrics::Metrics;
use crate::names::{IDENTITY_SECRET, LOCK};

/// A review carries up to two objects, each as large as the API server takes.
const BODY_LIMIT: usize = 7 << 20;
/// Well within the webhook's own timeout, past which the pod would be refused.
const IDENTITY_PATIENCE: Duration = Duration::from_secs(3);

struct Webhook {
    client: Client,
    sidecar: SidecarSettings,
    images: Arc<Images>,
    kubernetes: Option<String>,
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

fn router(
    client: Client,
    sidecar: SidecarSettings,
    images: Arc<Images>,
    kubernetes: Option<String>,
    identities: Arc<Identities>,
    metrics: Arc<Metrics>,
) -> Router {
    Router::new()
        .route("/inject", post(admit))
        .route("/warn", post(warn))
        .route(endpoints::PROBE_PATH, get(|| std::future::ready("alive\n")))
        .layer(DefaultBodyLimit::max(BODY_LIMIT))
        .with_state(Arc::new(Webhook { client, sidecar, images, kubernetes, identities, metrics }))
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
    let template = rollout::pod_template(&request.object);
    let facts = Facts { image: webhook.images.for_template(inject::image_query(template)).await, ..Facts::default() };
    let mut warnings = rollout::warnings(&request.object, &webhook.sidecar, &facts);
    if template["metadata"]["labels"][LOCK].is_string() {
        warnings.extend(webhook.identities.namespaces.refusal(&request.namespace));
    }
    request.answer(json!({"allowed": true, "warnings": warnings}))
}

impl Webhook {
    async fn inject(&self, request: &Request) -> Result<Value, Refusal> {
        if let Some(refusal) = self.identities.namespaces.refusal(&request.namespace) {
            return Err(Refusal(refusal));
        }
        let pod = &request.object;
        let (image, policies) = tokio::join!(self.images.for_pod(inject::image_query(pod)), self.policies(request));
        let mut warnings = vec![];
        // Most namespaces have none, and in the others the API server has the last word.
        let policies = policies.unwrap_or_else(|error| {
            tracing::warn!(namespace = request.namespace, %error, "cannot read LimitRanges and ResourceQuotas");
            warnings.push(format!("the sidecar may not fit this namespace's LimitRanges and ResourceQuotas: {error}"));
            Policies::default()
        });
        let facts = Facts { image, kubernetes: self.kubernetes.clone(), policies };
        let patch = inject::patch_with(pod, &self.sidecar, &facts)?;
        let mut response = json!({"allowed": true});
        if !patch.is_empty() {
            response["patchType"] = "JSONPatch".into();
            response["patch"] = base64::engine::general_purpose::STANDARD.encode(json!(patch).to_string()).into();
        }
        warnings.extend(findings::warnings(pod, &self.sidecar, &facts));
        // The pod waits for its Secret, and the leader goes on trying, so a failure here need not refuse it.
        if !request.dry_run
            && pod["metadata"]["labels"][LOCK].is_string()
            && let Err(error) = self.ensure_identity(&request.namespace).await
        {
            warnings.push(format!("the pod will wait for the Secret {IDENTITY_SECRET}: {error}"));
        }
        response["warnings"] = warnings.into();
        Ok(response)
    }

    async fn policies(&self, request: &Request) -> anyhow::Result<Policies> {
        if !inject::needs_policies(&request.object) {
            return Ok(Policies::default());
        }
        check_name("namespace", &request.namespace)?;
        policies::read(&self.client, &request.namespace).await
    }

    async fn ensure_identity(&self, namespace: &str) -> anyhow::Result<()> {
        check_name("namespace", namespace)?;
        tokio::time::timeout(IDENTITY_PATIENCE, self.identities.ensure(namespace)).await?
    }
}
