//! The parsers that need no agent. Where there is a second way to read or write, the two must agree.

use std::sync::LazyLock;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::did::{Binding, Credential, Did, Document, HttpRequest, header_parameter};
use stoa_identity::{Draft, Event, Keys, PublicKey};
use stoa_market::ainp::{Envelope, IntentTerms, split};
use stoa_market::negotiation::{Group, GroupTerms, Message, Negotiation, Role};
use stoa_market::{Arrival, Bridge, Catalog, Descriptor, Interface, Mapping, Schema, Selector};
use stoa_relay::message::FromClient;
use stoa_relay::{Filter, Position, Query, RelayNames};
use stoa_routing::{Address, FollowList, Prefix};
use stoa_runtime::config::{self, Age};
use stoa_runtime::text;
use stoa_seams::TimestampMs;
use stoa_settlement::{Amount, Ratio};

/// With a signature that no target checks.
pub(super) fn event_of(draft: Draft) -> Event {
    static SIGNED: LazyLock<Event> =
        LazyLock::new(|| Keys::generate().sign(Draft::note("")).into_event());
    Event { kind: draft.kind, tags: draft.tags, content: draft.content, ..SIGNED.clone() }
}

pub(super) fn toon(data: &[u8]) {
    let _ = stoa_toon::decode::<Value>(data);
    let text = String::from_utf8_lossy(data);
    let mut parts = text.split('\u{1e}');
    let draft = Draft::note(parts.next().unwrap_or_default());
    let event = event_of(parts.take(8).fold(draft, |draft, tag| draft.tag(tag.split('\u{1f}'))));
    let batch = stoa_toon::Batch::of(&event).to_array();
    assert_eq!(stoa_toon::decode(stoa_toon::encode(&event).unwrap().as_bytes()), Ok(event.clone()));
    assert_eq!(stoa_toon::decode(batch.as_bytes()), Ok([event]));
}

pub(super) fn nostr(data: &[u8]) {
    let _ = stoa_relay::message::is_close(data);
    match FromClient::parse(data) {
        Ok(FromClient::Req { filters, .. }) => {
            let event = event_of(Draft::note(String::from_utf8_lossy(data)).tag(["t", "news"]));
            for filter in &filters {
                let _ = filter.matches(&event);
                assert_eq!(&Filter::deserialize(json!(filter)).unwrap(), filter);
            }
            let _ = Query::new(filters, None);
        }
        Ok(FromClient::Event(event)) => {
            let _ = FollowList::new(event.pubkey, FollowList::entries(&event));
            let _ = stoa_peering::notice::read(&event);
            let _ = RelayNames::new("ws://localhost").are_asked_to_forget(&event);
            let _ = event.verify();
        }
        Ok(_) => {}
        Err(refusal) => assert!(serde_json::from_str::<Value>(&refusal.reply).is_ok()),
    }
}

pub(super) fn event_files(data: &[u8]) {
    let _ = stoa_runtime::event_file::split(data, |_| true);
    if let Ok(read) = text::read_all(data, 1 << 20) {
        assert!(!text::printable(&read).contains(char::is_control));
    }
}

/// Everything that is written as a word or a line.
pub(super) fn words(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    if let Ok(address) = text.parse::<Address>() {
        assert_eq!(address.prefixes().next(), Some(text));
    }
    if let Ok(age) = text.parse::<Age>() {
        assert_eq!(Age::deserialize(json!(age)).ok(), Some(age));
    }
    let _ = (text.parse::<Prefix>(), text.parse::<Amount>(), text.parse::<Ratio>());
    let _ = (PublicKey::parse_lenient(text), text.parse::<Keys>(), Selector::parse(text));
    let _ = Position::parse(text, &Query::new(vec![Filter::new()], None).unwrap());
    let _ = config::socket_url(text).map(|url| stoa_peering::card::btp_url(&url));
    let _ = (stoa_runtime::web::typed_url(text), stoa_client::pointer::endpoint(text));
    let _ = (crate::cli::filter::parse_time(text), crate::cli::filter::parse_tag(text));
    let _ = (crate::listener::search::read_query(text), stoa_market::parse_version(text));
}

