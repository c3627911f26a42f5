//! How much later a language model's first token comes across a hop than from its server directly.

use std::time::{Duration, Instant};

use reqwest::Response;
use serde_json::json;
use stoa_seams::Net;

use crate::distance::{Delay, Distant, ROUND_TRIP, median};
use crate::meter::Report;

const TRIES: usize = 21;
const PROMPT: &str = "What is the capital of France?";

/// Reads it all, and says when the first text came.
async fn time_of_first(mut response: Response, mark: &str, started: Instant) -> Duration {
    let mut first = None;
    while let Some(chunk) = response.chunk().await.unwrap() {
        if String::from_utf8_lossy(&chunk).contains(mark) {
            first.get_or_insert(started.elapsed());
        }
    }
    first.unwrap()
}

pub(crate) async fn run(report: &mut Report, base_url: &str) {
    let delay = Delay::default();
    let terms = ["--pricing", "per_token", "--price", "1", "--cap", "2000", "--model", "any"];
    let offer = [&["text.chat", "Talks", "--chat", base_url], &terms[..]].concat();
    let line = Distant::line(2, &delay, &[&offer]).await;
    delay.set(ROUND_TRIP, 2);
    let url = format!("{base_url}/chat/completions");
    let http = Net::current().http_client(&url.parse().unwrap(), &[]).unwrap();
    let messages = json!([{ "role": "user", "content": PROMPT }]);
    let asked = json!({ "messages": messages, "max_tokens": 16, "temperature": 0, "stream": true });

    let mut direct = Vec::new();
    let mut bought = Vec::new();
    for number in 0..TRIES {
        let started = Instant::now();
        let response = http.send(http.post(&url).json(&asked)).await.unwrap();
        direct.push(time_of_first(response, r#""content":""#, started).await);

        let params =
            json!([["max_tokens", "16"], ["temperature", "0"], ["try", number.to_string()]]);
        let hire = json!({ "capability": "text.chat", "input": PROMPT, "params": params });
        let started = Instant::now();
        let response = line[0].post("hire/stream", &hire).await;
        bought.push(time_of_first(response, r#"{"delta""#, started).await);
    }
    let [direct, bought] = [direct, bought].map(median);
    report.remark(format!(
        "The first token comes in {direct:.0?} from the server, and in {bought:.0?} across a hop \
         with a round trip of {ROUND_TRIP:?}."
    ));
}
