//! Agents' URLs, as people write them.

use url::Url;

/// Reads an agent's URL in any of the ways that people write it, as a `ws://` or `wss://` one.
pub fn socket_url(text: &str) -> Result<Url, String> {
    let url = any_socket_url(text)?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("an agent's URL is published, so it may hold no user name or password".into());
    }
    Ok(url)
}

/// The error never repeats the URL, which may hold a token.
pub fn any_socket_url(text: &str) -> Result<Url, String> {
    const MAX_URL_BYTES: usize = 2048;
    let (scheme, rest) = text.trim().split_once("://").unwrap_or(("ws", text.trim()));
    let scheme = match scheme.to_ascii_lowercase().as_str() {
        "ws" | "http" | "btp+ws" => "ws",
        "wss" | "https" | "btp+wss" => "wss",
        _ => return Err("a URL begins with ws://, wss://, http:// or https://".into()),
    };
    if rest.len() > MAX_URL_BYTES {
        return Err(format!("a URL has at most {MAX_URL_BYTES} characters"));
    }
    Url::parse(&format!("{scheme}://{rest}")).map_err(|error| format!("not a URL: {error}"))
}

/// The `http://` or `https://` form of a socket's URL.
pub fn web_url(socket: &Url) -> Url {
    let mut url = socket.clone();
    let _ = url.set_scheme(if socket.scheme() == "wss" { "https" } else { "http" });
    url
}
