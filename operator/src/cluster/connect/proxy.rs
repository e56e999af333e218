//! Which proxy leads to the API server, by the rules of Go's HTTP client, and opening a stream that way.

use std::time::Duration;

use anyhow::{Context, Result};
use hyper::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use reqwest::Url;
use tokio::net::TcpStream;
use tower::{BoxError, ServiceExt};

use super::no_proxy;

/// For the direct attempt of [`Route::DirectOrProxy`]. It leaves the proxy most of the operator's connect timeout.
const DIRECT_PATIENCE: Duration = Duration::from_secs(1);
const SOCKS_PORT: u16 = 1080;

/// It has TLS only where it goes to an https:// proxy.
type Stream = MaybeHttpsStream<TokioIo<TcpStream>>;

#[derive(Clone)]
pub enum Route {
    Direct,
    Proxy(Proxy),
    /// For a pod's own cluster. A proxy that was injected into every pod is meant for the world outside, and seldom
    /// reaches a Service's address, so it is used only where that address does not answer.
    DirectOrProxy(Proxy),
}

#[derive(Clone)]
pub struct Proxy {
    /// Its URI has no password, and so can be shown.
    address: Intercept,
    /// The variable or field that named it.
    source: &'static str,
}

impl Route {
    /// A kubeconfig's `proxy-url` always applies. Without one, the environment decides.
    pub fn choose(server: &Uri, proxy_url: Option<&str>) -> Result<Route> {
        if let Some(url) = proxy_url {
            return Ok(Route::Proxy(Proxy::parse(url, "the kubeconfig's proxy-url")?));
        }
        let is_https = server.scheme_str() == Some("https");
        let names = if is_https { ["HTTPS_PROXY", "https_proxy"] } else { ["HTTP_PROXY", "http_proxy"] };
        let Some((name, url)) = first_set(names) else { return Ok(Route::Direct) };

        let exemptions = first_set(["NO_PROXY", "no_proxy"]).map(|(_, list)| list).unwrap_or_default();
        let port = server.port_u16().unwrap_or(if is_https { 443 } else { 80 });
        if no_proxy::exempts(&exemptions, server.host().unwrap_or_default(), port) {
            return Ok(Route::Direct);
        }
        Ok(Route::Proxy(Proxy::parse(&url, name)?))
    }

    /// The route from a pod to its own cluster. An unusable proxy is no reason not to try the direct way.
    pub fn in_cluster(server: &Uri) -> Route {
        match Route::choose(server, None) {
            Ok(Route::Proxy(proxy)) => Route::DirectOrProxy(proxy),
            Ok(route) => route,
            Err(error) => {
                tracing::warn!(%error, "ignoring the proxy");
                Route::Direct
            }
        }
    }

    /// The server's TLS goes on top of the stream.
    pub async fn dial(self, server: Uri, to_proxy: HttpsConnector<HttpConnector>) -> Result<Stream, BoxError> {
        let directly = tcp().oneshot(server.clone());
        let proxy = match self {
            Route::Direct => return Ok(Stream::Http(directly.await?)),
            Route::Proxy(proxy) => proxy,
            Route::DirectOrProxy(proxy) => match tokio::time::timeout(DIRECT_PATIENCE, directly).await {
                Ok(Ok(stream)) => return Ok(Stream::Http(stream)),
                _ => proxy,
            },
        };
        let through =
            |error| format!("through the proxy {} that {} names: {error:#}", proxy.address.uri(), proxy.source);
        Ok(proxy.dial(server, to_proxy).await.map_err(through)?)
    }
}

pub fn tcp() -> HttpConnector {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp
}

/// The name and value of the first of these variables that is not empty.
fn first_set(names: [&'static str; 2]) -> Option<(&'static str, String)> {
    names.into_iter().find_map(|name| match std::env::var(name) {
        Ok(value) if !value.is_empty() => Some((name, value)),
        _ => None,
    })
}

impl Proxy {
    /// No error quotes `text`, which may hold a password.
    fn parse(text: &str, source: &'static str) -> Result<Proxy> {
        let address = || {
            let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
            // The login goes in apart, since a URL's host would end at any #, /, ? or \ in it.
            let (login, host) = rest.rsplit_once('@').unwrap_or(("", rest));
            let (user, password) = login.split_once(':').unwrap_or((login, ""));
            let mut url = Url::parse(&format!("{scheme}://{host}")).ok()?;
            url.set_username(user).and_then(|()| url.set_password(Some(password))).ok()?;
            match url.scheme() {
                "http" | "https" => {}
                "socks5" | "socks5h" => url.set_port(url.port().or(Some(SOCKS_PORT))).ok()?,
                _ => return None,
            }
            Matcher::builder().all(url.as_str()).build().intercept(&Uri::from_static("https://any"))
        };
        let cure = "write it like http://user:password@proxy:3128, or with https:// or socks5://";
        Ok(Proxy { address: address().with_context(|| format!("{source} is no proxy's address: {cure}"))?, source })
    }

    async fn dial(&self, server: Uri, to_proxy: HttpsConnector<HttpConnector>) -> Result<Stream> {
        let uri = self.address.uri().clone();
        if matches!(uri.scheme_str(), Some("socks5" | "socks5h")) {
            let mut socks = SocksV5::new(uri, tcp());
            if let Some((user, password)) = self.address.raw_auth() {
                socks = socks.with_auth(user.into(), password.into());
            }
            return Ok(Stream::Http(socks.oneshot(server).await?));
        }
        let mut tunnel = Tunnel::new(uri, to_proxy);
        if let Some(login) = self.address.basic_auth() {
            tunnel = tunnel.with_auth(login.clone());
        }
        Ok(tunnel.oneshot(server).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_scheme_or_port_is_filled_in() {
        for (url, address) in [
            ("proxy.test:3128", "http://proxy.test:3128/"),
            ("proxy.test/", "http://proxy.test/"),
            ("HTTPS://proxy.test", "https://proxy.test/"),
            ("socks5h://[fd00::1]", "socks5h://[fd00::1]:1080/"),
        ] {
            assert_eq!(Proxy::parse(url, "HTTPS_PROXY").unwrap().address.uri().to_string(), address);
        }
    }

    #[test]
    fn a_password_is_decoded_and_never_shown() {
        let proxy = Proxy::parse("me:p@ss%3Aword@proxy.test:3128", "HTTPS_PROXY").unwrap();
        assert_eq!(proxy.address.basic_auth().unwrap(), "Basic bWU6cEBzczp3b3Jk");
        assert_eq!(proxy.address.uri(), "http://proxy.test:3128/");
        let socks = Proxy::parse("socks5://me:p@ss%3Aword@proxy.test", "HTTPS_PROXY").unwrap();
        assert_eq!(socks.address.raw_auth(), Some(("me", "p@ss:word")));
        let raw = Proxy::parse(r"socks5://CORP\me:p#s/s?@proxy.test", "HTTPS_PROXY").unwrap();
        assert_eq!(raw.address.raw_auth(), Some((r"CORP\me", "p#s/s?")));
        for url in ["ftp://me:secret@proxy.test", "me:secret@", "me:secret@a b", "me:secret", "me:secret@a:99999"] {
            let error = format!("{:#}", Proxy::parse(url, "HTTPS_PROXY").err().unwrap());
            assert!(error.contains("HTTPS_PROXY") && !error.contains("secret"), "{error}");
        }
    }
}
