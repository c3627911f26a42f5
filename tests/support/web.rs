//! A web server whose answers a test writes.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Uri};
use axum::response::Response;
use parking_lot::Mutex;
use serde_json::Value;
use stoa_seams::{Net, Tasks};

#[derive(Clone)]
pub(crate) struct Asked {
    pub(crate) path: String,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Asked {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

pub(crate) struct Web {
    pub(crate) url: String,
    pub(crate) asked: Arc<Mutex<Vec<Asked>>>,
}

impl Web {
    /// `answer` also gets how many requests came before.
    pub(crate) async fn serve<F>(answer: impl Fn(Asked, usize) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response> + Send,
    {
        let listener = Net::current().bind("127.0.0.1:0").await.unwrap();
        let web = Self { url: format!("http://{}", listener.local_addr()), asked: Arc::default() };
        let all = web.asked.clone();
        let answer = Arc::new(answer);
        let handle = move |uri: Uri, headers, body| async move {
            let asked = Asked { path: uri.to_string(), headers, body };
            let count = all.lock().len();
            all.lock().push(asked.clone());
            answer(asked, count).await
        };
        let routes = Router::new().fallback(handle);
        tokio::spawn(stoa_runtime::http::serve(listener, routes, 1024, Tasks::new()));
        web
    }
}

/// The status and the JSON.
pub(crate) async fn get_json(url: &str) -> (u16, Value) {
    let url: url::Url = url.replacen("ws", "http", url.starts_with("ws").into()).parse().unwrap();
    let client = Net::current().http_client(&url, &[]).unwrap();
    let response = client.send(client.get(url)).await.unwrap();
    (response.status().as_u16(), response.json().await.unwrap_or_default())
}
