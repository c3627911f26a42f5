//! A program on the admin API.

use reqwest::{Method, Response};
use serde_json::Value;
use stoa::Home;
use stoa_seams::{HttpClient, Net};

#[derive(Clone)]
pub(crate) struct Api {
    pub(crate) url: String,
    token: String,
    http: HttpClient,
}

/// A reply that comes as JSON lines. Dropping it hangs up.
pub(crate) struct ApiLines {
    response: Response,
    unread: Vec<u8>,
}

impl Api {
    /// With the operator's token.
    pub(crate) fn of(home: &Home) -> Self {
        let access = std::fs::read(home.path().join("admin.json")).unwrap();
        let access: Value = serde_json::from_slice(&access).unwrap();
        let [url, token] = ["url", "token"].map(|name| access[name].as_str().unwrap().to_owned());
        let http = Net::current().http_client(&url.parse().unwrap(), &[]).unwrap();
        Self { url, token, http }
    }

    pub(crate) fn with_token(&self, token: &Value) -> Self {
        Self { token: token.as_str().unwrap().into(), ..self.clone() }
    }

    pub(crate) async fn send(&self, method: Method, verb: &str, body: Vec<u8>) -> Response {
        let request = self.http.request(method, format!("{}/v1/{verb}", self.url));
        let request = request.header("content-type", "application/json").bearer_auth(&self.token);
        self.http.send(request.body(body)).await.unwrap()
    }

    /// A GET if the request is null. Gives the status and the JSON.
    pub(crate) async fn call(&self, verb: &str, request: Value) -> (u16, Value) {
        let response = match request {
            Value::Null => self.send(Method::GET, verb, Vec::new()).await,
            request => self.send(Method::POST, verb, request.to_string().into()).await,
        };
        (response.status().as_u16(), response.json().await.unwrap_or_default())
    }

    /// For a call that must succeed.
    pub(crate) async fn ask(&self, verb: &str, request: Value) -> Value {
        let (status, reply) = self.call(verb, request).await;
        assert_eq!(status, 200, "{verb}: {reply}");
        reply
    }

    pub(crate) async fn lines(&self, verb: &str, request: Value) -> ApiLines {
        let response = self.send(Method::POST, verb, request.to_string().into()).await;
        assert_eq!(response.status(), 200, "{verb}");
        ApiLines { response, unread: Vec::new() }
    }
}

impl ApiLines {
    /// `None` once the reply has ended.
    pub(crate) async fn next(&mut self) -> Option<Value> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                return Some(
                    serde_json::from_slice(&Vec::from_iter(self.unread.drain(..=end))).unwrap(),
                );
            }
            let chunk = tokio::time::timeout(super::PATIENCE, self.response.chunk()).await.unwrap();
            self.unread.extend(chunk.ok()??);
        }
    }

    /// The value of the next line of this sort.
    pub(crate) async fn next_of(&mut self, sort: &str) -> Value {
        loop {
            let line = self.next().await.unwrap();
            if let Some(value) = line.get(sort) {
                return value.clone();
            }
            assert!(line.get("error").is_none(), "{line}");
        }
    }
}
