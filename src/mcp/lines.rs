//! MCP's lines on standard input and output. One that is past a limit is answered here, and is never parsed.

use std::{fmt, io};

use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use stoa_seams::json;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, DuplexStream,
};
use tokio::sync::Mutex;

/// Room for a job's input of 1 MiB with every character escaped.
const MAX_LINE_BYTES: usize = 8 * 1024 * 1024;
/// The end of a longer line is kept too, as some hosts put the id last.
const TAIL_BYTES: usize = 256;
const INVALID_REQUEST: i32 = -32600;

/// Carries lines between the standard streams and the server, until the server has ended.
pub(super) async fn carry(server: DuplexStream) -> io::Result<()> {
    let (from_server, mut to_server) = tokio::io::split(server);
    let output = Mutex::new(tokio::io::stdout());
    let print = async |line: &[u8]| {
        let mut output = output.lock().await;
        output.write_all(line).await?;
        output.flush().await
    };
    let reading = async {
        screen(&mut to_server, &print).await?;
        to_server.shutdown().await?;
        std::future::pending().await
    };
    let writing = async {
        let mut lines = BufReader::new(from_server).lines();
        while let Some(line) = lines.next_line().await? {
            print((line + "\n").as_bytes()).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = reading => ended,
        ended = writing => ended,
    }
}

async fn screen(
    server: &mut (impl AsyncWrite + Unpin),
    print: impl AsyncFn(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut input = BufReader::new(tokio::io::stdin());
    while let line @ [_, ..] = &read_line(&mut input).await?[..] {
        let reason = match json::check(line) {
            _ if line.len() > MAX_LINE_BYTES => {
                format!("a message is at most {MAX_LINE_BYTES} bytes")
            }
            Err(excess) => excess.to_string(),
            Ok(()) => {
                let mended = super::plain::mended_call(line);
                server.write_all(mended.as_ref().map_or(line, String::as_bytes)).await?;
                continue;
            }
        };
        let error = json!({ "code": INVALID_REQUEST, "message": reason });
        let reply = json!({ "jsonrpc": "2.0", "id": id_in(line), "error": error });
        print(format!("{reply}\n").as_bytes()).await?;
    }
    Ok(())
}

/// Empty at the end of the input. A line that is too long loses its middle.
async fn read_line(input: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    while input.take(1024 * 1024).read_until(b'\n', &mut line).await? > 0 && !line.ends_with(b"\n")
    {
        if line.len() > MAX_LINE_BYTES + TAIL_BYTES {
            line.drain(MAX_LINE_BYTES..line.len() - TAIL_BYTES);
        }
    }
    Ok(line)
}

/// Null if it cannot be told.
fn id_in(line: &[u8]) -> Value {
    let mut id = None;
    let _ = serde_json::Deserializer::from_slice(line).deserialize_map(IdFinder(&mut id));
    let tail = String::from_utf8_lossy(&line[line.len().saturating_sub(TAIL_BYTES)..]);
    let last_field = || tail.trim_end().strip_suffix('}')?.rsplit_once(r#""id":"#).map(|it| it.1);
    let id = id.map(RawValue::get).or_else(last_field).filter(|id| id.len() < TAIL_BYTES);
    id.and_then(|id| serde_json::from_str(id).ok()).unwrap_or_default()
}

/// Keeps the id even if what follows it is cut short.
struct IdFinder<'a, 'de>(&'a mut Option<&'de RawValue>);

impl<'de> Visitor<'de> for IdFinder<'_, 'de> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut fields: M) -> Result<(), M::Error> {
        while let Some(name) = fields.next_key::<String>()? {
            match name.as_str() {
                "id" => *self.0 = Some(fields.next_value()?),
                _ => drop(fields.next_value::<IgnoredAny>()?),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_is_found_at_either_end_of_a_line_without_its_middle() {
        assert_eq!(id_in(br#"{"id": "a", "params": {"id": 2, "text": "cut"#), "a");
        assert_eq!(id_in(b"{\"params\": [[\"cut], \"id\": 7}\n"), 7);
        assert_eq!(id_in(br#"{"params": [[{"id": 7}}"#), Value::Null);
    }
}
