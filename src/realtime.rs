//! Presence and channels, and the hub that carries their counts and messages between nodes.

pub mod channels;
pub mod hub;
pub mod presence;
