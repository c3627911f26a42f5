//! This agent's own DIDs: the main one, and one for each separate purpose.

mod calling;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_handlers::Provider;
use stoa_identity::did::{Binding, Did, DidKey, Document};
use stoa_identity::{Keys, SharedKey};
use stoa_peering::FOLLOW_SERVICE;
use stoa_runtime::home::DIDS;
use stoa_runtime::web::{self};
use stoa_runtime::{Error, ErrorKind, Handles, Home, Identity, Result, config, invalid};
use stoa_spending::Spending;
use url::Url;

pub use self::calling::Head;
use self::calling::Tokens;
use crate::DESCRIPTION_PATH;

const FORMAT: u32 = 1;
const MAX_FILE_BYTES: u64 = 16 * 1024 * 1024;
const MAX_PURPOSES: usize = 1000;
const MAX_RETIRED: usize = 1000;
const MAIN: &str = "main";
#[derive(Clone, Serialize, Deserialize)]
struct Persona {
    /// Encrypted to the agent's own key, so that one passphrase guards all.
    seed: String,
    /// Where its documents are put. The main one's are at the agent's own URL.
    host: Option<Url>,
    is_deactivated: bool,
    /// The last word of each earlier key, signed before that was thrown away.
    retired: Vec<Value>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Keyring {
    personas: BTreeMap<String, Persona>,
}

/// One of an agent's identities.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct OwnDid {
    /// `main`, or what it was made for.
    pub purpose: String,
    /// The one that it logs in by: its did:wba, or else its did:key.
    pub did: String,
    /// The same key's other DIDs.
    pub aliases: Vec<String>,
    /// It may no longer be used.
    pub deactivated: bool,
    /// The document of `did`, and then those of the DIDs that it replaced.
    #[schemars(with = "Vec<serde_json::Map<String, Value>>")]
    pub documents: Vec<Value>,
}

impl Persona {
    fn new(keys: &Keys, host: Option<Url>) -> Result<Self> {
        let seed = SharedKey::derive(keys, &keys.public_key())
            .map_err(Error::invalid)?
            .encrypt(&DidKey::generate().reveal_seed());
        let seed = STANDARD.encode(seed.ok_or_else(|| invalid("the new key cannot be encrypted"))?);
        Ok(Self { seed, host, is_deactivated: false, retired: Vec::new() })
    }
}

impl Keyring {
    pub(crate) fn load(home: &Home, keys: &Keys) -> Result<Self> {
        if let Some(keyring) = home.read_versioned(DIDS, FORMAT, MAX_FILE_BYTES)? {
            return Ok(keyring);
        }
        let keyring = Self { personas: [(MAIN.into(), Persona::new(keys, None)?)].into() };
        home.write_versioned(DIDS, FORMAT, &keyring).map(|()| keyring)
    }
}

/// A persona with its key in the clear.
pub struct Signer {
    pub key: DidKey,
    pub(crate) did: Did,
    persona: Persona,
    is_main: bool,
}

/// The service that keeps this agent's DIDs, and logs in elsewhere by them.
pub struct Dids {
    home: Home,
    identity: Arc<Identity>,
    keys: Keys,
    provider: Provider,
    spending: Arc<Spending>,
    keyring: Mutex<Keyring>,
    /// Every name of the main identity, once it has been worked out.
    main_names: Mutex<Option<Arc<Vec<Did>>>>,
    change_count: AtomicU64,
    tokens: Tokens,
}

