//! The routes of the internal port that are for operators, and their console.

pub mod access;
pub mod console;
pub(super) mod drills;
pub(super) mod owners;
pub(super) mod pools;
pub(super) mod regions;
pub mod usage;
