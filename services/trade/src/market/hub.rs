//! Where a model's files are: in a cache filled from Hugging Face, by the variables that its own clients read.

use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::header::RETRY_AFTER;
use reqwest::{Response, StatusCode};
use serde::de::IgnoredAny;
use serde_json::Map;
use stoa_model::{MODEL_FILES, POOLING_FILE};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::net::{download_client, root_cause};
use stoa_seams::{Backoff, NetError};
use tokio::io::AsyncWriteExt;

const MAX_FILE_BYTES: u64 = 8 << 30;
const MAX_HEADER_BYTES: u64 = 16 << 20;
const ATTEMPTS: usize = 6;
const ATTEMPTS_AFTER_BREAK: usize = 3;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
enum DownloadError {
    #[error("the hub answered {0}")]
    Status(StatusCode),
    #[error("the hub answered {0}; a private or gated model needs HF_TOKEN")]
    NotLetIn(StatusCode),
    #[error("what the hub sent is not that file; is a proxy asking for a login?")]
    WrongContent,
    #[error("it is over 8 GiB")]
    TooLarge,
    #[error("{}", root_cause(.0))]
    Request(#[from] reqwest::Error),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error(transparent)]
    Disk(#[from] std::io::Error),
}

/// Such as `google/flan-t5-small`.
pub(super) fn is_hub_name(name: &str) -> bool {
    let is_plain = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    name.split_once('/').is_some_and(|(owner, model)| is_plain(owner) && is_plain(model))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

fn user_cache() -> Result<PathBuf> {
    let cache = variable("XDG_CACHE_HOME").map(PathBuf::from);
    let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    cache.ok_or_else(|| ErrorKind::Storage.because("set XDG_CACHE_HOME to a folder for models"))
}

fn own_folder(name: &str) -> Result<PathBuf> {
    Ok(user_cache()?.join("stoa/models").join(name))
}

/// `HF_HOME`.
fn standard_home() -> Option<PathBuf> {
    variable("HF_HOME").map(PathBuf::from).or_else(|| Some(user_cache().ok()?.join("huggingface")))
}

/// Where Hugging Face's own clients keep the model.
fn standard_folder(name: &str) -> Option<PathBuf> {
    let cache = variable("HF_HUB_CACHE")
        .map(PathBuf::from)
        .or_else(|| Some(standard_home()?.join("hub")))?;
    let model = cache.join(format!("models--{}", name.replace('/', "--")));
    let revision = std::fs::read_to_string(model.join("refs/main")).ok()?;
    Some(model.join("snapshots").join(revision.trim()))
}

fn token() -> Option<String> {
    let saved = || std::fs::read_to_string(standard_home()?.join("token")).ok();
    variable("HF_TOKEN").or_else(saved).map(|token| token.trim().into())
}

fn is_offline() -> bool {
    variable("HF_HUB_OFFLINE")
        .is_some_and(|it| ["1", "on", "yes", "true"].contains(&&*it.to_lowercase()))
}

/// Whether it can be that file of a model, and is not a web page, an error or a part.
fn is_plausible(path: &Path, file: &str) -> bool {
    let Ok(mut opened) = File::open(path) else { return false };
    if !file.ends_with(".json") {
        return opened.metadata().is_ok_and(|it| Some(it.len()) == size_of_weights(&opened));
    }
    let mut start = [0; 64];
    let is_read = opened.read(&mut start).is_ok();
    let fields = start.trim_ascii_start().strip_prefix(b"{").map(<[u8]>::trim_ascii_start);
    is_read && fields.is_some_and(|it| !it.starts_with(br#""error""#))
}

/// By their header: a length, and then JSON that says where each tensor ends.
fn size_of_weights(mut file: &File) -> Option<u64> {
    let mut length = [0; 8];
    file.read_exact(&mut length).ok()?;
    let length = Some(u64::from_le_bytes(length)).filter(|it| *it <= MAX_HEADER_BYTES)?;
    let header: Map<_, _> = serde_json::from_reader(BufReader::new(file.take(length))).ok()?;
    let end = header.values().filter_map(|tensor| tensor["data_offsets"][1].as_u64()).max()?;
    end.checked_add(8 + length)
}

fn is_whole(folder: &Path) -> bool {
    MODEL_FILES.iter().all(|file| is_plausible(&folder.join(file), file))
}

/// The folder that has all of the model, if one has.
pub(super) fn at_hand(name: &str) -> Option<PathBuf> {
    own_folder(name).into_iter().chain(standard_folder(name)).find(|folder| is_whole(folder))
}

/// Gives the folder that holds a Hugging Face model's `config.json`, `tokenizer.json` and
/// `model.safetensors`. They are downloaded once, into `stoa/models` in the user's cache folder, from
/// `HF_ENDPOINT` if that is set.
#[doc(hidden)]
pub async fn fetch_model(name: &str) -> Result<PathBuf> {
    if !is_hub_name(name) {
        return Err(invalid("a model's name is OWNER/MODEL"));
    }
    let folder = own_folder(name)?;
    let failed = |file: &str, cause: DownloadError| {
        ErrorKind::Network.about(format_args!("cannot download {name}'s {file}"), cause)
    };
    let kept = at_hand(name);
    if is_offline() {
        return kept.ok_or_else(|| {
            ErrorKind::Config
                .because(format_args!("HF_HUB_OFFLINE is set, and {name} is in no cache"))
        });
    }
    if let Some(standard) = kept.as_ref().filter(|kept| **kept != folder) {
        return Ok(standard.clone());
    }
    let pooling = folder.join(POOLING_FILE);
    let pooling_folder = pooling.parent().unwrap_or(&folder);
    // That folder says that the hub has been asked, as many models have no such file.
    if !pooling_folder.exists() {
        match download(name, POOLING_FILE, &folder).await {
            Ok(()) | Err(DownloadError::Status(StatusCode::NOT_FOUND)) => {
                std::fs::create_dir_all(pooling_folder)
                    .map_err(|error| Error::file(&folder, error))?;
            }
            Err(cause) if kept.is_some() => tracing::warn!("{}", failed(POOLING_FILE, cause)),
            Err(cause) => return Err(failed(POOLING_FILE, cause)),
        }
    }
    for file in MODEL_FILES.into_iter().filter(|file| !is_plausible(&folder.join(file), file)) {
        tracing::info!("downloading {name}'s {file}");
        download(name, file, &folder).await.map_err(|cause| failed(file, cause))?;
    }
    Ok(folder)
}

/// Waits out a hub that is busy.
async fn request(name: &str, file: &str) -> Result<Response, DownloadError> {
    let hub = variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
    let url = format!("{}/{name}/resolve/main/{file}", hub.trim_end_matches('/'));
    let client = download_client()?;
    let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
    let mut attempt = 0;
    loop {
        attempt += 1;
        // A redirect to another host does not take the token along.
        let request =
            token().into_iter().fold(client.get(&url), reqwest::RequestBuilder::bearer_auth);
        let response = request.send().await?;
        let asked =
            response.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok()?.parse().ok());
        let delay = asked.map_or(backoff.next_delay(), Duration::from_secs);
        match response.status().as_u16() {
            200 => return Ok(response),
            429 | 500..600 if attempt < ATTEMPTS && delay <= LONGEST_RETRY => {
                tokio::time::sleep(delay).await
            }
            401 | 403 => return Err(DownloadError::NotLetIn(response.status())),
            _ => return Err(DownloadError::Status(response.status())),
        }
    }
}

/// Starts again if the connection breaks. A hub that cannot be reached at all is not waited for.
async fn download(name: &str, file: &str, folder: &Path) -> Result<(), DownloadError> {
    for _ in 1..ATTEMPTS_AFTER_BREAK {
        match download_once(name, file, folder).await {
            Err(DownloadError::Request(error)) if !error.is_connect() && !error.is_timeout() => {}
            outcome => return outcome,
        }
    }
    download_once(name, file, folder).await
}

/// The file appears whole or not at all.
async fn download_once(name: &str, file: &str, folder: &Path) -> Result<(), DownloadError> {
    let mut response = request(name, file).await?;
    std::fs::create_dir_all(folder)?;
    let (written, path) = tempfile::NamedTempFile::new_in(folder)?.into_parts();
    let mut written = tokio::fs::File::from_std(written);
    let mut room = MAX_FILE_BYTES;
    while let Some(chunk) = response.chunk().await? {
        room = room.checked_sub(chunk.len() as u64).ok_or(DownloadError::TooLarge)?;
        written.write_all(&chunk).await?;
    }
    written.sync_all().await?;
    let mut written = BufReader::new(written.into_std().await);
    written.rewind()?;
    let is_broken =
        file.ends_with(".json") && serde_json::from_reader::<_, IgnoredAny>(written).is_err();
    if is_broken || !is_plausible(&path, file) {
        return Err(DownloadError::WrongContent);
    }
    let target = folder.join(file);
    std::fs::create_dir_all(target.parent().unwrap_or(folder))?;
    Ok(path.persist(target).map_err(|it| it.error)?)
}
