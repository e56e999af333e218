//! Which proxy leads to the API server, by the rules of Go's HTTP client.

use anyhow::{Context, Result, bail};
use hyper::Uri;
use percent_encoding::percent_decode_str;

use super::no_proxy;

pub enum Route {
    Direct,
    Proxy(Proxy),
    /// For a pod's own cluster. A proxy that was injected into every pod is meant for the world outside, and seldom
    /// reaches a Service's address, so it is used only where that address does not answer.
    DirectOrProxy(Proxy),
}

pub struct Proxy {
    pub protocol: Protocol,
    /// Always with a port, and never with a password, so that it can be shown.
    pub address: Uri,
    pub login: Option<Login>,
    /// The variable or field that named it.
    pub source: &'static str,
}

pub enum Protocol {
    /// `CONNECT`, over TLS if the address is https://.
    Http,
    /// The proxy resolves the server's name.
    Socks5,
}

pub struct Login {
    pub user: String,
    pub password: String,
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
}

/// The name and value of the first of these variables that is not empty.
fn first_set(names: [&'static str; 2]) -> Option<(&'static str, String)> {
    names.into_iter().find_map(|name| match std::env::var(name) {
        Ok(value) if !value.is_empty() => Some((name, value)),
        _ => None,
    })
}

impl Proxy {
    /// No error quotes `url`, which may hold a password.
    fn parse(url: &str, source: &'static str) -> Result<Proxy> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or(("http", url.trim()));
        let scheme = scheme.to_ascii_lowercase();
        let (protocol, default_port) = match scheme.as_str() {
            "http" => (Protocol::Http, 80),
            "https" => (Protocol::Http, 443),
            "socks5" | "socks5h" => (Protocol::Socks5, 1080),
            _ => bail!("{source} names an unknown kind of proxy: start it with http://, https:// or socks5://"),
        };
        let (login, rest) = match rest.rsplit_once('@') {
            Some((login, rest)) => (Some(Login::parse(login)), rest),
            None => (None, rest),
        };
        let malformed = || format!("{source} is no proxy's address: write it like http://user:password@proxy:3128");
        let given: Uri = format!("{scheme}://{rest}").parse().ok().with_context(malformed)?;
        let host = given.host().filter(|host| !host.is_empty()).with_context(malformed)?;
        let after_host = given.authority().and_then(|authority| authority.as_str().strip_prefix(host));
        let port: u16 = match after_host.unwrap_or_default().trim_start_matches(':') {
            "" => default_port,
            port => port.parse().ok().with_context(malformed)?,
        };
        Ok(Proxy { protocol, address: format!("{scheme}://{host}:{port}").parse()?, login, source })
    }
}

impl Login {
    fn parse(text: &str) -> Login {
        let (user, password) = text.split_once(':').unwrap_or((text, ""));
        let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        Login { user: decode(user), password: decode(password) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_scheme_or_port_is_filled_in() {
        for (url, address) in [
            ("proxy.test:3128", "http://proxy.test:3128/"),
            ("proxy.test/", "http://proxy.test:80/"),
            ("HTTPS://proxy.test", "https://proxy.test:443/"),
            ("socks5h://[fd00::1]", "socks5h://[fd00::1]:1080/"),
        ] {
            assert_eq!(Proxy::parse(url, "HTTPS_PROXY").unwrap().address.to_string(), address);
        }
    }

    #[test]
    fn a_password_is_decoded_and_never_shown() {
        let proxy = Proxy::parse("me:p@ss%3Aword@proxy.test:3128", "HTTPS_PROXY").unwrap();
        assert_eq!(proxy.login.unwrap().password, "p@ss:word");
        assert_eq!(proxy.address.to_string(), "http://proxy.test:3128/");
        for url in ["ftp://me:secret@proxy.test", "me:secret@", "me:secret@a b", "me:secret", "me:secret@a:99999"] {
            let error = format!("{:#}", Proxy::parse(url, "HTTPS_PROXY").err().unwrap());
            assert!(error.contains("HTTPS_PROXY") && !error.contains("secret"), "{error}");
        }
    }
}
