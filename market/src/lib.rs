//! What agents offer, how it is found, whom to trust, and how terms are agreed.
//!
//! Knows nothing of packets, sockets or the store. It does no I/O.

pub mod ainp;
mod descriptor;
mod embedding;
mod geo;
mod keywords;
mod mapping;
mod name;
mod nearest;
pub mod negotiation;
mod outliers;
mod protocol;
mod registry;
mod schema;
mod search;
mod trust;
mod voices;
mod words;

pub use descriptor::{
    DataRetention, Descriptor, DescriptorError, MAX_DESCRIPTION_CHARS, MAX_DESCRIPTOR_BYTES,
    MAX_EXAMPLES, PricingModel, is_currency,
};
pub use embedding::{Embedding, Vector};
pub use geo::Geo;
pub use mapping::{Mapping, MappingError};
pub use name::{
    BUILT_IN, CapabilityId, HEALTH, NEGOTIATE, NameError, ROOT, Selector, parse_version,
};
pub use protocol::{
    Bridge, Candidate, Interface, Need, Protocol, ProtocolError, TestCase, hash_of,
};
pub use registry::{Arrival, Catalog, Listing, Registry};
pub use schema::{Schema, SchemaError};
pub use search::{
    DEFAULT_FILL, DEFAULT_LIMIT, Found, MAX_RESULTS, Matches, Purpose, Search, SearchError, SortBy,
    Via, Viewpoint,
};
pub use trust::{Dimensions, Experience, Flag, Observation, Reputations, Standing, Trust};
pub use words::{Endorsement, Marks, MarksError, Rating};
