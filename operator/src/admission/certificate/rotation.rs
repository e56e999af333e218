//! Keeps the certificates in their Secret, the API server's trust in them, and this replica's use of them in step.
//!
//! Every replica runs this, since each must be able to admit pods before any leads. All writes are conditional.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ObjectMeta, Patch};
use kube::{Api, Client};
use serde_json::{Value, json};

use super::schedule::{Certificates, Issuer};
use super::served::Served;
use crate::cluster::Replica;
use crate::cluster::api::{self, Retry, call};
use crate::cluster::clock::Clock;
use crate::pki::Seconds;

const PERIOD: Duration = Duration::from_secs(2);
/// Time for every API server to load a new bundle.
const PROPAGATION: Duration = Duration::from_secs(1);

pub struct Rotation {
    name: String,
    secrets: Api<Secret>,
    secret_metadata: ObjectMeta,
    injector: Api<DynamicObject>,
    warner: Api<DynamicObject>,
    issuer: Issuer,
    clock: Clock,
    served: Arc<Served>,
    /// The current certificate, and since when it has been seen in the injector's bundle.
    trusted: Option<(String, Instant)>,
}

impl Rotation {
    pub fn new(client: Client, replica: &Replica, lifetime: Duration, served: Arc<Served>) -> Rotation {
        let configurations = |kind: &str| {
            let kind = GroupVersionKind::gvk("admissionregistration.k8s.io", "v1", kind);
            Api::all_with(client.clone(), &ApiResource::from_gvk(&kind))
        };
        let host = format!("{}.{}.svc", replica.install, replica.namespace);
        Rotation {
            name: replica.install.clone(),
            secrets: Api::namespaced(client.clone(), &replica.namespace),
            secret_metadata: ObjectMeta::default(),
            injector: configurations("MutatingWebhookConfiguration"),
            warner: configurations("ValidatingWebhookConfiguration"),
            issuer: Issuer { host, lifetime: lifetime.as_secs() },
            clock: Clock::new(client),
            served,
            trusted: None,
        }
    }

    pub async fn run(mut self) {
        let mut retry = Retry::default();
        loop {
            let pause = match self.step().await {
                Ok(()) => {
                    retry.succeeded();
                    if self.served.is_ready() { PERIOD } else { PROPAGATION }
                }
                Err(error) => retry.failed("keep the webhook certificate", &format_args!("{error:#}")),
            };
            tokio::time::sleep(pause).await;
        }
    }

    async fn step(&mut self) -> anyhow::Result<()> {
        // The configurations are read before the Secret, so a replica with an outdated Secret fails to patch them.
        let injector = call(self.injector.get(&self.name)).await.context("MutatingWebhookConfiguration")?;
        let warner = call(self.warner.get_opt(&self.name)).await.context("ValidatingWebhookConfiguration")?;
        let trusted = webhooks(&injector).first().map(bundle_of).unwrap_or_default();
        let now = self.clock.now().await?;
        let certificates = self.store(&trusted, now).await.context("Secret")?;

        let bundle = certificates.bundle();
        self.trust(&self.injector, &injector, &bundle).await.context("MutatingWebhookConfiguration")?;
        if let Some(warner) = warner {
            self.trust(&self.warner, &warner, &bundle).await.context("ValidatingWebhookConfiguration")?;
        }

        let current = certificates.current.pair;
        match &self.trusted {
            Some((certificate, since)) if *certificate == current.certificate => {
                if since.elapsed() >= PROPAGATION {
                    self.served.set(current.certified()?);
                }
            }
            _ => self.trusted = Some((current.certificate, Instant::now())),
        }
        Ok(())
    }

    async fn store(&mut self, trusted: &str, now: Seconds) -> anyhow::Result<Certificates> {
        let name = format!("{}-tls", self.name);
        let mut secret = api::get_or_new(&self.secrets, &name, &mut self.secret_metadata).await?;
        let stored = secret.data.as_ref().and_then(|data| Certificates::decode(data, &self.issuer.host));
        let wanted = self.issuer.advance(stored.clone(), trusted, now)?;
        if stored.as_ref() != Some(&wanted) {
            secret.data = Some(wanted.encode(&self.issuer.host));
            api::save(&self.secrets, &secret).await?;
        }
        Ok(wanted)
    }

    async fn trust(&self, api: &Api<DynamicObject>, seen: &DynamicObject, bundle: &str) -> Result<(), api::Error> {
        let outdated = webhooks(seen).iter().filter(|webhook| bundle_of(webhook) != bundle);
        let changes: Vec<_> = outdated
            .map(|webhook| json!({"name": webhook["name"], "clientConfig": {"caBundle": STANDARD.encode(bundle)}}))
            .collect();
        if !changes.is_empty() {
            let patch = json!({"metadata": {"resourceVersion": seen.metadata.resource_version}, "webhooks": changes});
            call(api.patch(&self.name, &api::patching(), &Patch::Strategic(patch))).await?;
        }
        Ok(())
    }
}

fn webhooks(configuration: &DynamicObject) -> &[Value] {
    configuration.data["webhooks"].as_array().map_or(&[], Vec::as_slice)
}

fn bundle_of(webhook: &Value) -> String {
    let bytes = STANDARD.decode(webhook["clientConfig"]["caBundle"].as_str().unwrap_or_default()).unwrap_or_default();
    String::from_utf8(bytes).unwrap_or_default()
}
