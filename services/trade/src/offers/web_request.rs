//! Where a job's input and parameters go in an HTTP request: into the path, the query or the body.

use reqwest::Method;
use serde_json::{Map, Value};
use stoa_handlers::HandlerError;
use stoa_spool::FileRef;
use url::Url;

use super::exact_json;
use super::input::Input;

/// `{` and `}`, as a URL's path has them.
const OPEN: &str = "%7B";
const CLOSE: &str = "%7D";
/// What common servers take.
const MAX_URL_BYTES: usize = 8 * 1024;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Body {
    None,
    Text(String),
    Json(String),
    File(FileRef),
}

/// What has not yet found its place.
struct Unplaced<'a> {
    parameters: Vec<(&'a str, &'a str)>,
    body: Body,
    /// Of a body that is a JSON object.
    fields: Map<String, Value>,
}

/// Whether it has a `{name}`, in its path or as a value of its query.
pub(super) fn has_blanks(url: &Url) -> bool {
    next_blank(url.path()).is_some() || has_blank_in_query(url)
}

fn has_blank_in_query(url: &Url) -> bool {
    url.query_pairs().any(|(_, value)| blank_named(&value).is_some())
}

/// A value of a query may also be JSON, which is no blank.
fn blank_named(value: &str) -> Option<&str> {
    let is_name = |name: &&str| name.chars().all(|it| it.is_alphanumeric() || "_-".contains(it));
    value.strip_prefix('{')?.strip_suffix('}').filter(|name| !name.is_empty()).filter(is_name)
}

/// What is before the first blank, its name, and what is after it.
fn next_blank(path: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = path.split_once(OPEN)?;
    let (name, after) = rest.split_once(CLOSE)?;
    Some((before, name, after))
}

pub(super) fn build(
    template: &Url,
    method: &Method,
    parameters: &[(&str, &str)],
    input: Input,
) -> Result<(Url, Body), HandlerError> {
    let mut unplaced = Unplaced::of(parameters, input);
    let mut url = template.clone();
    url.set_path(&unplaced.fill(template.path())?);
    if has_blank_in_query(template) {
        url.set_query(None);
        for (name, value) in template.query_pairs() {
            let filled = blank_named(&value).map(|blank| unplaced.needed(blank)).transpose()?;
            url.query_pairs_mut().append_pair(&name, filled.as_deref().unwrap_or(&value));
        }
    }

    let takes_body = ![Method::GET, Method::HEAD, Method::DELETE].contains(method);
    let pairs = if takes_body { unplaced.parameter_pairs() } else { unplaced.all_as_pairs()? };
    for (name, value) in pairs {
        // Most servers take the last of two, so this would undo the operator's choice.
        if template.query_pairs().any(|(fixed, _)| fixed == name) {
            return Err(HandlerError::invalid(format_args!("{name:.80} is not a buyer's to set")));
        }
        url.query_pairs_mut().append_pair(&name, &value);
    }
    if url.as_str().len() > template.as_str().len() + MAX_URL_BYTES {
        let reason = format!("the parameters take over {MAX_URL_BYTES} bytes of a URL");
        return Err(HandlerError::invalid(reason));
    }
    Ok((url, if takes_body { unplaced.body } else { Body::None }))
}

impl<'a> Unplaced<'a> {
    fn of(parameters: &[(&'a str, &'a str)], input: Input) -> Self {
        let (body, json) = match input {
            Input::File(file) => (Body::File(file), Value::Null),
            Input::Value { value: Value::String(text), .. } => {
                match serde_json::from_str(stoa_seams::json::without_bom(&text)) {
                    Ok(json @ (Value::Object(_) | Value::Array(_))) => (Body::Json(text), json),
                    _ => (Body::Text(text), Value::Null),
                }
            }
            Input::Value { value, source } => {
                (Body::Json(exact_json::text_of(&value, &source)), value)
            }
        };
        let fields = if let Value::Object(fields) = json { fields } else { Map::new() };
        Self { parameters: parameters.to_vec(), body, fields }
    }

    fn fill(&mut self, mut path: &str) -> Result<String, HandlerError> {
        let mut filled = String::new();
        while let Some((before, name, after)) = next_blank(path) {
            let value = self.needed(name)?;
            // Some servers decode a path before they route it.
            if value.contains(['/', '\\']) || matches!(value.as_str(), "" | "." | "..") {
                return Err(HandlerError::invalid(format_args!("{name} cannot be part of a path")));
            }
            filled += before;
            filled.extend(url::form_urlencoded::byte_serialize(value.as_bytes()).map(|piece| {
                // A form has `+` for a space, and a path does not.
                if piece == "+" { "%20" } else { piece }
            }));
            path = after;
        }
        Ok(filled + path)
    }

