//! Loads the model when a search first needs it, and from then on embeds each description.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stoa_identity::Digest;
use stoa_market::{Embedding, Vector};
use stoa_migrations::{Db, DbError, VECTORS};
use stoa_model::Model;
use stoa_runtime::config::DEFAULT_MODEL;
use stoa_runtime::home::expanded;
use stoa_runtime::{Error, ErrorKind, Result, invalid, off_thread};
use tokio::sync::{OnceCell, watch};
use tokio::time::{Instant, sleep, timeout};

use super::hub;
use crate::market::Market;

const TEXTS_AT_ONCE: usize = 64;
/// How long a search waits for descriptions that are new.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(60);

pub(super) struct Embedder {
    /// As descriptors name it.
    pub(super) name: String,
    model: Model,
    cache: Mutex<Db>,
}

#[derive(Default)]
pub(super) struct Meaning {
    embedder: OnceCell<Arc<Embedder>>,
    last_failure: Mutex<Option<(Instant, Error)>>,
    progress: watch::Sender<()>,
}

fn blob(digest: &Digest) -> stoa_migrations::Value {
    digest.as_bytes().to_vec().into()
}

impl Embedder {
    fn vectors_for(&self, texts: Vec<(Digest, Vec<String>)>) -> Result<Vec<(Digest, Vector)>> {
        let mut cache = self.cache.lock();
        let model = self.model.fingerprint();
        let mut vectors = Vec::new();
        let mut keys = Vec::new();
        let mut new = Vec::new();
        for (key, text) in texts {
            let sql = "SELECT vector FROM vectors WHERE text_hash = ? AND model_hash = ?";
            let kept =
                cache.first(sql, [blob(&key), blob(&model)], |row| row.blob(0)).ok().flatten();
            match kept.and_then(|bytes| Vector::from_bytes(&bytes)) {
                Some(vector) => vectors.push((key, vector)),
                None => {
                    keys.push((key, text.len()));
                    new.extend(text);
                }
            }
        }
        if new.is_empty() {
            return Ok(vectors);
        }
        let mut each = self.model.embed(&new).map_err(Error::invalid)?.into_iter();
        let mean_of = |(key, count)| {
            let mut parts = Vec::from_iter(each.by_ref().take(count));
            Some((key, Vector::mean_of(&parts).or(parts.pop())?))
        };
        let made = Vec::from_iter(keys.into_iter().filter_map(mean_of));
        // A cache that cannot be written costs only time.
        let _ = cache.write(|db| {
            made.iter().try_for_each(|(key, vector)| {
                let row = [blob(key), blob(&model), vector.to_bytes().into()];
                db.execute("INSERT OR REPLACE INTO vectors VALUES (?, ?, ?)", row).map(drop)
            })
        });
        vectors.extend(made);
        Ok(vectors)
    }

    fn keep_only(&self, is_used: impl Fn(&Digest) -> bool) -> Result<(), DbError> {
        self.cache.lock().write(|db| {
            let keys = db.rows("SELECT text_hash FROM vectors", [], |row| row.blob(0))?;
            let mut unused = keys.into_iter().filter(|key| {
                !key[..].try_into().is_ok_and(|key| is_used(&Digest::from_bytes(key)))
            });
            unused.try_for_each(|key| {
                db.execute("DELETE FROM vectors WHERE text_hash = ?", [key.into()]).map(drop)
            })
        })
    }
}

impl Market {
    /// Only the operator's own searches may start a download.
    async fn model_folder(&self, may_download: bool) -> Result<PathBuf> {
        let name = &self.config.market.model;
        let folder = self.home.path().join(expanded(name.as_ref()));
        if name == "none" {
            Err(ErrorKind::Config.because("market.model is none"))
        } else if folder.exists() || !hub::is_hub_name(name) {
            Ok(folder)
        } else if may_download {
            hub::fetch_model(name).await
        } else {
            hub::at_hand(name)
                .ok_or_else(|| ErrorKind::Config.because("the model has not been downloaded"))
        }
    }

