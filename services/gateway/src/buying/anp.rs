//! Hires an ANP agent: calls a method of its OpenRPC interface, logged in by one of this agent's DIDs.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value, json};
use stoa_identity::Digest;
use stoa_runtime::{ErrorKind, Result, invalid};
use stoa_trade::{HireRequest, text_of};
use url::Url;

use super::WebBuyer;
use super::a2a::{rpc_body, rpc_result};
use super::call::{Body, Call, Login};
use super::discovery::json_at;
use super::hire::{WebHire, call_for};
use super::listings::{items, link};
use super::reading::{Reading, Reply};

const MAX_DESCRIPTION_BYTES: usize = 4 * 1024 * 1024;
const MAX_INTERFACES: usize = 64;
const HUMAN_HEADER: &str = "human-authorization";
const SHOWN_CHARS: usize = 1000;

/// One method of an agent's, and where it is called.
struct Method {
    json: Value,
    server: Url,
    needs_person: bool,
}

/// A JSON object is the parameters, and any other input is the first of them.
fn params_for(method: &Value, request: &HireRequest) -> Result<Map<String, Value>> {
    let declared = Vec::from_iter(items(&method["params"]));
    let read = |param: Option<&&Value>, text: &str| {
        let is_text = param.is_some_and(|it| it["schema"]["type"] == "string");
        serde_json::from_str(text).ok().filter(|_| !is_text).unwrap_or(json!(text))
    };
    let is_declared = |name: &String| declared.iter().any(|param| param["name"] == **name);
    let mut params = match serde_json::from_str(&request.input) {
        Ok(Value::Object(fields)) if declared.len() != 1 || fields.keys().all(is_declared) => {
            fields
        }
        _ if request.input.is_empty() => Map::new(),
        _ => {
            let first = declared.first().and_then(|param| param["name"].as_str());
            let first = first.ok_or_else(|| invalid("the method takes no input"))?;
            Map::from_iter([(first.into(), read(declared.first(), &request.input))])
        }
    };
    for (name, text) in &request.params {
        params.insert(
            name.clone(),
            read(declared.iter().find(|param| param["name"] == **name), text),
        );
    }
    Ok(params)
}

impl WebBuyer {
    /// Logs in only if it is asked to.
    pub(super) async fn description_at(&self, url: &Url, hire: &WebHire<'_>) -> Result<Value> {
        let failed = |error| ErrorKind::Network.about(url, error);
        let mut fetched = hire.range.get(url, MAX_DESCRIPTION_BYTES).await.map_err(failed)?;
        if fetched.status == reqwest::StatusCode::UNAUTHORIZED {
            let purpose = hire.request.purpose.as_deref();
            fetched = self
                .dids
                .call(&hire.range, purpose, &fetched.url, None, MAX_DESCRIPTION_BYTES)
                .await?;
        }
        fetched.into_json().map_err(failed)
    }

    /// Those of each OpenRPC interface, whether that is in the description or at a URL of its own.
    async fn methods_of(&self, url: &Url, description: &Value, hire: &WebHire<'_>) -> Vec<Method> {
        let itself = json!([{ "protocol": "openrpc", "content": description }]);
        let interfaces =
            if description.get("openrpc").is_some() { &itself } else { &description["interfaces"] };
        let is_openrpc = |it: &&Value| {
            it["protocol"].as_str().is_some_and(|it| it.eq_ignore_ascii_case("openrpc"))
        };
        let mut methods = Vec::new();
        for interface in Vec::from_iter(items(interfaces).filter(is_openrpc).take(MAX_INTERFACES)) {
            let document = match (interface.get("content"), link(url, &interface["url"])) {
                (Some(content), _) => content.clone(),
                (None, Some(at)) if hire.is_trusted() => {
                    self.description_at(&at, hire).await.unwrap_or_default()
                }
                (None, Some(at)) => json_at(&hire.range, &at).await.unwrap_or_default(),
                (None, None) => continue,
            };
            methods.extend(items(&document["methods"]).filter_map(|method| {
                let server = [method, &document, description]
                    .into_iter()
                    .find_map(|it| link(url, &it["servers"][0]["url"]))?;
                let needs_person =
                    [interface, method].iter().any(|it| it["humanAuthorization"] == true);
                Some(Method { json: method.clone(), server, needs_person })
            }));
        }
        methods
    }

