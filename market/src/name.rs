//! The names of capabilities.

use std::fmt;

/// Gives the registry. The one name with a root of its own, and a version in it.
pub const ROOT: &str = "cap.root.v1";
pub const HEALTH: &str = "meta.health";
pub const NEGOTIATE: &str = "meta.negotiate";
/// What every agent has.
pub const BUILT_IN: [&str; 3] = [ROOT, HEALTH, NEGOTIATE];

const MAX_LEVELS: usize = 6;
const MAX_CHARS: usize = 128;
const RESERVED_ROOTS: &str = "compute vision text audio data verify payment meta observe translate \
                              summarize code research coordinate x";

/// The text is not a capability's name, selector or version.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NameError(String);

/// A name with a major version, written `name@vMAJOR`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CapabilityId {
    pub name: String,
    pub major: u32,
}

impl fmt::Display for CapabilityId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@v{}", self.name, self.major)
    }
}

fn number(digits: &str) -> Option<u32> {
    digits.parse().ok().filter(|number: &u32| number.to_string() == digits)
}

/// The major of `MAJOR.MINOR`, or of `MAJOR.MINOR.PATCH`.
pub fn parse_version(version: &str) -> Result<u32, NameError> {
    match version.split('.').map(number).collect::<Vec<_>>()[..] {
        [Some(major), Some(_)] | [Some(major), Some(_), Some(_)] => Ok(major),
        _ => Err(NameError("a version is MAJOR.MINOR, such as 1.0".into())),
    }
}

/// The name as it is filed: under `x.` if its root is not reserved.
fn filed(name: &str) -> Result<String, NameError> {
    if [ROOT, "cap", "cap.root"].contains(&name) {
        return Ok(name.into());
    }
    let levels: Vec<_> = name.split('.').collect();
    let is_plain = |level: &&str| {
        !level.is_empty() && level.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'_'))
    };
    if name.len() > MAX_CHARS || !levels.iter().all(is_plain) {
        return Err(NameError(format!(
            "a capability's name has up to {MAX_CHARS} of a-z, 0-9 and _, in levels joined by dots"
        )));
    }
    if levels.len() - usize::from(levels[0] == "x") > MAX_LEVELS {
        return Err(NameError(format!("a capability's name has at most {MAX_LEVELS} levels")));
    }
    if levels[levels.len() - 1].strip_prefix('v').and_then(number).is_some() {
        return Err(NameError("a capability's name does not end in a version".into()));
    }
    let is_reserved = RESERVED_ROOTS.split(' ').any(|root| root == levels[0]);
    Ok(if is_reserved { name.into() } else { format!("x.{name}") })
}

impl CapabilityId {
    pub fn new(name: &str, major: u32) -> Result<Self, NameError> {
        match filed(name)? {
            root if !root.contains('.') => Err(NameError(format!(
                "`{root}` is a root; name something under it, such as {root}.thing"
            ))),
            name => Ok(Self { name, major }),
        }
    }

    pub fn parse(text: &str) -> Result<Self, NameError> {
        match Selector::parse(text)? {
            Selector { prefix, major: Some(major) } => Self::new(&prefix, major),
            _ => Err(NameError("write NAME@vMAJOR".into())),
        }
    }
}

/// A name or its first levels, with or without `@vMAJOR`.
///
/// ```
/// use stoa_market::{CapabilityId, Selector};
///
/// let id = CapabilityId::parse("vision.ocr.document@v2")?;
/// assert!(Selector::parse("vision.ocr")?.covers(&id));
/// assert!(!Selector::parse("vision.ocr@v1")?.covers(&id));
/// # Ok::<(), stoa_market::NameError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Selector {
    pub prefix: String,
    pub major: Option<u32>,
}

impl Selector {
    pub fn parse(text: &str) -> Result<Self, NameError> {
        let (name, major) =
            match text.split_once('@') {
                Some((name, version)) => {
                    let major = version.strip_prefix('v').and_then(number);
                    (
                        name,
                        Some(major.ok_or_else(|| {
                            NameError("a major version is written NAME@v1".into())
                        })?),
                    )
                }
                None => (text, None),
            };
        Ok(Self { prefix: filed(name.trim_end_matches(".*"))?, major })
    }

    /// The name under which this would be filed, without its version, or the text itself if it is no name.
    pub fn filed_or_as_is(text: &str) -> String {
        Self::parse(text).map_or(text.into(), |selector| selector.prefix)
    }

    /// On whole levels.
    pub fn covers(&self, id: &CapabilityId) -> bool {
        let rest = id.name.strip_prefix(&self.prefix);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            && self.major.is_none_or(|major| major == id.major)
    }

    pub fn names(&self, id: &CapabilityId) -> bool {
        id.name == self.prefix && self.covers(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_the_rules_and_an_unreserved_root_sinks() {
        let name = |text| CapabilityId::new(text, 1).map(|id| id.name).ok();
        assert_eq!(name("translate.ja_en").unwrap(), "translate.ja_en");
        assert_eq!(name("a.b.c.d.e.f").unwrap(), "x.a.b.c.d.e.f");
        assert_eq!(name("x.a.b.c.d.e.f"), name("a.b.c.d.e.f"));
        assert_eq!(name(ROOT).unwrap(), ROOT);
        let wrong =
            ["", "text", "text.", ".a", "text.ja-en", "Text.a", "text.a.v2", "a.b.c.d.e.f.g"];
        assert_eq!(wrong.into_iter().find_map(name), None);
    }

    #[test]
    fn a_selector_matches_whole_levels_and_its_major() {
        let id = CapabilityId::parse("vision.ocr.document@v2").unwrap();
        let covers = |text| Selector::parse(text).unwrap().covers(&id);
        assert!(["vision", "vision.ocr", "vision.ocr.*", "vision.ocr@v2"].into_iter().all(covers));
        assert!(!["vision.oc", "vision.classify", "vision.ocr@v1"].into_iter().any(covers));
    }
}
