//! A fuzz target for each family of parsers in the workspace. `scripts/fuzz` runs them. The files in
//! `fuzz/inputs` are their seeds and findings, and a test runs each.

#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

mod formats;
mod live;

/// Panics on an input that shows a fault.
pub type Target = fn(&[u8]);

/// Each with its name.
pub const TARGETS: [(&str, Target); 14] = [
    ("packets", stoa_connector::fuzz::packets),
    ("peer-protocols", stoa_connector::fuzz::peer_protocols),
    ("toon", formats::toon),
    ("nostr", formats::nostr),
    ("event-files", formats::event_files),
    ("words", formats::words),
    ("config", formats::config),
    ("dids", formats::dids),
    ("market", formats::market),
    ("ainp", formats::ainp),
    ("x402", stoa_gateway::fuzz::x402),
    ("web", stoa_gateway::fuzz::web),
    ("negentropy", live::negentropy),
    ("requests", live::requests),
];

#[cfg(test)]
mod tests {
    #[test]
    fn no_seed_or_finding_shows_a_fault() {
        for (name, target) in super::TARGETS {
            let folder = format!("{}/fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR"));
            let files: Vec<_> = std::fs::read_dir(folder).unwrap().map(Result::unwrap).collect();
            assert!(!files.is_empty(), "{name} has no seed");
            for file in files {
                println!("{}", file.path().display());
                target(&std::fs::read(file.path()).unwrap());
            }
        }
    }
}
