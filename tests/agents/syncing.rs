//! `sync` with relays that cut their answers short, hang up, or want a login.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::{Value, json};
use stoa::{Draft, Event, Filter, Keys};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::Message;

use crate::support::Stoa;

/// A relay without negentropy, and its ways.
#[derive(Clone, Default)]
struct Relay {
    events: Arc<Mutex<Vec<Event>>>,
    hangs_up_on_negentropy: bool,
    wants_login: bool,
    /// Of a message that is too long. Without one, it hangs up.
    complaint: Option<Value>,
    counts: bool,
    /// It leaves out the second that `until` names.
    is_until_exclusive: bool,
    fills_from_oldest: bool,
    /// It shows a stranger nothing, and does not say why.
    hides_until_login: bool,
    refuses_high_limit: bool,
    /// It also has this, which is no event.
    garbage: Option<&'static str>,
    /// It reads an event's length only once its sender has logged in.
    checks_login_first: bool,
    /// It refuses all but every so many events as too fast.
    takes_one_in: Option<usize>,
    offered: usize,
}

impl Relay {
    const PAGE: usize = 75;
    const LONGEST_MESSAGE: usize = 20_000;

    async fn start(&self) -> String {
        let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("ws://{}", port.local_addr().unwrap());
        let relay = self.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = port.accept().await {
                tokio::spawn(relay.clone().serve(stream));
            }
        });
        url
    }

    async fn serve(mut self, stream: TcpStream) -> Option<()> {
        let mut socket = tokio_tungstenite::accept_async(stream).await.ok()?;
        socket.send(Message::text(r#"["AUTH","a challenge"]"#)).await.ok()?;
        loop {
            let text = socket.next().await?.ok()?.into_text().ok()?;
            for reply in self.replies_to(&text)? {
                if let Some(garbage) = self.garbage.filter(|_| reply[0] == "EOSE") {
                    let message = format!(r#"["EVENT",{},{garbage}]"#, reply[1]);
                    socket.send(Message::text(message)).await.ok()?;
                }
                socket.send(Message::text(reply.to_string())).await.ok()?;
            }
        }
    }

    fn matching(&self, filter: &Value) -> Vec<Event> {
        let mut filter: Filter = serde_json::from_value(filter.clone()).unwrap();
        filter.until = filter.until.map(|time| time - u64::from(self.is_until_exclusive));
        self.events.lock().iter().filter(|event| filter.matches(event)).cloned().collect()
    }

    fn is_too_fast(&mut self) -> bool {
        self.offered += 1;
        self.takes_one_in.is_some_and(|count| !self.offered.is_multiple_of(count))
    }

    fn replies_to(&mut self, text: &str) -> Option<Vec<Value>> {
        const LOG_IN: &str = "ERROR: auth-required: members only";
        if text.len() > Self::LONGEST_MESSAGE && !(self.checks_login_first && self.wants_login) {
            return Some(vec![self.complaint.clone()?]);
        }
        let message: Value = serde_json::from_str(text).ok()?;
        let subject = &message[1];
        Some(match message[0].as_str()? {
            "AUTH" => {
                self.wants_login = false;
                self.hides_until_login = false;
                vec![json!(["OK", subject["id"], true, ""])]
            }
            "NEG-OPEN" if self.hangs_up_on_negentropy => return None,
            "NEG-OPEN" => vec![json!(["NOTICE", "unknown command"])],
            "REQ" if self.wants_login => vec![json!(["CLOSED", subject, LOG_IN])],
            "EVENT" if self.wants_login => vec![json!(["OK", subject["id"], false, LOG_IN])],
            "REQ" if self.hides_until_login => vec![json!(["EOSE", subject])],
            "REQ" if self.refuses_high_limit && message[2]["limit"].as_u64() > Some(100) => {
                vec![json!(["CLOSED", subject, "invalid: limit is at most 100"])]
            }
            "EVENT" if self.is_too_fast() => {
                vec![json!(["OK", subject["id"], false, "rate-limited: slow down"])]
            }
            "COUNT" if self.counts => {
                vec![json!(["COUNT", subject, { "count": self.matching(&message[2]).len() }])]
            }
            "COUNT" => return None,
            "REQ" => {
                let mut events = self.matching(&message[2]);
                events.sort_by_key(|event| std::cmp::Reverse(event.created_at));
                if self.fills_from_oldest {
                    events.reverse();
                }
                let page = events.iter().take(Self::PAGE).map(|it| json!(["EVENT", subject, it]));
                page.chain([json!(["EOSE", subject])]).collect()
            }
            "EVENT" => {
                let event = serde_json::from_value(subject.clone()).unwrap();
                let mut events = self.events.lock();
                events.retain(|old| *old != event);
                events.push(event);
                vec![json!(["OK", subject["id"], true, ""])]
            }
            _ => Vec::new(),
        })
    }
}

fn notes_at(keys: &Keys, time: u64, count: usize) -> impl Iterator<Item = Event> {
    (0..count).map(move |number| keys.sign(Draft::note(number.to_string()).at(time)).into_event())
}

fn holding(events: &[Event]) -> Stoa {
    let stoa = Stoa::init("a");
    assert!(stoa.piped(&["import"], json!(events).to_string().as_bytes()).status.success());
    stoa
}

/// Its exit code, and all that it printed.
fn sync(stoa: &Stoa, url: &str, direction: &str) -> (i32, String) {
    let output = stoa.output(&["sync", url, "--dir", direction]);
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), said)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_with_more_than_a_page_gives_what_can_be_had_and_a_warning() {
    let [one, other] = [(); 2].map(|()| Keys::generate());
    let crowded = || notes_at(&one, 2000, 65).chain(notes_at(&other, 2000, 65));
    let spread = || (2000..2020).flat_map(|time| notes_at(&one, time, 7));
    let plain = Relay::default;
    let counting = || Relay { counts: true, ..plain() };
    for (events, relay, received, code) in [
        (Vec::from_iter(notes_at(&one, 2000, 130)), plain(), 75, 1),
        (Vec::from_iter(notes_at(&one, 2000, 130)), counting(), 75, 1),
        (Vec::from_iter(crowded().chain(notes_at(&one, 1000, 3))), plain(), 133, 1),
        (Vec::from_iter(crowded()), counting(), 130, 0),
        (Vec::from_iter(notes_at(&one, 2000, 60).chain(notes_at(&one, 1000, 60))), plain(), 120, 0),
        (Vec::from_iter(spread()), Relay { is_until_exclusive: true, ..plain() }, 140, 0),
    ] {
        *relay.events.lock() = events;
        let (exit_code, said) = sync(&Stoa::init("a"), &relay.start().await, "down");
        assert_says!(said, &format!("received {received};"));
        assert_eq!((exit_code, said.contains("created_at 2000")), (code, code == 1), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_that_is_too_long_for_the_relay_is_skipped_and_reported() {
    let keys = Keys::generate();
    let long = keys.sign(Draft::note("x".repeat(Relay::LONGEST_MESSAGE)).at(1500)).into_event();
    let mut events = Vec::from_iter(notes_at(&keys, 1000, 5).chain(notes_at(&keys, 2000, 5)));
    events.push(long.clone());
    let stoa = holding(&events);
    for complaint in [
        None,
        Some(json!(["NOTICE", "ERROR: bad msg: too large"])),
        Some(json!(["OK", "", false, "invalid: too large"])),
    ] {
        let relay = Relay { complaint, ..Relay::default() };
        let (code, said) = sync(&stoa, &relay.start().await, "up");
        assert_says!(said, &long.id.to_string());
        assert_says!(said, "failed 1");
        assert_eq!((code, relay.events.lock().len()), (1, 10));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_that_hangs_up_on_negentropy_or_wants_a_login_in_strfrys_words_is_synced() {
    let keys = Keys::generate();
    for (hangs_up_on_negentropy, wants_login) in [(true, false), (false, true), (true, true)] {
        let events = Arc::new(Vec::from_iter(notes_at(&keys, 1000, 3)).into());
        let relay = Relay { events, hangs_up_on_negentropy, wants_login, ..Relay::default() };
        let stoa = holding(&Vec::from_iter(notes_at(&keys, 2000, 2)));
        let outcome = sync(&stoa, &relay.start().await, "both");
        assert_eq!(outcome, (0, "received 3; sent 2; failed 0\n".into()));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_gives_all_however_it_pages_and_what_is_no_event_is_reported_once() {
    let keys = Keys::generate();
    let events = Vec::from_iter((2000..2160).flat_map(|time| notes_at(&keys, time, 1)));
    let plain = || Relay { events: Arc::new(events.clone().into()), ..Relay::default() };
    for (relay, failed) in [
        (Relay { fills_from_oldest: true, ..plain() }, 0),
        (Relay { hides_until_login: true, ..plain() }, 0),
        (Relay { refuses_high_limit: true, ..plain() }, 0),
        (Relay { garbage: Some(r#"{"id": "abc", "content": "cut \ud83d"}"#), ..plain() }, 1),
        (Relay { garbage: Some(r#"{"id": "abc", "tags": [["t", null]]}"#), ..plain() }, 1),
    ] {
        let (code, said) = sync(&Stoa::init("a"), &relay.start().await, "down");
        assert_says!(said, &format!("received 160; sent 0; failed {failed}"));
        assert_eq!(code, failed);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sending_goes_on_while_it_gets_somewhere_and_no_longer() {
    let keys = Keys::generate();
    let mut events = Vec::from_iter(notes_at(&keys, 1000, 20));
    let slow = Relay { takes_one_in: Some(5), ..Relay::default() };
    assert_says!(sync(&holding(&events), &slow.start().await, "up").1, "sent 20; failed 0");

    events.push(keys.sign(Draft::note("x".repeat(Relay::LONGEST_MESSAGE)).at(1500)).into_event());
    let strict = Relay { wants_login: true, checks_login_first: true, ..Relay::default() };
    assert_says!(sync(&holding(&events), &strict.start().await, "up").1, "failed 1");
    assert_eq!(strict.events.lock().len(), 20);
}
