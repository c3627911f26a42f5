//! Turns follow lists into a route table.
//!
//! Does no I/O, checks no signatures, and knows nothing of packets.

mod address;
mod graph;
mod names;
mod paths;
mod table;

pub use address::{Address, AddressError, Prefix};
pub use graph::{FollowList, Graph, LinkNotice, Reach};
pub use paths::NextHop;
pub use table::{AgentRoute, Destination, RouteTable};
