//! The HTTP server under the public port and the admin API, and a request body that is a file.

mod large_head;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use futures_util::StreamExt;
use hyper::body::{Bytes, Frame, SizeHint};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use stoa_seams::net::Listener;
use stoa_seams::{Net, Tasks};
use stoa_spool::Chunks;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tracing::Instrument;

use crate::error::{ErrorKind, Result};

const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A connection's place under the limit. A WebSocket keeps it after the upgrade.
#[derive(Clone)]
pub struct Place {
    _permit: Arc<OwnedSemaphorePermit>,
    pub peer: std::net::IpAddr,
}

pub async fn bind(net: &Net, listen: &str) -> Result<Listener> {
    let bound = net.bind(listen).await;
    bound
        .map_err(|error| ErrorKind::Network.about(format_args!("cannot listen on {listen}"), error))
}

/// Serves until `tasks` are told to stop, and then lets the requests under way finish.
pub async fn serve(port: Listener, routes: Router, max_connections: usize, tasks: Tasks) {
    let places = Arc::new(Semaphore::new(max_connections));
    while let Ok(accepted) = tasks.unless_stopped(port.accept()).await {
        let (stream, peer) = match accepted {
            Ok((stream, peer)) => (stream, peer.ip().to_canonical()),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        let Ok(permit) = places.clone().try_acquire_owned() else { continue };

        let place = Place { _permit: Arc::new(permit), peer };
        let group = tasks.clone();
        let routes = TowerToHyperService::new(routes.clone());
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(place.clone());
            // The path is left out, as a settlement engine's holds its secret.
            let span = tracing::debug_span!("request", method = %request.method(), %peer);
            routes.call(request).instrument(span)
        });
        tasks.spawn_to_finish("serve HTTP", async move {
            let mut server = hyper::server::conn::http1::Builder::new();
            server.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
            server.max_buf_size(large_head::MAX_BYTES);
            let socket = TokioIo::new(large_head::Socket::new(stream));
            let mut connection = server.serve_connection(socket, service).with_upgrades();
            if group.unless_stopped(&mut connection).await.is_err() {
                Pin::new(&mut connection).graceful_shutdown();
                let _ = (&mut connection).await;
            } else if let Some(parts) = connection.into_parts() {
                let _ = group.unless_stopped(parts.io.into_inner().close()).await;
            }
        });
    }
}

/// A request's body that is read as it is sent. With a `size`, it is not sent in chunks.
pub fn streamed_body(chunks: Chunks, size: Option<u64>) -> reqwest::Body {
    reqwest::Body::wrap(StreamedBody { chunks: chunks.into(), size })
}

struct StreamedBody {
    /// The lock only makes it `Sync`, which reqwest asks for.
    chunks: Mutex<Chunks>,
    size: Option<u64>,
}

impl hyper::body::Body for StreamedBody {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<std::io::Result<Frame<Bytes>>>> {
        self.chunks.lock().poll_next_unpin(context).map_ok(Frame::data)
    }

    fn size_hint(&self) -> SizeHint {
        self.size.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
