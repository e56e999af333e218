//! Reads only as much of an object's metadata as is used.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{OwnerReference, Time};
use kube::api::ObjectMeta;
use serde::{Deserialize, Deserializer};

/// Skips managed fields, which are most of an object's metadata.
pub fn slim_metadata<'de, D: Deserializer<'de>>(from: D) -> Result<ObjectMeta, D::Error> {
    type Map = std::collections::BTreeMap<String, String>;
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Slim {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        deletion_timestamp: Option<Time>,
        owner_references: Option<Vec<OwnerReference>>,
        labels: Option<Map>,
        annotations: Option<Map>,
    }
    let Slim {
        name,
        namespace,
        uid,
        resource_version,
        generation,
        deletion_timestamp,
        owner_references,
        labels,
        annotations,
    } = Slim::deserialize(from)?;
    Ok(ObjectMeta {
        name,
        namespace,
        uid,
        resource_version,
        generation,
        deletion_timestamp,
        owner_references,
        labels,
        annotations,
        ..ObjectMeta::default()
    })
}
