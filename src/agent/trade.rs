//! Selling, finding and hiring work, and intents.

use super::Agent;

impl Agent {}
