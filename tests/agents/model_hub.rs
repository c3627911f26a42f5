//! Fetching the model for search by meaning, from a hub that fails as the real one does.

use std::path::{Path, PathBuf};

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use stoa::Agent;

use crate::models::{MINI_LM, is_at_hand};
use crate::support::{Asked, Stoa, Web, agent_with};

const POOLING: &str = "1_Pooling/config.json";

fn file_in(folder: &Path, asked: &Asked) -> Response {
    let name = asked.path.split_once("/resolve/main/").unwrap().1;
    std::fs::read(folder.join(name)).map_err(|_| StatusCode::NOT_FOUND).into_response()
}

/// What `stoa find` says, with nothing of the user's own cache or token.
fn find(stoa: &Stoa, variables: &[(&str, &str)]) -> String {
    let mut command = stoa.command(&["find", "capital letters"]);
    command.env("XDG_CACHE_HOME", stoa.home.path().join("cache"));
    for name in ["HF_HOME", "HF_HUB_CACHE", "HF_TOKEN", "HF_HUB_OFFLINE", "NO_PROXY", "no_proxy"] {
        command.env_remove(name);
    }
    let output = command.envs(variables.iter().copied()).output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

async fn real_model() -> Option<PathBuf> {
    match is_at_hand(MINI_LM).await {
        true => stoa::fetch_model(MINI_LM).await.ok(),
        false => None,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_hub_is_asked_again_with_the_token_and_a_page_is_not_kept_for_a_model() {
    let Some(folder) = real_model().await else { return };
    let mut half = std::fs::read(folder.join("model.safetensors")).unwrap();
    half.truncate(half.len() / 2);
    let portal = Web::serve(async |_, _| "<html>Log in</html>".into_response()).await;
    let hub = Web::serve(move |asked: Asked, earlier| {
        std::future::ready(match earlier {
            0 => (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "0")]).into_response(),
            _ => file_in(&folder, &asked),
        })
    })
    .await;
    let stoa = Stoa::init("reader");
    assert_says!(find(&stoa, &[("HF_ENDPOINT", &portal.url)]), "what the hub sent is not");
    // As an earlier version left it.
    let cached = stoa.home.path().join("cache/stoa/models").join(MINI_LM);
    std::fs::write(cached.join("config.json"), "<html>").unwrap();
    std::fs::write(cached.join("tokenizer.json"), r#"{"error": "rate limited"}"#).unwrap();
    std::fs::write(cached.join("model.safetensors"), half).unwrap();

    let said = find(&stoa, &[("HF_ENDPOINT", &hub.url), ("HF_TOKEN", "hf_mine")]);
    assert!(!said.contains("keyword"), "{said}");
    assert!(hub.asked.lock().iter().all(|it| it.headers["authorization"] == "Bearer hf_mine"));
}

#[tokio::test(flavor = "multi_thread")]
async fn offline_asks_nobody_and_takes_the_standard_cache_and_a_proxy_is_used() {
    let Some(folder) = real_model().await else { return };
    let hub = Web::serve(async |_, _| StatusCode::FORBIDDEN.into_response()).await;
    let stoa = Stoa::init("reader");
    let offline = [("HF_ENDPOINT", hub.url.as_str()), ("HF_HUB_OFFLINE", "1")];
    assert_says!(find(&stoa, &offline), "HF_HUB_OFFLINE");
    assert_eq!(hub.asked.lock().len(), 0);

    find(&stoa, &[("HF_ENDPOINT", "https://hub.invalid"), ("HTTPS_PROXY", &hub.url)]);
    assert_eq!(hub.asked.lock()[0].path, "hub.invalid:443");

    let name = format!("cache/huggingface/hub/models--{}", MINI_LM.replace('/', "--"));
    let standard = stoa.home.path().join(name);
    for part in ["refs", "snapshots"] {
        std::fs::create_dir_all(standard.join(part)).unwrap();
    }
    std::fs::write(standard.join("refs/main"), "abc123").unwrap();
    std::os::unix::fs::symlink(folder, standard.join("snapshots/abc123")).unwrap();
    let said = find(&stoa, &offline);
    assert!(!said.contains("keyword"), "{said}");
}

#[tokio::test]
async fn a_model_is_pooled_as_its_own_files_say() {
    let Some(real) = real_model().await else { return };
    let pooling_by = async |mode: &str| -> (Agent, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        for file in stoa_model::MODEL_FILES {
            std::os::unix::fs::symlink(real.join(file), folder.path().join(file)).unwrap();
        }
        std::fs::create_dir(folder.path().join("1_Pooling")).unwrap();
        std::fs::write(folder.path().join(POOLING), json!({ mode: true }).to_string()).unwrap();
        let path = folder.path().to_str().unwrap().to_owned();
        (agent_with("reader", |config| config.market.model = path).await, folder)
    };
    let mut embeddings = Vec::new();
    for mode in ["pooling_mode_mean_tokens", "pooling_mode_cls_token"] {
        embeddings.push(json!(pooling_by(mode).await.0.embed("a cat").await.unwrap()));
    }
    assert_ne!(embeddings[0]["b64"], embeddings[1]["b64"]);
    assert_ne!(embeddings[0]["model"], embeddings[1]["model"]);
    let unknown = pooling_by("pooling_mode_weightedmean_tokens").await;
    assert_says!(unknown.0.embed("a cat").await.unwrap_err(), "weightedmean");
}
