//! `Homeward-Peer: <from> <seconds since 1970> <hex MAC>`.
//!
//! The MAC also covers the receiving region, the call's name and its body, so a call cannot be
//! turned into another or sent somewhere else.

use std::time::Duration;

use crate::model::{names::Region, secret::Keyring, time::Micros};

pub const HEADER: &str = "homeward-peer";

/// Wide enough for a node whose clock is minutes off, and shorter than endings are kept by default.
const WINDOW: Duration = Duration::from_secs(300);

fn preamble(from: &Region, to: &Region, call: &str, seconds: u64) -> String {
    format!("homeward-peer-1 {from} {to} {call} {seconds}\n")
}

pub fn sign(keys: &Keyring, from: &Region, to: &Region, call: &str, now: Micros, body: &[u8]) -> String {
    let mac = keys.sign(&[preamble(from, to, call, now.seconds()).as_bytes(), body]);
    format!("{from} {} {}", now.seconds(), hex::encode(mac))
}

/// The region that signed the call.
pub fn verify(
    keys: &Keyring,
    header: &str,
    to: &Region,
    call: &str,
    now: Micros,
    body: &[u8],
) -> Result<Region, String> {
    let mut parts = header.split(' ');
    let mut read =
        || Some((parts.next()?.parse().ok()?, parts.next()?.parse().ok()?, hex::decode(parts.next()?).ok()?));
    let (from, seconds, mac): (Region, u64, _) = read().ok_or("the call is not signed")?;
    if !keys.verifies(&[preamble(&from, to, call, seconds).as_bytes(), body], &mac) {
        return Err(format!("the signature is not for {to} under any of its peer_keys"));
    }
    if seconds.abs_diff(now.seconds()) > WINDOW.as_secs() {
        let (by, most) = (seconds.abs_diff(now.seconds()), WINDOW.as_secs());
        let way = if seconds > now.seconds() { "ahead of" } else { "behind" };
        return Err(format!("the clock of {from} is {by} s {way} that of {to}, and may differ by {most} s"));
    }
    Ok(from)
}
