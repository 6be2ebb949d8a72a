//! Values for the unit tests.

use crate::model::{
    names::{Handle, Hex, Owner, Pool},
    operation::{Applicant, Start},
    session::Device,
    session_id::SessionId,
};

/// Of a new owner at us-east.
pub fn pool() -> Pool {
    Pool { home: "us-east".parse().unwrap(), policy: Hex([0; 4]), owner: Hex(rand::random()) }
}

pub fn id() -> SessionId {
    SessionId::new(pool(), Handle::mint())
}

pub fn start() -> Start {
    let applicant =
        Applicant { handle: Handle::mint(), fingerprint: Hex([0; 7]), device: Device::default(), holder: None };
    Start::plain(pool(), Owner::placeholder(), applicant)
}