    fn needed(&mut self, name: &str) -> Result<String, HandlerError> {
        let missing =
            || HandlerError::invalid(format_args!("this work needs the parameter {name}"));
        self.take(name).ok_or_else(missing)
    }

    /// A parameter, or else a field, or else an input that is plain text.
    fn take(&mut self, name: &str) -> Option<String> {
        let field = self.take_field(name);
        let parameter = self.parameters.extract_if(.., |(given, _)| *given == name).last();
        // The field goes first, as it is what the offer's schema has checked.
        field.or(parameter.map(|(_, value)| value.into())).or_else(|| {
            let Body::Text(text) = &self.body else { return None };
            let text = Some(text.trim().to_owned()).filter(|text| !text.is_empty())?;
            self.body = Body::None;
            Some(text)
        })
    }

    fn take_field(&mut self, name: &str) -> Option<String> {
        let Body::Json(json) = &mut self.body else { return None };
        let text = exact_json::text_of_field(name, &self.fields.shift_remove(name)?, json);
        *json = exact_json::text_of(&self.fields.clone().into(), json);
        Some(text)
    }

    fn parameter_pairs(&self) -> Vec<(String, String)> {
        self.parameters.iter().map(|(name, value)| ((*name).into(), (*value).into())).collect()
    }

    /// For a method that has no body.
    fn all_as_pairs(&self) -> Result<Vec<(String, String)>, HandlerError> {
        let is_placeable = match &self.body {
            Body::None => true,
            Body::Text(text) => text.trim().is_empty(),
            Body::Json(json) => json.trim_start().starts_with('{') || json == "null",
            Body::File(_) => false,
        };
        if !is_placeable {
            return Err(HandlerError::invalid("this work takes parameters, or a JSON object"));
        }
        let mut pairs = self.parameter_pairs();
        pairs.retain(|(name, _)| !self.fields.contains_key(name));
        if let Body::Json(json) = &self.body {
            pairs.extend(exact_json::pairs_of(&self.fields, json));
        }
        Ok(pairs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(
        method: Method,
        path: &str,
        parameters: &[(&str, &str)],
        input: &str,
    ) -> Result<(String, Body), HandlerError> {
        let template = format!("http://service{path}").parse().unwrap();
        let input = Input::Value { value: input.into(), source: input.into() };
        let (url, body) = build(&template, &method, parameters, input)?;
        Ok((url[url::Position::BeforePath..].into(), body))
    }

    #[test]
    fn each_value_finds_its_place() {
        let got = request(Method::GET, "/city/{name}", &[("days", "3&x=1")], "São Paulo?\n");
        assert_eq!(got, Ok(("/city/S%C3%A3o%20Paulo%3F?days=3%26x%3D1".into(), Body::None)));
        let got =
            request(Method::GET, "/find?v=2", &[], r#"{"tag": ["a", "b"], "n": 5, "x": null}"#);
        assert_eq!(got, Ok(("/find?v=2&tag=a&tag=b&n=5".into(), Body::None)));
        let got = request(Method::PUT, "/items/{id}", &[], r#"{"id": 7, "name": "pen"}"#);
        assert_eq!(got, Ok(("/items/7".into(), Body::Json(r#"{"name":"pen"}"#.into()))));
        let got = request(Method::GET, "/?q={city}&f={}", &[], "A&b");
        assert_eq!(got, Ok(("/?q=A%26b&f=%7B%7D".into(), Body::None)));
        let got = request(Method::GET, "/{a}", &[], r#"{"a": 123456789012345678901, "b": 1.10}"#);
        assert_eq!(got, Ok(("/123456789012345678901?b=1.10".into(), Body::None)));
        let got = request(Method::GET, "/", &[], r#"{"a": [123456789012345678901, 1.10]}"#);
        assert_eq!(got, Ok(("/?a=123456789012345678901&a=1.10".into(), Body::None)));
        let got = request(Method::POST, "/", &[], "[1,  2]\r\n");
        assert_eq!(got, Ok(("/".into(), Body::Json("[1,  2]\r\n".into()))));
        assert_eq!(
            request(Method::POST, "/", &[], "42"),
            Ok(("/".into(), Body::Text("42".into())))
        );
    }

    #[test]
    fn a_buyer_can_neither_leave_the_path_nor_undo_the_query() {
        for name in ["..", ".", "../admin", "7/billing", "..\\admin", "/etc"] {
            assert!(
                request(Method::GET, "/files/{name}", &[("name", name)], "").is_err(),
                "{name}"
            );
        }
        let (path, _) = request(Method::GET, "/files/{name}", &[("name", "%2e%2e")], "").unwrap();
        assert_eq!(path, "/files/%252e%252e");
        assert!(request(Method::POST, "/?plan=free", &[("plan", "gold")], "").is_err());
        assert!(request(Method::GET, "/", &[], "text with no place").is_err());
        assert!(request(Method::GET, "/{a}/{b}", &[], "one").is_err());
    }
}
