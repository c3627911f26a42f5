//! Closes a WebSocket whose other end has sent too much, in such a way that it learns why.

use std::time::Duration;

use futures_util::SinkExt;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::CapacityError;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::Io;

const PATIENCE: Duration = Duration::from_secs(10);
/// A sender that has been quiet for so long has sent it all.
const QUIET: Duration = Duration::from_secs(1);

/// The frame that names the limit, if the error is a message past it.
pub fn frame_for(error: &Error) -> Option<CloseFrame> {
    let Error::Capacity(CapacityError::MessageTooLong { max_size, .. }) = error else {
        return None;
    };
    let reason = format!("invalid: a message is at most {max_size} bytes").into();
    Some(CloseFrame { code: CloseCode::Size, reason })
}

/// Reads and drops the rest. To close a socket with data unread would reset it, and lose the reason.
pub async fn drain(mut incoming: impl AsyncRead + Unpin) {
    let mut buffer = vec![0; 16 * 1024];
    let draining =
        async { while let Ok(Ok(1..)) = timeout(QUIET, incoming.read(&mut buffer)).await {} };
    let _ = timeout(PATIENCE, draining).await;
}

/// Does both, if the error is of that kind.
pub async fn refuse<S: Io>(socket: &mut WebSocketStream<S>, error: &Error) {
    if let Some(frame) = frame_for(error) {
        let _ = timeout(PATIENCE, socket.send(Message::Close(Some(frame)))).await;
        drain(socket.get_mut()).await;
    }
}