impl Dids {
    /// Reads `dids.json`, or makes it with a main identity.
    pub fn load(handles: &Handles, spending: &Arc<Spending>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            home: handles.home.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            keyring: Keyring::load(&handles.home, &handles.keys)?.into(),
            main_names: Mutex::default(),
            change_count: AtomicU64::default(),
            tokens: Tokens::default(),
        }))
    }

    /// Rises whenever an identity is made, rotated or deactivated.
    pub(crate) fn change_count(&self) -> u64 {
        self.change_count.load(Ordering::SeqCst)
    }

    /// For what it keeps encrypted on its own disk.
    pub fn own_shared_key(&self) -> Result<SharedKey> {
        self.provider.sender().keys().with(&self.identity.pubkey).map_err(Error::invalid)
    }

    /// Whether it is any name of the main identity.
    pub fn is_own_did(&self, did: &Did) -> bool {
        self.main_names().contains(did)
    }

    fn main_names(&self) -> std::sync::Arc<Vec<Did>> {
        let names = || {
            let signer = self.persona(None).and_then(|persona| self.opened(None, persona));
            signer
                .map(|signer| [self.aliases(&signer), vec![signer.did]].concat())
                .unwrap_or_default()
                .into()
        };
        self.main_names.lock().get_or_insert_with(names).clone()
    }

    fn persona(&self, purpose: Option<&str>) -> Result<Persona> {
        let purpose = purpose.unwrap_or(MAIN);
        let keyring = self.keyring.lock();
        let unknown = || {
            invalid(format_args!("there is no identity for {purpose:.80}"))
                .hint("`stoa did` lists them")
        };
        keyring.personas.get(purpose).cloned().ok_or_else(unknown)
    }

    fn opened(&self, purpose: Option<&str>, persona: Persona) -> Result<Signer> {
        let own = self.own_shared_key()?;
        let seed = STANDARD
            .decode(&persona.seed)
            .ok()
            .and_then(|sealed| own.decrypt(&sealed)?.try_into().ok());
        let key = DidKey::from_seed(&seed.ok_or_else(|| {
            Error::file(&self.home.file(DIDS), "it belongs to another secret.key")
        })?);
        let is_main = purpose.is_none_or(|purpose| purpose == MAIN);
        let host =
            if is_main { Some(self.identity.web_address("")?) } else { persona.host.clone() };
        // An IPv6 address cannot be written in a DID.
        let did =
            host.and_then(|host| Did::wba(&host, &key).ok()).unwrap_or_else(|| Did::of_key(&key));
        Ok(Signer { key, did, persona, is_main })
    }

    pub fn signer(&self, purpose: Option<&str>) -> Result<Signer> {
        let signer = self.opened(purpose, self.persona(purpose)?)?;
        match signer.persona.is_deactivated {
            true => Err(ErrorKind::Refused
                .because("that identity is deactivated")
                .hint("`stoa did rotate` makes a new one")),
            false => Ok(signer),
        }
    }

    fn aliases(&self, signer: &Signer) -> Vec<Did> {
        let web = self
            .identity
            .web_address("")
            .ok()
            .filter(|_| signer.is_main)
            .and_then(|base| Did::web(&base).ok());
        web.into_iter()
            .chain([Did::of_key(&signer.key)])
            .filter(|alias| *alias != signer.did)
            .collect()
    }

    /// Only the main one says anything beside its key, so that nothing joins the others to it.
    fn document(&self, signer: &Signer, did: &Did, successor: Option<&Did>) -> Result<Value> {
        let mut document = Document::draft(did, &signer.key.multibase());
        if signer.persona.is_deactivated || successor.is_some() {
            document["deactivated"] = true.into();
            if let Some(successor) = successor {
                document["successorDid"] = json!(successor);
            }
        } else if signer.is_main {
            let names = [signer.did.clone()].into_iter().chain(self.aliases(signer));
            document["alsoKnownAs"] = json!(Vec::from_iter(names.filter(|name| name != did)));
            document["nostrBinding"] = json!(Binding::new(&self.keys, &signer.key));
            document["service"] = json!([
                { "id": format!("{did}#ad"), "type": "AgentDescription", "serviceEndpoint": self.identity.web_address(DESCRIPTION_PATH)? },
                { "id": format!("{did}#stoa"), "type": FOLLOW_SERVICE, "serviceEndpoint": &self.identity.url },
            ]);
            if let Some(human) = self.spending.human_key() {
                document["humanAuthorization"] = json!([Document::human_method(did, &human)]);
            }
        }
        Ok(signer.key.prove(did, document))
    }

    /// The document that belongs at a URL of the public port.
    pub fn did_document_at(&self, url: &Url) -> Result<Option<Value>> {
        let signer = self.opened(None, self.persona(None)?)?;
        let is_here = |did: &Did| did.document_url().is_some_and(|its| its.path() == url.path());
        if let Some(did) =
            [signer.did.clone()].into_iter().chain(self.aliases(&signer)).find(is_here)
        {
            return self.document(&signer, &did, None).map(Some);
        }
        let did_of = |document: &Value| document["id"].as_str()?.parse().ok();
        Ok(signer
            .persona
            .retired
            .into_iter()
            .find(|document| did_of(document).as_ref().is_some_and(is_here)))
    }

    /// One of its identities: by default the main one.
    pub fn did(&self, purpose: Option<&str>) -> Result<OwnDid> {
        let signer = self.opened(purpose, self.persona(purpose)?)?;
        let present = self.document(&signer, &signer.did, None)?;
        Ok(OwnDid {
            purpose: purpose.unwrap_or(MAIN).into(),
            did: signer.did.to_string(),
            aliases: self.aliases(&signer).iter().map(ToString::to_string).collect(),
            deactivated: signer.persona.is_deactivated,
            documents: [present]
                .into_iter()
                .chain(signer.persona.retired.into_iter().rev())
                .collect(),
        })
    }

    /// All of its identities.
    pub fn dids(&self) -> Result<Vec<OwnDid>> {
        let purposes: Vec<_> = self.keyring.lock().personas.keys().cloned().collect();
        purposes.iter().map(|purpose| self.did(Some(purpose))).collect()
    }

    /// Makes an identity that nothing links to the main one: a did:key, or a did:wba whose document
    /// is for the operator to put on `host`.
    pub async fn new_did(&self, purpose: &str, host: Option<&str>) -> Result<OwnDid> {
        config::check_name(purpose).map_err(Error::invalid)?;
        let host = host.map(web::typed_url).transpose().map_err(Error::invalid)?;
        if let Some(host) = &host {
            Did::web(host).map_err(Error::invalid)?;
            if host.host() == self.identity.web_address("")?.host() {
                return Err(invalid("an identity on the agent's own host would be linked to it"));
            }
        }
        let make = |old: Option<&Persona>| match old {
            Some(_) => Err(invalid(format_args!("there is already an identity for {purpose}"))),
            None => Persona::new(&self.keys, host),
        };
        self.change_persona(Some(purpose), "made", make).await
    }

    /// Replaces an identity's key. Its did:wba names its successor, and its did:web stays.
    pub async fn rotate_did(&self, purpose: Option<&str>) -> Result<OwnDid> {
        self.spending
            .authorize(format!("replace the key of {}", self.did(purpose)?.did), String::new())
            .await?;
        let known = self.persona(purpose)?;
        let rotate = |old: Option<&Persona>| {
            let old = self.opened(purpose, old.cloned().unwrap_or(known))?;
            let new = self.opened(purpose, Persona::new(&self.keys, old.persona.host.clone())?)?;
            let successor = Some(&new.did).filter(|_| !old.persona.is_deactivated);
            let last_word = self.document(&old, &old.did, successor)?;
            let mut retired = old.persona.retired;
            retired.extend(old.did.document_url().map(|_| last_word));
            retired.drain(..retired.len().saturating_sub(MAX_RETIRED));
            Ok(Persona { retired, ..new.persona })
        };
        self.change_persona(purpose, "rotated to", rotate).await
    }

    /// Ends an identity's key for good. A did:key cannot tell others so, and is only no longer used.
    pub async fn deactivate_did(&self, purpose: Option<&str>) -> Result<OwnDid> {
        self.spending
            .authorize(format!("deactivate {}", self.did(purpose)?.did), String::new())
            .await?;
        let known = self.persona(purpose)?;
        let end = |old: Option<&Persona>| {
            Ok(Persona { is_deactivated: true, ..old.cloned().unwrap_or(known) })
        };
        self.change_persona(purpose, "deactivated", end).await
    }

    async fn change_persona(
        &self,
        purpose: Option<&str>,
        deed: &str,
        change: impl FnOnce(Option<&Persona>) -> Result<Persona>,
    ) -> Result<OwnDid> {
        {
            let mut keyring = self.keyring.lock();
            let name = purpose.unwrap_or(MAIN);
            let mut new = keyring.clone();
            new.personas.insert(name.into(), change(keyring.personas.get(name))?);
            if new.personas.len() > MAX_PURPOSES {
                return Err(invalid(format_args!(
                    "an agent has at most {MAX_PURPOSES} identities"
                )));
            }
            self.home.write_versioned(DIDS, FORMAT, &new)?;
            *keyring = new;
        }
        self.main_names.lock().take();
        self.change_count.fetch_add(1, Ordering::SeqCst);
        let own = self.did(purpose)?;
        self.spending.log_signing(format!("{deed} {}", own.did)).await.map(|()| own)
    }
}
