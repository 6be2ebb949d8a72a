//! Changes a session's data. The node does the merging, and the script takes the result only if nobody wrote meanwhile.

use std::time::Duration;

use super::{Enforcer, steps::Decision};
use crate::{
    config::Policy,
    external::registry::{Retention, Verdict},
    model::{
        data::{Data, MAX_PRIVATE_BYTES},
        error::MAX_DATA_BYTES,
        json::merge_patch,
        operation::{Decline, Fault, Found, Outcome, Write},
    },
};

const MOST_TRIES: u64 = 100;

impl Enforcer {
    pub(super) async fn write(
        &self,
        write: &Write,
        policy: &Policy,
        heard_via: Option<u8>,
        awaited: bool,
    ) -> Result<Decision, Fault> {
        let registry = &self.services.registry;
        let retention = Retention::of(Some(policy));
        let id = &write.id;
        let _one_at_a_time = self.writes.of(id.slot).lock().await;
        for attempt in 0..MOST_TRIES {
            let mut read =
                self.run(&id.pool, Some(policy), |_| registry.read(id, retention, heard_via, awaited)).await?;
            let Outcome::Found(found) = &mut read.outcome else { return Ok(read) };
            let data = match data_after(write, found).map_err(|_| Fault::Other)? {
                Ok(data) => data,
                Err(decline) => return Ok(Decision { outcome: Outcome::Declined(decline), ..read }),
            };
            let packed = data.as_deref().unwrap_or_default();
            let more = (write.ttl_seconds, registry.room_for_visitors(policy));
            let call = || registry.store_data(id, retention, found.revision, packed, more);
            let written = self.reach(&id.pool, Some(policy), call).await?;
            match written.verdict {
                Verdict::Decided(Outcome::Done) => {
                    found.data = data;
                    found.revision += 1;
                    found.ttl_seconds = write.ttl_seconds.or(found.ttl_seconds);
                    read.steps.push(written.step);
                    return Ok(read);
                }
                Verdict::Decided(outcome) => return Ok(Decision { outcome, ..read }),
                _ => tokio::time::sleep(Duration::from_millis(rand::random_range(0..=attempt.min(10)))).await,
            }
        }
        Err(Fault::Overloaded)
    }
}

/// What is to be stored, or why the write may not be made.
fn data_after(write: &Write, found: &Found) -> serde_json::Result<Result<Option<String>, Decline>> {
    let apply = |stored: Option<&str>, change: &Option<String>| match change {
        Some(patch) if write.merges => merge_patch(stored, patch).map(Some),
        _ => Ok(change.as_deref().or(stored).map(String::from)),
    };
    let stored = Data::unpack(found.data.as_deref());
    let public = apply(stored.public, &write.public)?;
    let private = apply(stored.private, &write.private)?;
    Ok(if write.revision.is_some_and(|revision| revision != found.revision) {
        Err(Decline::Changed)
    } else if public.as_ref().is_some_and(|text| text.len() > MAX_DATA_BYTES) {
        Err(Decline::DataTooLarge)
    } else if private.as_ref().is_some_and(|text| text.len() > MAX_PRIVATE_BYTES) {
        Err(Decline::PrivateTooLarge)
    } else {
        Ok(Data { public: public.as_deref(), private: private.as_deref() }.pack())
    })
}
