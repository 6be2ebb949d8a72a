//! What this node's sockets add to the ledger. This copy is the truth, and Redis is brought in line.

use std::collections::{HashMap, HashSet};

use crate::model::ledger::{Count, PARTITIONS, Topic};

#[derive(Default)]
pub struct Share {
    topics: HashMap<Topic, Members>,
    changed: HashSet<Topic>,
    /// What each partition's checksum is if Redis has all that was written.
    checksums: [u32; PARTITIONS as usize],
}

#[derive(Default)]
pub struct Members(Vec<Member>);

struct Member {
    name: Box<str>,
    info: Box<str>,
    count: u32,
    written: u32,
    /// Redis may hold something else than `written`.
    doubted: bool,
    is_described: bool,
}

impl Members {
    pub fn get(&self, name: &str) -> u32 {
        self.0.iter().find(|member| *member.name == *name).map_or(0, |member| member.count)
    }

    pub fn set(&mut self, name: &str, count: u32) {
        self.member(name).count = count;
    }

    pub fn add(&mut self, name: &str, change: i32) {
        self.set(name, self.get(name).saturating_add_signed(change));
    }

    pub fn describe(&mut self, name: &str, info: &str) {
        let member = self.member(name);
        // One who leaves and comes back between two writes changes no count.
        member.is_described = true;
        member.info = info.into();
    }

    fn member(&mut self, name: &str) -> &mut Member {
        let place = self.0.iter().position(|member| *member.name == *name).unwrap_or_else(|| {
            self.0.push(Member {
                name: name.into(),
                info: Box::default(),
                count: 0,
                written: 0,
                doubted: false,
                is_described: false,
            });
            self.0.len() - 1
        });
        &mut self.0[place]
    }
}

impl Share {
    pub fn edit<T>(&mut self, topic: &Topic, change: impl FnOnce(&mut Members) -> T) -> T {
        self.changed.insert(topic.clone());
        change(self.topics.entry(topic.clone()).or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.topics.is_empty()
    }

    pub fn checksum(&self, partition: u8) -> u32 {
        self.checksums[usize::from(partition)]
    }

    /// Whether totals that were read hold less than this node has written, as after it was thought dead.
    pub fn is_missing_from(&self, topic: &Topic, totals: &[Count], are_whole: bool) -> bool {
        let totals: HashMap<_, _> = totals.iter().map(|total| (total.member.as_str(), total.count)).collect();
        let mut members = self.topics.get(topic).into_iter().flat_map(|members| &members.0);
        members.any(|member| {
            totals.get(&*member.name).map_or(are_whole && member.written > 0, |total| *total < member.written)
        })
    }

    /// Has a partition written again: all that belongs there, and `stored`, which Redis holds.
    pub fn doubt(&mut self, partition: u8, stored: Vec<(Topic, String)>) {
        for (topic, member) in stored {
            self.topics.entry(topic).or_default().member(&member);
        }
        for (topic, members) in self.topics.iter_mut().filter(|(topic, _)| topic.partition() == partition) {
            members.0.iter_mut().for_each(|member| member.doubted = true);
            self.changed.insert(topic.clone());
        }
    }

    /// Each of them must be handed back to [`Self::wrote`].
    pub fn take_changes(&mut self) -> Vec<(Topic, Vec<Count>)> {
        let mut changes = Vec::new();
        for topic in std::mem::take(&mut self.changed) {
            let members = self.topics.get_mut(&topic).into_iter().flat_map(|members| &mut members.0);
            let is_due = |member: &&mut Member| member.doubted || member.is_described || member.count != member.written;
            let counts = members.filter(is_due).map(|member| {
                // A write that times out may still land.
                (member.doubted, member.is_described) = (true, false);
                Count { member: member.name.to_string(), count: member.count, info: member.info.to_string() }
            });
            match counts.collect::<Vec<_>>() {
                counts if counts.is_empty() => self.tidy(&topic),
                counts => changes.push((topic, counts)),
            }
        }
        changes
    }

    /// `None` for a write that failed.
    pub fn wrote(&mut self, topic: &Topic, counts: Option<&Vec<Count>>) {
        let (Some(counts), Some(members)) = (counts, self.topics.get_mut(topic)) else {
            self.changed.insert(topic.clone());
            return;
        };
        let checksum = &mut self.checksums[usize::from(topic.partition())];
        for count in counts {
            let member = members.member(&count.member);
            *checksum = checksum
                .wrapping_add(topic.weight(&count.member).wrapping_mul(count.count.wrapping_sub(member.written)));
            (member.written, member.doubted) = (count.count, false);
        }
        self.tidy(topic);
    }

    fn tidy(&mut self, topic: &Topic) {
        let Some(members) = self.topics.get_mut(topic) else { return };
        members.0.retain(|member| member.count > 0 || member.written > 0 || member.doubted);
        if members.0.is_empty() {
            self.topics.remove(topic);
        }
    }
}
