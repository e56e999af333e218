//! Opens a stream to the API server, directly or through a proxy. The server's TLS goes on top of it.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::Uri;
use hyper::header::HeaderValue;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower::{BoxError, ServiceExt};

use super::proxy::{Login, Protocol, Proxy, Route};

/// For the direct attempt of [`Route::DirectOrProxy`]. It leaves the proxy most of the operator's connect timeout.
const DIRECT_PATIENCE: Duration = Duration::from_secs(1);

/// It has TLS only where it goes to an https:// proxy.
type Stream = MaybeHttpsStream<TokioIo<TcpStream>>;

pub struct Dialer {
    pub route: Route,
    pub tcp: HttpConnector,
    pub tls_to_proxy: HttpsConnector<HttpConnector>,
}

impl Dialer {
    pub async fn dial(self: Arc<Self>, server: Uri) -> Result<Stream, BoxError> {
        let proxy = match &self.route {
            Route::Direct => return self.directly(server).await,
            Route::Proxy(proxy) => proxy,
            Route::DirectOrProxy(proxy) => {
                if let Ok(Ok(stream)) = tokio::time::timeout(DIRECT_PATIENCE, self.directly(server.clone())).await {
                    return Ok(stream);
                }
                proxy
            }
        };
        self.through(proxy, server).await.map_err(|error| {
            let cause = anyhow::Error::from_boxed(error);
            format!("through the proxy {} that {} names: {cause:#}", proxy.address, proxy.source).into()
        })
    }

    async fn directly(&self, server: Uri) -> Result<Stream, BoxError> {
        Ok(MaybeHttpsStream::Http(self.tcp.clone().oneshot(server).await?))
    }

    async fn through(&self, proxy: &Proxy, server: Uri) -> Result<Stream, BoxError> {
        match proxy.protocol {
            Protocol::Http => {
                let mut tunnel = Tunnel::new(proxy.address.clone(), self.tls_to_proxy.clone());
                if let Some(Login { user, password }) = &proxy.login {
                    let basic = STANDARD.encode(format!("{user}:{password}"));
                    tunnel = tunnel.with_auth(HeaderValue::try_from(format!("Basic {basic}"))?);
                }
                Ok(tunnel.oneshot(server).await?)
            }
            Protocol::Socks5 => {
                let mut socks = SocksV5::new(proxy.address.clone(), self.tcp.clone());
                if let Some(Login { user, password }) = &proxy.login {
                    socks = socks.with_auth(user.clone(), password.clone());
                }
                Ok(MaybeHttpsStream::Http(socks.oneshot(server).await?))
            }
        }
    }
}
