//! DIDs, discovery and approvals.

use std::fmt::Debug;

use serde_json::Value;
use stoa::{Approval, Discovery, Keys, OwnDid, Signature, Signing, WebRequest, WebResponse};

use crate::macros::{AllAuto, Serde};

implements!(Discovery: AllAuto + Clone + Debug + Default + Serde);
fields!(Discovery {
    pages: usize,
    agents: usize,
    verified: usize,
    skipped: usize,
    problems: Vec<String>,
    cut_off: Option<String>,
});

implements!(OwnDid: AllAuto + Clone + Debug + Serde);
fields!(OwnDid {
    purpose: String,
    did: String,
    aliases: Vec<String>,
    deactivated: bool,
    documents: Vec<Value>,
});

implements!(WebRequest: AllAuto + Clone + Debug + Default + Serde);
fields!(WebRequest { url: String, body: Option<String>, purpose: Option<String> });
methods!(WebRequest {
    fn new(url: impl Into<String>) -> WebRequest;
});

implements!(WebResponse: AllAuto + Clone + Debug + Serde);
fields!(WebResponse { status: u16, body: String });

implements!(Approval: AllAuto + Clone + Debug + Eq + Serde);
fields!(Approval { id: String, action: String, statement: String, approved: bool, asked_at: u64 });
methods!(Approval {
    fn sign(this: &Approval, human: &Keys) -> Signature;
});

implements!(Signing: AllAuto + Clone + Debug + Serde);
fields!(Signing { number: u64, time: u64, deed: String });
