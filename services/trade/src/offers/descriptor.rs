//! The descriptor that an offer is published as.

use serde_json::{Value, json};
use stoa_market::{CapabilityId, PricingModel, Schema};
use stoa_runtime::Config;
use stoa_runtime::config::Offer;
use stoa_settlement::Amount;

use super::tariff::Tariff;

fn without_nulls(mut value: Value) -> Value {
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|_, field| !field.is_null());
    }
    value
}

pub(super) fn describe(
    config: &Config,
    offer: &Offer,
    id: &CapabilityId,
    tariff: &Tariff,
    schemas: [&Schema; 2],
) -> Value {
    // For searches and people. What is charged is in `units`.
    let coins = |amount: Amount| amount.units() as f64 / 10_f64.powi(config.asset.scale.into());
    let is_metered = matches!(tariff.model, PricingModel::PerToken | PricingModel::PerSecond);
    let per = if is_metered { tariff.per } else { 1 };
    let pricing = json!({
        "currency": config.currency(),
        "model": tariff.model,
        "amount": coins(tariff.price) / per as f64,
        "cap": is_metered.then(|| coins(tariff.most)),
        "period_seconds": offer.period.seconds().filter(|_| tariff.model == PricingModel::Subscription),
        "max_per_session": offer.max_per_session.map(coins),
        "session_seconds": offer.max_per_session.and(offer.session.seconds()),
        "units": tariff.most,
        "unit": config.unit(),
    });
    let constraints = json!({
        "max_input_bytes": offer.max_input_bytes,
        "max_output_bytes": offer.max_output_bytes,
        "p95_latency_ms": Some(offer.latency_ms).filter(|ms| *ms > 0),
        "supported_languages": offer.languages,
        "takes_files": true,
        "streams": offer.streams(),
        "speaks_openai": super::chat_whole::is_spoken_by(offer).then_some(true),
        "max_concurrent": offer.parallel,
        "time_limit_seconds": offer.time_limit.seconds(),
    });
    let read = |json: &Option<String>| serde_json::from_str::<Value>(json.as_ref()?).ok();
    without_nulls(json!({
        "name": id.name,
        "version": offer.version,
        "description": offer.description,
        "examples": Some(&offer.examples).filter(|all| !all.is_empty()),
        "tags": offer.tags,
        "geo": read(&offer.geo),
        "quality": read(&offer.quality),
        "kind": offer.request_kind(),
        "input_schema": schemas[0].source(),
        "output_schema": schemas[1].source(),
        "output_type": offer.output_type,
        "constraints": without_nulls(constraints),
        "pricing": without_nulls(pricing),
        "policy": { "data_retention": offer.retention, "model_logs_inputs": offer.logs_inputs, "geo_restrictions": offer.geo_restrictions },
    }))
}
