//! Agents' URLs, as people write them.

use url::Url;

const MAX_URL_BYTES: usize = 2048;

/// Why a text is no usable URL. It never repeats the text, which may hold a token.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UrlError {
    #[error("a URL begins with ws://, wss://, http:// or https://")]
    Scheme,
    #[error("a URL has at most {MAX_URL_BYTES} characters")]
    TooLong,
    #[error("an agent's URL is published, so it may hold no user name or password")]
    HasLogin,
    #[error("not a URL: {0}")]
    Malformed(#[from] url::ParseError),
}

/// Reads an agent's URL in any of the ways that people write it, as a `ws://` or `wss://` one.
pub fn socket_url(text: &str) -> Result<Url, UrlError> {
    let url = any_socket_url(text)?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(UrlError::HasLogin);
    }
    Ok(url)
}

/// The same, for a URL that is not published and so may hold a login.
pub fn any_socket_url(text: &str) -> Result<Url, UrlError> {
    let (scheme, rest) = text.trim().split_once("://").unwrap_or(("ws", text.trim()));
    let scheme = match scheme.to_ascii_lowercase().as_str() {
        "ws" | "http" | "btp+ws" => "ws",
        "wss" | "https" | "btp+wss" => "wss",
        _ => return Err(UrlError::Scheme),
    };
    if rest.len() > MAX_URL_BYTES {
        return Err(UrlError::TooLong);
    }
    Ok(Url::parse(&format!("{scheme}://{rest}"))?)
}

/// The `http://` or `https://` form of a socket's URL.
pub fn web_url(socket: &Url) -> Url {
    let mut url = socket.clone();
    let _ = url.set_scheme(if socket.scheme() == "wss" { "https" } else { "http" });
    url
}
