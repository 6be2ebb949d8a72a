//! Which Redis process decides for each of a home's partitions.
//!
//! After a switchover two processes have the same data, and nodes may go on using either. Each has its gate in another
//! era, and the global store names the one that counts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::names::{Epoch, Region};

/// A gate in one Redis process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub era: u32,
    /// Where `INFO` is allowed.
    pub process: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Primaries {
    pub epoch: Epoch,
    pub partitions: BTreeMap<u16, Primary>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Primary {
    #[serde(flatten)]
    pub gate: Identity,
    /// Another was named in this epoch, and may not know yet that it has been replaced.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_replaced: bool,
    /// Set by the nodes of another process, and cleared by this one's to show that they are there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub challenge: Option<u32>,
}

impl Primaries {
    pub fn name(home: &Region) -> String {
        format!("primaries:{home}")
    }

    /// What a node writes that finds these gates in its Redis, unless the home has moved on. `nonce` is random.
    pub fn as_seen_from(&self, epoch: Epoch, gates: &[(u16, Identity)], nonce: u32) -> Option<Self> {
        let mut partitions = if self.epoch == epoch { self.partitions.clone() } else { BTreeMap::new() };
        for (partition, gate) in gates.iter().copied() {
            let primary = match partitions.get(&partition).copied() {
                Some(named) if named.gate == gate => Primary { challenge: None, ..named },
                Some(named) if named.gate.era >= gate.era => {
                    Primary { challenge: named.challenge.or(Some(nonce)), ..named }
                }
                before => Primary { gate, has_replaced: before.is_some(), challenge: None },
            };
            partitions.insert(partition, primary);
        }
        (self.epoch <= epoch).then_some(Self { epoch, partitions })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen_by(stored: &Primaries, epoch: u32, era: u32, process: u64) -> Primaries {
        stored.as_seen_from(Epoch(epoch), &[(0, Identity { era, process: Some(process) })], 7).unwrap()
    }

    fn summary(stored: &Primaries) -> (Option<u64>, bool, Option<u32>) {
        let Primary { gate, has_replaced, challenge } = stored.partitions[&0];
        (gate.process, has_replaced, challenge)
    }

    #[test]
    fn the_later_era_replaces_the_earlier_which_can_only_challenge_it() {
        let first = seen_by(&Primaries::default(), 1, 10, 1);
        assert_eq!(summary(&first), (Some(1), false, None));
        let second = seen_by(&first, 1, 11, 2);
        assert_eq!(summary(&second), (Some(2), true, None));
        for era in [10, 11] {
            let challenged = seen_by(&second, 1, era, 1);
            assert_eq!(summary(&challenged), (Some(2), true, Some(7)));
            assert_eq!(seen_by(&challenged, 1, 11, 2), second);
        }
    }

    #[test]
    fn a_new_epoch_waits_for_nobody_and_an_old_one_writes_nothing() {
        let moved = seen_by(&seen_by(&Primaries::default(), 1, 10, 1), 2, 3, 2);
        assert_eq!(summary(&moved), (Some(2), false, None));
        assert_eq!(moved.as_seen_from(Epoch(1), &[], 7), None);
    }
}
