//! Where a model's files are: in a folder of the operator's, or in a cache filled from Hugging Face.

use std::path::{Path, PathBuf};

use stoa_model::MODEL_FILES;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::net::{download_client, root_cause};
use tokio::io::AsyncWriteExt;

const MAX_FILE_BYTES: u64 = 8 << 30;

/// Such as `google/flan-t5-small`.
pub(super) fn is_hub_name(name: &str) -> bool {
    let is_plain = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    name.split_once('/').is_some_and(|(owner, model)| is_plain(owner) && is_plain(model))
}

pub(super) fn cached(name: &str) -> Result<PathBuf> {
    let cache =
        std::env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let cache = cache
        .ok_or_else(|| ErrorKind::Storage.because("set XDG_CACHE_HOME to a folder for models"))?;
    Ok(cache.join("stoa/models").join(name))
}

pub(super) fn is_whole(folder: &Path) -> bool {
    MODEL_FILES.iter().all(|file| folder.join(file).exists())
}

/// Gives the folder that holds a Hugging Face model's `config.json`, `tokenizer.json` and
/// `model.safetensors`. They are downloaded once, into `stoa/models` in the user's cache folder, from
/// `HF_ENDPOINT` if that is set.
#[doc(hidden)]
pub async fn fetch_model(name: &str) -> Result<PathBuf> {
    if !is_hub_name(name) {
        return Err(invalid("a model's name is OWNER/MODEL"));
    }
    let folder = cached(name)?;
    let hub = std::env::var("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
    for file in MODEL_FILES.into_iter().filter(|file| !folder.join(file).exists()) {
        tracing::info!("downloading {name}'s {file}");
        std::fs::create_dir_all(&folder).map_err(|error| Error::file(&folder, error))?;
        let url = format!("{}/{name}/resolve/main/{file}", hub.trim_end_matches('/'));
        let downloaded = download(&url, &folder, file).await;
        downloaded.map_err(|cause| {
            ErrorKind::Network
                .because(format_args!("cannot download {name}'s {file}: {}", root_cause(&*cause)))
        })?;
    }
    Ok(folder)
}

/// The file appears whole or not at all.
async fn download(
    url: &str,
    folder: &Path,
    name: &str,
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let mut response = download_client()?.get(url).send().await?;
    if !response.status().is_success() {
        return Err(format!("the hub answered {}", response.status()).into());
    }
    let (file, path) = tempfile::NamedTempFile::new_in(folder)?.into_parts();
    let mut file = tokio::fs::File::from_std(file);
    let mut room = MAX_FILE_BYTES;
    while let Some(chunk) = response.chunk().await? {
        room = room.checked_sub(chunk.len() as u64).ok_or("it is over 8 GiB")?;
        file.write_all(&chunk).await?;
    }
    file.sync_all().await?;
    Ok(path.persist(folder.join(name))?)
}
