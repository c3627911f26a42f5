//! Follows, peers, routes and identities.

use super::Agent;

impl Agent {}
