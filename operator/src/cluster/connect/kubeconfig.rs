//! Finding the cluster and the user in kubeconfig files and flags, by kubectl's rules.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use kube::Config;
use kube::config::{self, AuthInfo, Cluster, Kubeconfig, NamedAuthInfo, NamedCluster, NamedContext};

use super::client::ApiServer;
use super::oidc;
use super::proxy::Route;

/// kubectl's flags that choose a cluster and a user. With none of them, the current context does.
#[derive(clap::Args, Default)]
pub struct Flags {
    /// The kubeconfig context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file to use, in place of KUBECONFIG
    #[arg(long, global = true, value_name = "PATH")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig cluster to use
    #[arg(long, global = true)]
    cluster: Option<String>,
    /// The kubeconfig user to use
    #[arg(long, global = true)]
    user: Option<String>,
    /// The API server's address
    #[arg(long, short, global = true, value_name = "URL")]
    server: Option<String>,
    /// A bearer token for the API server
    #[arg(long, global = true)]
    token: Option<String>,
    /// The certificate authority that the API server's certificate must come from
    #[arg(long, global = true, value_name = "PATH")]
    certificate_authority: Option<String>,
    /// The name that the API server's certificate must have
    #[arg(long, global = true, value_name = "NAME")]
    tls_server_name: Option<String>,
    /// Do not check the API server's certificate
    #[arg(long, global = true, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    insecure_skip_tls_verify: Option<bool>,
    /// A client certificate for the API server
    #[arg(long, global = true, value_name = "PATH")]
    client_certificate: Option<String>,
    /// The client certificate's key
    #[arg(long, global = true, value_name = "PATH")]
    client_key: Option<String>,
}

/// The entries of a kubeconfig that are to be used.
struct Selection {
    cluster: Cluster,
    user: AuthInfo,
    namespace: Option<String>,
}

impl Flags {
    /// Finds the API server in the flags and kubeconfigs, or else in the pod that this runs in.
    pub fn api_server(&self) -> Result<ApiServer> {
        let mut selection = self.select()?;
        if oidc::needs_renewal(&selection.user) {
            oidc::renew(self.for_kubectl())?;
            selection = self.select()?;
        }
        if selection.cluster.server.as_ref().is_some_and(|server| !server.is_empty()) {
            return selection.api_server();
        }
        let config = Config::incluster()
            .map_err(|_| anyhow!("found no cluster: set KUBECONFIG, choose a context in it, or run in a pod"))?;
        Ok(ApiServer { route: Route::in_cluster(&config.cluster_url), config })
    }

    /// `--kubeconfig`, or else the files of `KUBECONFIG` merged, or else `~/.kube/config`.
    pub fn read_kubeconfig(&self) -> Result<Kubeconfig> {
        if let Some(path) = &self.kubeconfig {
            return read_file(path);
        }
        let paths: Vec<PathBuf> = match std::env::var_os("KUBECONFIG") {
            Some(list) if !list.is_empty() => std::env::split_paths(&list).collect(),
            _ => std::env::home_dir().iter().map(|home| home.join(".kube/config")).collect(),
        };
        let mut merged = Kubeconfig::default();
        for path in paths.iter().filter(|path| path.exists()) {
            merged = merged.merge(read_file(path)?)?;
        }
        Ok(merged)
    }

    fn select(&self) -> Result<Selection> {
        let all = self.read_kubeconfig()?;
        let mut context = config::Context::default();
        if let Some(name) = non_empty(self.context.clone()).or(all.current_context) {
            let Some(found) = all.contexts.into_iter().find(|context| context.name == name) else {
                bail!("the kubeconfig has no context {name:?}: `kubectl config get-contexts` lists them");
            };
            context = found.context.unwrap_or_default();
        }

        let cluster_name = non_empty(self.cluster.clone()).unwrap_or(context.cluster);
        let cluster = all.clusters.into_iter().find(|cluster| cluster.name == cluster_name);
        if cluster.is_none() && !cluster_name.is_empty() && self.server.is_none() {
            bail!("the kubeconfig has no cluster {cluster_name:?}: `kubectl config get-clusters` lists them");
        }
        let user_name = non_empty(self.user.clone()).or(context.user);
        let user = all.auth_infos.into_iter().find(|user| Some(&user.name) == user_name.as_ref());
        if let (None, Some(name)) = (&user, non_empty(self.user.clone())) {
            bail!("the kubeconfig has no user {name:?}: `kubectl config get-users` lists them");
        }

        let mut selection = Selection {
            cluster: cluster.and_then(|named| named.cluster).unwrap_or_default(),
            user: user.and_then(|named| named.auth_info).unwrap_or_default(),
            namespace: non_empty(context.namespace),
        };
        self.override_cluster(&mut selection.cluster);
        self.override_user(&mut selection.user);
        Ok(selection)
    }

