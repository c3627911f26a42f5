//! The HTTP server under the public port and the admin API.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::error::{ErrorKind, Result};

const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 64 * 1024;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A connection's place under the limit. A WebSocket keeps it after the upgrade.
#[derive(Clone)]
pub(crate) struct Place {
    _permit: Arc<OwnedSemaphorePermit>,
    pub(crate) peer: std::net::IpAddr,
}

pub(crate) async fn bind(listen: &str) -> Result<(TcpListener, std::net::SocketAddr)> {
    let bound = TcpListener::bind(listen).await.and_then(|port| Ok((port.local_addr()?, port)));
    let (address, port) = bound.map_err(|error| {
        ErrorKind::Network.because(format_args!("cannot listen on {listen}: {error}"))
    })?;
    Ok((port, address))
}

/// Serves until `stop`, and then lets the requests under way finish in `tasks`.
pub(crate) async fn serve(
    port: TcpListener,
    routes: Router,
    max_connections: usize,
    tasks: TaskTracker,
    stop: CancellationToken,
) {
    let places = Arc::new(Semaphore::new(max_connections));
    while let Some(accepted) = stop.run_until_cancelled(port.accept()).await {
        let (stream, peer) = match accepted {
            Ok((stream, peer)) => (stream, peer.ip().to_canonical()),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        let Ok(permit) = places.clone().try_acquire_owned() else { continue };
        let _ = stream.set_nodelay(true);
        let place = Place { _permit: Arc::new(permit), peer };
        let stop = stop.clone();
        let routes = TowerToHyperService::new(routes.clone());
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(place.clone());
            routes.call(request)
        });
        tasks.spawn(async move {
            let mut server = hyper::server::conn::http1::Builder::new();
            server.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
            server.max_buf_size(MAX_HEADER_BYTES);
            let connection = server.serve_connection(TokioIo::new(stream), service);
            let mut connection = std::pin::pin!(connection.with_upgrades());
            if stop.run_until_cancelled(&mut connection).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        });
    }
}
