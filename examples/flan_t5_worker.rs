//! Sells the answers of google/flan-t5-small, which runs here on the CPU.
//!
//! ```sh
//! stoa --home worker init worker
//! cargo run --release --example flan_t5_worker worker
//! ```

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use candle_transformers::models::t5::{Config, T5ForConditionalGeneration};
use parking_lot::Mutex;
use serde_json::Value;
use stoa::{Agent, HandlerError, Home, Offer};
use tokenizers::Tokenizer;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const MAX_NEW_TOKENS: usize = 128;

struct Flan {
    model: T5ForConditionalGeneration,
    tokenizer: Tokenizer,
    config: Config,
}

impl Flan {
    fn load(folder: &Path) -> Result<Self> {
        let config: Config = serde_json::from_slice(&std::fs::read(folder.join("config.json"))?)?;
        let weights = std::fs::read(folder.join("model.safetensors"))?;
        let weights = VarBuilder::from_buffered_safetensors(weights, DType::F32, &Device::Cpu)?;
        let model = T5ForConditionalGeneration::load(weights, &config)?;
        Ok(Self { model, tokenizer: Tokenizer::from_file(folder.join("tokenizer.json"))?, config })
    }

    /// Takes the likeliest token at each step.
    fn answer(&mut self, prompt: &str) -> Result<String> {
        let batch_of = |tokens: &[u32]| Tensor::new(tokens, &Device::Cpu)?.unsqueeze(0);
        self.model.clear_kv_cache();
        let read = self.model.encode(&batch_of(self.tokenizer.encode(prompt, true)?.get_ids())?)?;
        let mut written = Vec::new();
        let mut last = self.config.pad_token_id as u32;
        while written.len() < MAX_NEW_TOKENS && last != self.config.eos_token_id as u32 {
            last = self
                .model
                .decode(&batch_of(&[last])?, &read)?
                .squeeze(0)?
                .argmax(0)?
                .to_scalar()?;
            written.push(last);
        }
        self.tokenizer.decode(&written, true)
    }
}

pub(crate) async fn sell_answers(agent: &Agent) -> Result<String> {
    let flan = Arc::new(Mutex::new(Flan::load(&stoa::fetch_model("google/flan-t5-small").await?)?));
    let mut offer =
        Offer::new("text.answer", "Answers short questions and follows simple instructions", 1000);
    offer.kind = 5050;
    offer.parallel = 1;
    offer.max_input_bytes = 2000;
    let work = move |prompt: Value| {
        let flan = flan.clone();
        let answer = move || flan.lock().answer(prompt.as_str().unwrap_or_default());
        async {
            let answered =
                tokio::task::spawn_blocking(answer).await.map_err(HandlerError::failed)?;
            answered.map(Value::from).map_err(HandlerError::failed)
        }
    };
    Ok(agent.offer_fn(offer, work).await?)
}

#[tokio::main]
async fn main() -> Result<()> {
    let folder = std::env::args().nth(1).ok_or("give a home folder that `stoa init` made")?;
    let agent = Agent::start(Home::open(folder)?).await?;
    println!("{} is for sale at {}", sell_answers(&agent).await?, agent.url());
    tokio::signal::ctrl_c().await?;
    agent.stop().await;
    Ok(())
}