pub(super) fn config(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    let _ = config::parse_network(text);
    if let Some((key, value)) = text.split_once(" = ") {
        let _ = config::with_value("name = \"a\"\n", key, value);
    }
    if let Ok(read) = config::parse(text) {
        let _ = read.to_toml();
    }
}

/// An object is a document, a credential, a binding and a request's headers.
pub(super) fn dids(data: &[u8]) {
    let Ok(json) = serde_json::from_slice::<Value>(data) else { return };
    let _ = Binding::deserialize(&json).map(|binding| binding.keys());
    let credential = Credential::read(json.get("jwt").unwrap_or(&json));
    let header = |name: &str| json[name].as_str().map(String::from);
    let url = "https://example.com/anp/login".parse().unwrap();
    let login =
        HttpRequest { method: "POST", url: &url, body: b"{}", header: &header }.credentials();
    let _ = header_parameter(json["authorization"].as_str().unwrap_or_default(), "nonce");
    let Some(did) = json["id"].as_str().and_then(|did| did.parse::<Did>().ok()) else { return };
    let _ = (did.document_url(), did.fingerprint());
    for document in Document::of_key(&did).into_iter().chain(Document::new(&did, json.clone())) {
        let _ = (document.successor(), document.nostr_key(), document.signer_of(&json));
        let _ = credential.as_ref().map(|credential| credential.is_signed_by(&document));
        let _ = login.iter().flatten().any(|login| login.are_signed_by(&document));
    }
}

/// A list of two descriptors, a mapping and a value.
pub(super) fn market(data: &[u8]) {
    let Ok(json) = serde_json::from_slice::<Value>(data) else { return };
    if let Ok(descriptor) = Descriptor::from_json(&json[0]) {
        let _ = (descriptor.to_json(), descriptor.text());
    }
    for kind in stoa_identity::kind::MARKET {
        let slot = json[0]["d"].as_str().unwrap_or_default();
        let event = event_of(Draft::new(kind, json[0].to_string()).tag(["d", slot]));
        Catalog::default().add(&event, |_| Arrival(0, 0));
    }
    let ours = Interface::of(&json[0]);
    let theirs = Interface::of(&json[1]);
    let _ = (ours.is_compatible_with(&theirs), Bridge::by_rule(&ours, &theirs));
    let _ = Mapping::deserialize(&json[2]).map(|mapping| mapping.apply(&json[3]));
    if let Ok(schema) = Schema::new(json[0]["input_schema"].clone()) {
        let _ = schema.check(&schema.read(json[3].as_str().unwrap_or_default()));
    }
}

pub(super) fn ainp(data: &[u8]) {
    let as_json = str::from_utf8(data).ok().and_then(|text| Envelope::from_json(text).ok());
    let Some(envelope) = as_json.or_else(|| Envelope::from_cbor(data).ok()) else { return };
    let _ = (envelope.check_time(envelope.sent_at()), IntentTerms::of(&envelope));
    if let Ok(again) = Envelope::from_cbor(&envelope.to_cbor()) {
        assert_eq!(again.json(), envelope.json());
    }
    let proposal = &envelope.payload()["proposal"];
    if let Ok(parts) = split(1000.into(), &proposal["terms"]["incentive_split"]) {
        assert_eq!(parts.iter().map(|(_, part)| part.units()).sum::<u64>(), 1000);
    }
    let Ok(offer) = Message::deserialize(envelope.payload()) else { return };
    let answer = Message::deserialize(&envelope.payload()["next"]).unwrap_or(offer.clone());
    let _ = Negotiation::open(&offer, TimestampMs::MIN)
        .map(|mut talk| talk.apply(Role::Seller, &answer, TimestampMs::from_millis(1)));
    if let Ok(terms) = GroupTerms::deserialize(proposal) {
        let group = Group::open(&offer, terms, &envelope.from, |_| 0.5, TimestampMs::MIN);
        let _ =
            group.map(|mut group| group.vote(&envelope.from, &answer, TimestampMs::from_millis(1)));
    }
}