    fn override_cluster(&self, cluster: &mut Cluster) {
        if self.server.is_some() {
            cluster.server = self.server.clone();
        }
        if self.server.is_some() || self.tls_server_name.is_some() {
            cluster.tls_server_name = self.tls_server_name.clone();
        }
        if self.certificate_authority.is_some() || self.insecure_skip_tls_verify == Some(true) {
            cluster.certificate_authority = self.certificate_authority.clone();
            cluster.certificate_authority_data = None;
            cluster.insecure_skip_tls_verify = self.insecure_skip_tls_verify;
        }
    }

    fn override_user(&self, user: &mut AuthInfo) {
        if let Some(token) = &self.token {
            user.token = Some(token.clone().into());
            user.token_file = None;
            user.auth_provider = None;
        }
        if self.client_certificate.is_some() {
            user.client_certificate = self.client_certificate.clone();
            user.client_certificate_data = None;
        }
        if self.client_key.is_some() {
            user.client_key = self.client_key.clone();
            user.client_key_data = None;
        }
    }

    /// The flags with which kubectl reaches the same cluster as the same user.
    fn for_kubectl(&self) -> Vec<String> {
        let flags = [
            ("kubeconfig", self.kubeconfig.as_ref().map(|path| path.display().to_string())),
            ("context", self.context.clone()),
            ("cluster", self.cluster.clone()),
            ("user", self.user.clone()),
            ("server", self.server.clone()),
            ("certificate-authority", self.certificate_authority.clone()),
            ("tls-server-name", self.tls_server_name.clone()),
            ("insecure-skip-tls-verify", self.insecure_skip_tls_verify.map(|skip| skip.to_string())),
        ];
        flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?))).collect()
    }
}

impl Selection {
    fn api_server(self) -> Result<ApiServer> {
        let Selection { mut cluster, mut user, namespace } = self;
        if let Some(server) = cluster.server.as_mut().filter(|server| !server.contains("://")) {
            server.insert_str(0, "http://");
        }
        prefer_token_file(&mut user);
        cluster.tls_server_name = non_empty(cluster.tls_server_name);
        // Given no proxy, kube would read the environment, and refuse values that kubectl takes.
        let proxy_url = non_empty(cluster.proxy_url.replace("http://unused.invalid".into()));

        let name = || "selected".to_owned();
        let context = config::Context { cluster: name(), user: Some(name()), namespace, ..Default::default() };
        let mut config = Config::try_from(Kubeconfig {
            current_context: Some(name()),
            contexts: vec![NamedContext { name: name(), context: Some(context), ..Default::default() }],
            clusters: vec![NamedCluster { name: name(), cluster: Some(cluster), ..Default::default() }],
            auth_infos: vec![NamedAuthInfo { name: name(), auth_info: Some(user), ..Default::default() }],
            ..Default::default()
        })?;
        if let Some(told_to_plugin) = config.auth_info.exec.as_mut().and_then(|exec| exec.cluster.as_mut()) {
            told_to_plugin.proxy_url = proxy_url.clone();
        }
        Ok(ApiServer { route: Route::choose(&config.cluster_url, proxy_url.as_deref())?, config })
    }
}

/// kube follows a token file as it changes, but would send the newline at its end as a part of the token.
fn prefer_token_file(user: &mut AuthInfo) {
    let Some(text) = user.token_file.as_ref().and_then(|path| std::fs::read_to_string(path).ok()) else { return };
    user.token = if text == text.trim() { None } else { Some(text.trim().to_owned().into()) };
}

fn read_file(path: &Path) -> Result<Kubeconfig> {
    let mut file = Kubeconfig::read_from(path).with_context(|| format!("cannot use {}", path.display()))?;
    // `kubectl config` writes an empty one, which must not hide that of a later file.
    file.current_context = non_empty(file.current_context);
    Ok(file)
}

fn non_empty(text: Option<String>) -> Option<String> {
    text.filter(|text| !text.is_empty())
}
