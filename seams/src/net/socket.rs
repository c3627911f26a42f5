//! Listeners and the byte streams that they give, real or simulated.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};

#[cfg(feature = "simulation")]
use crate::simulation;

/// A port that takes connections until it is dropped.
#[derive(Debug)]
pub struct Listener {
    pub(super) port: Port,
    pub(super) address: SocketAddr,
}

#[derive(Debug)]
pub(super) enum Port {
    Real(TcpListener),
    #[cfg(feature = "simulation")]
    Simulated(simulation::Port),
}

impl Listener {
    /// Where it listens, with the port that was chosen if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// The next connection, and where it comes from. Safe to cancel.
    pub async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        match &self.port {
            Port::Real(listener) => {
                let (stream, peer) = listener.accept().await?;
                // This fails only for a connection that has ended, which its first read will show.
                let _ = stream.set_nodelay(true);
                Ok((Stream(Transport::Real(stream)), peer))
            }
            #[cfg(feature = "simulation")]
            Port::Simulated(port) => {
                let (end, peer) = port.accept().await?;
                Ok((Stream(Transport::Simulated(end)), peer))
            }
        }
    }
}

/// One end of a connection. Small writes go out at once (`TCP_NODELAY`).
#[derive(Debug)]
pub struct Stream(pub(super) Transport);

#[derive(Debug)]
pub(super) enum Transport {
    Real(TcpStream),
    #[cfg(feature = "simulation")]
    Simulated(simulation::End),
}

/// Makes the same call on either transport, with no dynamic dispatch on the forwarding path.
macro_rules! on_transport {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match &mut $stream.get_mut().0 {
            Transport::Real(inner) => Pin::new(inner).$method($($argument),*),
            #[cfg(feature = "simulation")]
            Transport::Simulated(inner) => Pin::new(inner).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        on_transport!(self.poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_transport!(self.poll_write(context, bytes))
    }

    #[inline]
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_transport!(self.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        matches!(self.0, Transport::Real(_))
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_transport!(self.poll_shutdown(context))
    }
}
