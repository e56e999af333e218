//! From a reference to an [`Image`]: its index, each platform's manifest, and that one's config.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, SHA384, SHA512, digest};
use futures::{StreamExt, TryStreamExt, stream};
use oci_client::Reference;
use oci_client::manifest::{
    IMAGE_MANIFEST_LIST_MEDIA_TYPE, IMAGE_MANIFEST_MEDIA_TYPE, ImageIndexEntry, OCI_IMAGE_INDEX_MEDIA_TYPE,
    OCI_IMAGE_MEDIA_TYPE, OciImageIndex, OciImageManifest, OciManifest,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::image::{Failure, Image, ImageConfig};
use super::repository::Repository;

const MANIFEST_TYPES: [&str; 4] =
    [OCI_IMAGE_INDEX_MEDIA_TYPE, IMAGE_MANIFEST_LIST_MEDIA_TYPE, OCI_IMAGE_MEDIA_TYPE, IMAGE_MANIFEST_MEDIA_TYPE];
const PLATFORM_LIMIT: usize = 32;
const PLATFORMS_AT_ONCE: usize = 8;
/// For all platforms' commands together, as JSON. They may become one argument, and Linux takes 128 KiB.
const COMMANDS_LIMIT: usize = 48 << 10;

/// As much of an image's config as is needed. Builders write `null` for what is not set.
#[derive(Deserialize)]
struct ConfigFile {
    os: Option<String>,
    architecture: Option<String>,
    variant: Option<String>,
    config: Option<Process>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Process {
    entrypoint: Option<Vec<String>>,
    cmd: Option<Vec<String>>,
    stop_signal: Option<String>,
}

/// A platform's name and config.
type Platform = (String, ImageConfig);

/// `known` is what the reference last led to. If it still does, one request shows that.
pub async fn read(repository: &Repository<'_>, reference: &Reference, known: Option<&Image>) -> Result<Image, Failure> {
    let path = format!("manifests/{}", reference.digest().or(reference.tag()).unwrap_or("latest"));
    let accept = MANIFEST_TYPES.join(", ");
    if let Some(known) = known {
        match repository.digest(&path, &accept).await {
            Ok(Some(digest)) if digest == known.digest => return Ok(known.clone()),
            Err(failure @ Failure::Unavailable(_)) => return Err(failure),
            _ => {}
        }
    }

    let body = repository.get(&path, &accept).await?;
    let digest = match reference.digest() {
        Some(digest) => verify(&body, digest).map(|()| digest.to_owned())?,
        None => format!("sha256:{}", sha256_hex(&body)),
    };
    let found = match parse(&body, "manifest")? {
        OciManifest::Image(manifest) => vec![read_config(repository, &manifest).await?],
        OciManifest::ImageIndex(index) => read_index(repository, index).await?,
    };
    let mut platforms = BTreeMap::new();
    for (name, config) in found.into_iter().flatten() {
        // A runtime takes the first that fits.
        platforms.entry(name).or_insert(config);
    }
    if platforms.is_empty() {
        return Err(Failure::Refused("it is not an image for Linux".to_owned()));
    }
    if serde_json::json!(platforms).to_string().len() > COMMANDS_LIMIT {
        return Err(Failure::Refused(format!("its commands are longer than {} KiB", COMMANDS_LIMIT >> 10)));
    }
    Ok(Image { digest, platforms })
}

async fn read_index(repository: &Repository<'_>, index: OciImageIndex) -> Result<Vec<Option<Platform>>, Failure> {
    let mut entries = index.manifests;
    // This also leaves out attestations, whose system is `unknown`.
    entries.retain(|entry| entry.platform.as_ref().is_none_or(|platform| platform.os.to_string() == "linux"));
    if entries.len() > PLATFORM_LIMIT {
        return Err(Failure::Refused(format!("its index has more than {PLATFORM_LIMIT} platforms")));
    }
    let reads: Vec<_> = entries.into_iter().map(|entry| read_entry(repository, entry)).collect();
    stream::iter(reads).buffered(PLATFORMS_AT_ONCE).try_collect().await
}

async fn read_entry(repository: &Repository<'_>, entry: ImageIndexEntry) -> Result<Option<Platform>, Failure> {
    let body = get_by_digest(repository, "manifests", &entry.digest, &MANIFEST_TYPES.join(", ")).await?;
    let Some((own_name, config)) = read_config(repository, &parse(&body, "manifest")?).await? else { return Ok(None) };
    // A runtime chooses by what the index says.
    let name = match entry.platform {
        Some(platform) => platform_name(&platform.architecture.to_string(), platform.variant.as_deref()),
        None => own_name,
    };
    Ok(Some((name, config)))
}

/// `None` for another system than Linux.
async fn read_config(repository: &Repository<'_>, manifest: &OciImageManifest) -> Result<Option<Platform>, Failure> {
    let body = get_by_digest(repository, "blobs", &manifest.config.digest, "*/*").await?;
    let file: ConfigFile = parse(&body, "config")?;
    if file.os.as_deref() != Some("linux") {
        return Ok(None);
    }
    let process = file.config.unwrap_or_default();
    let config = ImageConfig {
        entrypoint: process.entrypoint.unwrap_or_default(),
        cmd: process.cmd.unwrap_or_default(),
        stop_signal: process.stop_signal.filter(|signal| !signal.is_empty()),
    };
    Ok(Some((platform_name(&file.architecture.unwrap_or_default(), file.variant.as_deref()), config)))
}

/// Leaves out a variant that every machine of the architecture has.
fn platform_name(architecture: &str, variant: Option<&str>) -> String {
    match (architecture, variant.unwrap_or_default()) {
        ("arm", "") => "arm/v7".to_owned(),
        (_, "") | ("arm64", "v8") | ("amd64", "v1") => architecture.to_owned(),
        (_, variant) => format!("{architecture}/{variant}"),
    }
}

async fn get_by_digest(
    repository: &Repository<'_>,
    kind: &str,
    digest: &str,
    accept: &str,
) -> Result<Vec<u8>, Failure> {
    // An image's author wrote the digest, and it becomes part of a path.
    if !digest.chars().all(|c| c.is_ascii_alphanumeric() || c == ':') {
        return Err(Failure::Refused("its manifest holds a malformed digest".to_owned()));
    }
    let body = repository.get(&format!("{kind}/{digest}"), accept).await?;
    verify(&body, digest)?;
    Ok(body)
}

fn verify(body: &[u8], expected: &str) -> Result<(), Failure> {
    let (algorithm, sum) = match expected.split_once(':') {
        Some(("sha256", sum)) => (&SHA256, sum),
        Some(("sha384", sum)) => (&SHA384, sum),
        Some(("sha512", sum)) => (&SHA512, sum),
        _ => return Err(Failure::Refused("its manifest holds a digest of an unknown kind".to_owned())),
    };
    if hex(digest(algorithm, body).as_ref()) != sum {
        return Err(Failure::Refused("the registry sent a document that does not match its digest".to_owned()));
    }
    Ok(())
}

pub fn sha256_hex(bytes: &[u8]) -> String {
    hex(digest(&SHA256, bytes).as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse<T: DeserializeOwned>(body: &[u8], what: &str) -> Result<T, Failure> {
    serde_json::from_slice(body).map_err(|_| Failure::Refused(format!("its {what} is not that of a container image")))
}