    pub(super) async fn embedder(self: &Arc<Self>, may_download: bool) -> Result<Arc<Embedder>> {
        let meaning = &self.meaning;
        if !may_download && !meaning.embedder.initialized() {
            self.model_folder(false).await?;
        }
        let load = async || {
            if let Some((_, error)) =
                meaning.last_failure.lock().clone().filter(|(at, _)| at.elapsed() < RETRY)
            {
                return Err(error);
            }
            let loaded = async {
                let folder = self.model_folder(may_download).await?;
                let cache = stoa_runtime::home::open_database(
                    &self.home,
                    stoa_runtime::home::VECTORS,
                    |path| VECTORS.open(path),
                )
                .await?;
                self.until_loaded().await?;
                off_thread(self, move |market| market.load_embedder(folder, cache)).await?
            };
            loaded.await.inspect_err(|error| {
                *meaning.last_failure.lock() = Some((Instant::now(), error.clone()))
            })
        };
        let was_loaded = meaning.embedder.initialized();
        let embedder = meaning.embedder.get_or_try_init(load).await?;
        if !was_loaded {
            self.note_change();
        }
        Ok(embedder.clone())
    }

    fn load_embedder(&self, folder: PathBuf, cache: Db) -> Result<Arc<Embedder>> {
        let model = Model::load(&folder).map_err(|cause| ErrorKind::Config.caused_by(cause))?;
        let configured = &self.config.market.model;
        let is_default = folder
            .file_name()
            .is_some_and(|name| DEFAULT_MODEL.rsplit('/').next() == name.to_str());
        let name = match (is_default, self.home.path().join(expanded(configured.as_ref())).exists())
        {
            (true, _) => DEFAULT_MODEL.replace('/', ":"),
            (false, true) => format!("sha256:{}", model.fingerprint()),
            (false, false) => configured.replace('/', ":"),
        };
        let embedder = Embedder { name, model, cache: cache.into() };
        let registry = self.registry.read();
        let _ = embedder.keep_only(|key| registry.has_text(key));
        Ok(Arc::new(embedder))
    }

    pub(super) async fn embed_with(
        self: &Arc<Self>,
        embedder: Arc<Embedder>,
        text: String,
    ) -> Result<Embedding> {
        let embed = move |_: &Self| {
            let vectors = embedder.model.embed(&[text]).map_err(Error::invalid)?;
            let embedding =
                vectors.first().and_then(|vector| Embedding::new(&embedder.name, vector.numbers()));
            embedding.ok_or_else(|| invalid("the model gave no usable vector"))
        };
        off_thread(self, embed).await?
    }

    /// What this agent's model makes of a text. The model is downloaded if need be.
    #[doc(hidden)]
    pub async fn embed(self: &Arc<Self>, text: &str) -> Result<Embedding> {
        self.embed_with(self.embedder(true).await?, text.into()).await
    }

    /// The same, if that is the model of `given` and is at hand.
    pub async fn embed_like(self: &Arc<Self>, given: &Embedding, text: &str) -> Option<Embedding> {
        let name = given.model().filter(|name| self.may_be_own_model(name))?;
        let embedder = self.embedder(false).await.ok().filter(|embedder| embedder.name == name)?;
        let _turn = self.search_turn.lock().await;
        self.embed_with(embedder, text.into()).await.ok()
    }

    pub(super) fn may_be_own_model(&self, name: &str) -> bool {
        name.starts_with("sha256:")
            || self.config.market.model.ends_with(name.rsplit(':').next().unwrap_or(name))
    }

    /// Gives how many descriptions are still to be embedded, after waiting a little for them.
    pub(super) async fn await_backlog(&self) -> usize {
        let mut progress = self.meaning.progress.subscribe();
        let backlog = || self.registry.read().unembedded_count();
        let _ = timeout(BACKLOG_PATIENCE, progress.wait_for(|()| backlog() == 0)).await.map(drop);
        backlog()
    }

    pub(super) async fn keep_vectors(self: Arc<Self>) {
        let mut changes = self.changes.subscribe();
        while changes.changed().await.is_ok() {
            loop {
                match off_thread(&self, Self::embed_some).await {
                    Ok(Ok(true)) => self.meaning.progress.send_replace(()),
                    Ok(Ok(false)) | Err(_) => break,
                    Ok(Err(cause)) => {
                        tracing::warn!("descriptions were not embedded: {cause}");
                        sleep(RETRY).await;
                    }
                }
            }
        }
    }

    /// Says whether there was anything to do.
    fn embed_some(&self) -> Result<bool> {
        let registry = &self.registry;
        let texts = registry.read().unembedded(TEXTS_AT_ONCE);
        let Some(embedder) = self.meaning.embedder.get().filter(|_| !texts.is_empty()) else {
            return Ok(false);
        };
        let vectors = embedder.vectors_for(texts)?;
        let mut registry = registry.write();
        vectors.into_iter().for_each(|(key, vector)| registry.set_vector(key, vector));
        Ok(true)
    }
}
