//! One node of a region, its leader, does the maintenance for all. That only saves work: any node may do it at any time.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Registry, keys};
use crate::{
    external::transport::{
        redis::{bytes, integer, items},
        script::{Step, script},
    },
    model::packing::{Reader, Writer},
};

script!(LEADER, "node/elect_leader");

/// A leader asks again four times a second. Another steps in before the gates count the gap as a stall.
pub(crate) const TURN: Duration = Duration::from_millis(450);

pub(crate) enum Role {
    /// With how long ago the other nodes last heard each peer, by tag.
    Leader(Vec<(u8, Duration)>),
    Follower {
        findings: Vec<u8>,
        turn_left: Duration,
    },
}

impl Registry {
    /// As of the last round of maintenance. A node that could not ask does its own maintenance.
    pub(crate) fn is_leader(&self) -> bool {
        !self.is_follower.load(Relaxed)
    }

    pub(crate) fn has_followers(&self) -> bool {
        self.is_leader() && self.is_followed.load(Relaxed)
    }

    /// Then a job that fails here is worth leaving to another, whose links may be sound.
    pub(crate) fn has_other_nodes(&self) -> bool {
        !self.is_leader() || self.has_followers()
    }

    /// From now on this node is the leader only if no other stays.
    pub(crate) fn step_down(&self) {
        self.has_stepped_down.store(true, Relaxed);
    }

    pub(crate) fn act_alone(&self) -> Role {
        self.is_follower.store(false, Relaxed);
        Role::Leader(Vec::new())
    }

    /// A node that is not fit is the leader only while no other is. `heard` has peers' tags.
    pub(crate) async fn find_role(&self, is_fit: bool, heard: &[u8]) -> Role {
        let is_fit = is_fit && !self.has_stepped_down.load(Relaxed);
        let argument = Writer::default().raw(&self.node.bytes()).byte(is_fit).duration(TURN).sized(1, heard).finish();
        let mut reply =
            items(self.redis.run(&LEADER, Step::on_keys(&keys::LEADER, argument)).await.unwrap_or_default());
        let is_follower = reply.next().map(integer) == Some(0);
        self.is_follower.store(is_follower, Relaxed);
        if is_follower {
            let turn_left = Duration::from_micros(reply.next().map_or(0, integer) as u64);
            return Role::Follower { findings: reply.next().map(bytes).unwrap_or_default(), turn_left };
        }
        self.is_followed.store(reply.next().map(integer) == Some(1), Relaxed);
        let heard = reply.next().map(bytes).unwrap_or_default();
        let mut heard = Reader(&heard);
        Role::Leader(
            std::iter::from_fn(|| Some((heard.byte().ok()?, Duration::from_micros(heard.uint(7).ok()?)))).collect(),
        )
    }

    /// Without them, the followers do their own rounds.
    pub(crate) async fn share_findings(&self, findings: &[u8]) {
        let _or_not = self.keep_at(keys::LEADER[1], findings, Some(TURN)).await;
    }
}
