//! Keeps each home's outbox within its bounds. The longest partitions give way first, so one pool may use what the
//! others do not need, and never costs them an event.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use crate::{
    external::{registry::Gate, services::Services},
    model::names::Region,
    sessions::{HomeState, Maintainer},
};

const ROUND: Duration = Duration::from_millis(500);
const QUIET: Duration = Duration::from_secs(60);
/// For each entry of `registry.outbox_limit`. A plain start takes about 200.
const BYTES_AN_ENTRY: u64 = 512;
const LEAST_BYTES: u64 = 16 << 20;
const LARGEST_ENTRY: u64 = 128 << 10;

pub(crate) async fn keep_outboxes_bounded(services: Arc<Services>, maintainer: Arc<Maintainer>) {
    let mut warned_at = None;
    loop {
        tokio::time::sleep(ROUND).await;
        if services.registry.is_leader() {
            for (home, state) in maintainer.homes() {
                if bound(&services, &home, &state).await && warned_at.is_none_or(|at: Instant| at.elapsed() > QUIET) {
                    warned_at = Some(Instant::now());
                    tracing::warn!("the outbox of {home} is full, and drops its oldest entries; see outbox_backlog");
                }
            }
        }
    }
}

/// Says whether it had to drop entries that a consumer lacks.
async fn bound(services: &Services, home: &Region, state: &HomeState) -> bool {
    let registry = &services.registry;
    let most_entries = u64::from(services.config().registry.outbox_limit);
    let most_bytes = registry.within_share_of_memory(LEAST_BYTES.max(most_entries * BYTES_AN_ENTRY));
    let waiting = |gate: &Gate| gate.backlogs.values().map(|backlog| backlog.entries).max().unwrap_or(0);
    if state.present().map(waiting).sum::<u64>() <= most_entries.min(most_bytes / LARGEST_ENTRY) {
        return false;
    }
    registry.drop_mirrored_changes(home).await;
    let sizes = registry.shorten_outboxes(home, (0..registry.partitions()).map(|partition| (partition, 0))).await;
    let (entries, bytes): (Vec<_>, Vec<_>) = sizes.iter().copied().unzip();
    let (longest, heaviest) = (fair_share(entries, most_entries), fair_share(bytes, most_bytes));
    let cuts = (0..).zip(sizes).filter_map(|(partition, (entries, bytes))| {
        let kept = longest.min(if bytes > heaviest { entries * heaviest / bytes } else { entries }).max(1);
        (kept < entries).then_some((partition, kept as u32))
    });
    !registry.shorten_outboxes(home, cuts).await.is_empty()
}

/// The most that each may keep for all to fit into `room`.
fn fair_share(mut sizes: Vec<u64>, mut room: u64) -> u64 {
    sizes.sort();
    for (size, sharing) in sizes.iter().zip((1..=sizes.len() as u64).rev()) {
        if *size > room / sharing {
            return room / sharing;
        }
        room -= size;
    }
    u64::MAX
}

#[cfg(test)]
mod tests {
    use super::fair_share;

    #[test]
    fn the_longest_give_way_and_take_what_the_others_leave() {
        assert_eq!(fair_share(vec![90, 0, 10], 100), u64::MAX);
        assert_eq!(fair_share(vec![500, 0, 10], 100), 90);
        assert_eq!(fair_share(vec![500, 60, 10], 100), 45);
    }
}
