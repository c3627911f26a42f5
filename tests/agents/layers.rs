//! Cargo keeps a crate to the dependencies that it names. This keeps those to the crates below it.

use std::path::Path;

/// Lowest first, as docs/architecture.md has them.
const CRATES: [&str; 23] = [
    "seams",
    "identity",
    "migrations",
    "toon",
    "spool",
    "settlement",
    "routing",
    "channels",
    "market",
    "model",
    "relay",
    "connector",
    "handlers",
    "services/runtime",
    "services/spending",
    "services/peering",
    "services/nostr",
    "services/treasury",
    "services/client",
    "services/trade",
    "services/anp",
    "services/ainp",
    "services/gateway",
];

fn manifest(folder: &str) -> toml::Table {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).join("Cargo.toml");
    std::fs::read_to_string(path).unwrap().parse().unwrap()
}

#[test]
fn each_crate_uses_only_those_below_it() {
    let root = manifest("");
    let shared = root["workspace"]["dependencies"].as_table().unwrap();
    let rank_of = |name: &str| {
        let folder = shared.get(name)?.get("path")?.as_str()?;
        let rank = CRATES.iter().position(|known| *known == folder);
        Some(rank.unwrap_or_else(|| panic!("{folder} has no place in the layers")))
    };
    assert_eq!(shared.keys().filter_map(|name| rank_of(name)).count(), CRATES.len());
    for (rank, folder) in CRATES.into_iter().enumerate() {
        for name in manifest(folder)["dependencies"].as_table().unwrap().keys() {
            assert!(rank_of(name).is_none_or(|theirs| theirs < rank), "{folder} uses {name}");
        }
    }
}