    pub(super) async fn hire_by_anp(
        &self,
        url: &Url,
        description: &Value,
        name: Option<&str>,
        hire: &mut WebHire<'_>,
    ) -> Result<Reply> {
        let request = hire.request;
        if request.file.is_some() {
            return Err(invalid("an ANP method takes no file"));
        }
        let methods = self.methods_of(url, description, hire).await;
        let is_meant = |it: &&Method| {
            name.is_none_or(|name| {
                [name, &format!("x.{name}")].iter().any(|name| it.json["name"] == **name)
            })
        };
        let [method] = Vec::from_iter(methods.iter().filter(is_meant))[..] else {
            let names =
                Vec::from_iter(methods.iter().filter_map(|it| it.json["name"].as_str())).join(", ");
            let error = ErrorKind::UnknownAgent
                .because(format_args!("{url} has the methods [{names:.500}]"));
            return Err(error.hint("name one, and give the URL with --from"));
        };
        self.check_price(method, hire)?;
        let params = Value::Object(params_for(&method.json, request)?);
        let body = rpc_body(method.json["name"].as_str().unwrap_or_default(), &params);
        let max = self.config.asset.show(hire.max);
        let mut headers =
            Vec::from_iter(method.json.get("x-pricing").map(|_| (crate::MAX_HEADER, max)));
        if let Some(id) = &request.request_id {
            headers.push((
                "idempotency-key",
                Digest::of(&[b"stoa request ", id.as_bytes()]).to_string(),
            ));
        }
        if let Body::Json(json) = &body
            && method.needs_person
            && !hire.attempt.as_ref().map_or(Ok(false), super::call::has_begun)?
        {
            headers.push((HUMAN_HEADER, self.persons_word(&method.server, json, hire).await?));
        }
        let login =
            if hire.is_trusted() { Login::As(request.purpose.as_deref()) } else { Login::Never };
        let call = Call {
            headers,
            login,
            ..call_for(request, &hire.range, hire.max, method.server.clone(), body)
        };
        let reply = self
            .call(call, hire.attempt.take(), &mut Reading::default())
            .await?
            .or_refusal(url.as_str())?;
        let text = text_of(rpc_result(&reply, url, &reply)?);
        let cost =
            stoa_seams::json::parse::<Value>(reply.text.as_bytes()).unwrap_or_default()["stoa"]
                .take();
        let from_credit = serde_json::from_value(cost["paid"].clone()).ok();
        let from_credit = from_credit.filter(|_| cost["unit"] == self.config.unit());
        Ok(Reply {
            text,
            paid: reply.paid.saturating_add(from_credit.unwrap_or_default()),
            ..reply
        })
    }

    /// A Stoa agent takes its price from this one's prepaid credit, and asks for no payment.
    fn check_price(&self, method: &Method, hire: &WebHire<'_>) -> Result<()> {
        let pricing = &method.json["x-pricing"];
        let price =
            serde_json::from_value::<stoa_settlement::Amount>(pricing["units"].clone()).ok();
        match price.filter(|price| pricing["unit"] == self.config.unit() && *price > hire.max) {
            Some(price) => Err(ErrorKind::OverLimit.because(format_args!(
                "the method costs {price}, and the limit is {} (--max)",
                hire.max
            ))),
            None => Ok(()),
        }
    }

    /// The header with the person's signature of this one request. docs/gateway.md has its form.
    async fn persons_word(&self, server: &Url, body: &str, hire: &WebHire<'_>) -> Result<String> {
        if !hire.is_trusted()
            || hire.request.purpose.as_ref().is_some_and(|purpose| purpose != "main")
        {
            return Err(ErrorKind::Refused.because(
                "the method asks for a person's signature, which only the operator can send, as the main identity",
            ));
        }
        let details = format!(
            "with the body of SHA-256 {}: {body:.SHOWN_CHARS$}",
            Digest::of(&[body.as_bytes()])
        );
        let approving =
            self.spending.signed_approval(format!("send your signature to {server}"), details);
        let (statement, signature) = approving.await?.ok_or_else(|| {
            ErrorKind::NeedsApproval
                .because("the method asks for a person's signature, and human authorization is off")
                .hint("`stoa approve --setup` turns it on")
        })?;
        let did = self.dids.did(None)?.did;
        Ok(format!(
            r#"keyid="{did}#human", statement="{}", signature="{signature}""#,
            STANDARD.encode(statement)
        ))
    }
}
