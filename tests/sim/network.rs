//! Carries calls and their answers, as late as the distance and the faults make them.

use std::{collections::BTreeMap, time::Duration};

use rand::{RngExt, rngs::StdRng};
use tokio::sync::oneshot;

use super::{
    faults::{Fault, Harm},
    parts::{End, NodeId},
    seams::{Reply, Request},
};

/// Between regions, and to the store.
const ROUND_TRIP: Duration = Duration::from_millis(70);

/// The way back to a caller. Without a sender, the answer is lost.
pub struct Return {
    pub sender: Option<oneshot::Sender<Reply>>,
    pub takes: Duration,
}

pub enum Packet {
    Call { to: End, request: Request, back: Return },
    Answer(oneshot::Sender<Reply>, Reply),
}

#[derive(Default)]
pub struct Network {
    /// By when it arrives, then in the order of sending.
    under_way: BTreeMap<(Duration, u64), Packet>,
    sent: u64,
}

pub struct Call {
    pub from: NodeId,
    pub to: End,
    pub request: Request,
    pub sender: oneshot::Sender<Reply>,
}

impl Network {
    pub fn put(&mut self, arrives: Duration, packet: Packet) {
        self.sent += 1;
        self.under_way.insert((arrives, self.sent), packet);
    }

    pub fn take_due(&mut self, now: Duration) -> Option<(Duration, Packet)> {
        let first = self.under_way.first_entry().filter(|first| first.key().0 <= now)?;
        Some((first.key().0, first.remove()))
    }

    pub fn send(&mut self, call: Call, now: Duration, faults: &[Fault], random: &mut StdRng) {
        let Call { from, to, request, sender } = call;
        let is_near = matches!(to, End::Registry(_) | End::Replaced(_) | End::SecondShard | End::Service(_))
            || matches!(to, End::Node(node) if node.region() == from.region());
        let mut one_way = if is_near { Duration::ZERO } else { ROUND_TRIP / 2 };
        let (mut sender, mut late, mut again) = (Some(sender), Duration::ZERO, None);
        for harm in faults.iter().filter_map(|fault| fault.harm_to(from, to)) {
            match harm {
                Harm::Cut => return,
                Harm::Flap(every) if (now.as_millis() / every.as_millis()).is_multiple_of(2) => return,
                Harm::Lossy(share) if random.random_bool(share) => return,
                Harm::NoAnswer => sender = None,
                Harm::Slow(more) => one_way += more / 2,
                Harm::Late(share, by) if random.random_bool(share) => late += by,
                Harm::Repeated(share, after) if random.random_bool(share) => again = Some(after),
                _ => {}
            }
        }
        if let Some(after) = again {
            let back = Return { sender: None, takes: one_way };
            self.put(now + one_way + late + after, Packet::Call { to, request: request.clone(), back });
        }
        self.put(now + one_way + late, Packet::Call { to, request, back: Return { sender, takes: one_way } });
    }

    pub fn answer(&mut self, at: Duration, back: Return, reply: Reply) {
        if let Some(sender) = back.sender {
            self.put(at + back.takes, Packet::Answer(sender, reply));
        }
    }
}
