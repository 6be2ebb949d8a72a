//! Holds requests while their home is about to be taken over, so that they are answered late and not refused.
//!
//! The held requests of a home take turns to ask again, and all go on as soon as any request gets through.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{Notify, OwnedMutexGuard},
    time::{Instant, sleep, timeout_at},
};

use super::disconnect;
use crate::{
    config::Failover,
    external::services::Services,
    model::{
        names::{Epoch, Region},
        operation::Fault,
        routing::Table,
    },
    part::part,
    routing::Routing,
};

/// A takeover that is this late will not come. It allows for an election in the global store.
const OVERDUE: Duration = Duration::from_secs(8);
/// One that is further off than this is not waited for yet.
const FAR_OFF: Duration = Duration::from_secs(30);
/// A failure that comes this long after the last belongs to another outage.
const GAP: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

part! {
    pub(crate) struct WaitingRoom {
        uses { services: Services, routing: Routing }
        owns {
            bays: RwLock<HashMap<Region, Arc<Bay>>>,
            /// How many bays have an outage, so that requests need look at none while all is well.
            outages: AtomicUsize,
            held: AtomicUsize,
        }
    }
}

/// The held requests of one home.
#[derive(Default)]
struct Bay {
    /// The home's own, and the global store's, which stops only some of its requests.
    outages: Mutex<[Option<Outage>; 2]>,
    held: AtomicUsize,
    turn: Arc<tokio::sync::Mutex<()>>,
    mended: Notify,
}

#[derive(Clone, Copy)]
struct Outage {
    epoch: Epoch,
    began: Instant,
    last_failure: Instant,
    /// From its beginning until the takeover.
    expected: Duration,
}

/// One request's time in the room. It takes a place only when it has to wait.
pub(crate) struct Stay<'a> {
    room: &'a WaitingRoom,
    is_allowed: bool,
    place: Option<Box<Place>>,
    /// When the last try began, which is when an outage that it ran into counts from.
    tried_at: Instant,
    /// The epoch whose server was sent the last try, and never answered.
    pub unanswered: Option<Epoch>,
}

struct Place {
    bay: Arc<Bay>,
    since: Instant,
    pause: Duration,
    /// Kept while this request asks for all.
    turn: Option<OwnedMutexGuard<()>>,
    has_waited: bool,
}

/// How long after an outage's beginning its end is expected, if waiting can mend the fault at all.
fn expected_length(fault: Fault, failover: &Failover) -> Option<Duration> {
    match fault {
        Fault::RegistryUnavailable => Some(failover.recovery_time),
        Fault::HomeUnreachable | Fault::Fenced | Fault::NotServed | Fault::HandingOver => Some(failover.takeover_after),
        // The store may be choosing a new leader, because it has lost a region too.
        Fault::GlobalStoreUnavailable => Some(Duration::ZERO),
        _ => None,
    }
}

impl WaitingRoom {
    /// A request that is not allowed to wait gets every fault at once.
    pub(crate) fn stay(&self, is_allowed: bool) -> Stay<'_> {
        Stay { room: self, is_allowed, place: None, tried_at: Instant::now(), unanswered: None }
    }

    pub(crate) fn count(&self) -> usize {
        self.held.load(Relaxed)
    }

    pub(crate) fn count_for(&self, home: &Region) -> usize {
        self.bays.read().get(home).map_or(0, |bay| bay.held.load(Relaxed))
    }

    /// A request for the home has got through.
    pub(crate) fn note_answer(&self, home: &Region) {
        if self.outages.load(Relaxed) == 0 {
            return;
        }
        let Some(bay) = self.bays.read().get(home).cloned() else { return };
        let mut outages = bay.outages.lock();
        let has_store = self.routing.is_confirmed_within(Duration::from_secs(1))
            && self.routing.deployment().rebuilding.is_empty()
            && !self.services.global.is_full();
        let ended = [outages[0].take(), outages[1].take_if(|_| has_store)].iter().flatten().count();
        if ended > 0 {
            self.outages.fetch_sub(ended, Relaxed);
            bay.mended.notify_waiters();
        }
    }

    /// Adds a failure to the home's outage, and says until when requests are held for it.
    fn note_failure(
        &self,
        bay: &Bay,
        epoch: Epoch,
        fault: Fault,
        expected: Duration,
        sent: Instant,
    ) -> Option<Instant> {
        let mut outages = bay.outages.lock();
        let now = Instant::now();
        let slot = &mut outages[usize::from(fault == Fault::GlobalStoreUnavailable)];
        self.outages.fetch_add(slot.is_none().into(), Relaxed);
        let (began, expected) = slot
            .filter(|known| known.epoch == epoch && now - known.last_failure < GAP)
            .map_or((sent, expected), |known| (known.began, known.expected.max(expected)));
        *slot = Some(Outage { epoch, began, last_failure: now, expected });
        Some(began + expected + OVERDUE).filter(|until| now < *until && began + expected < now + FAR_OFF)
    }
}

impl Stay<'_> {
    /// Waits until it is worth trying again. False if the request must be refused.
    /// With `only_after`, it must not be sent again before that epoch is over.
    pub(crate) async fn wait(&mut self, home: &Region, fault: Fault, only_after: Option<Epoch>) -> bool {
        let room = self.room;
        let failover = self.room.services.config().failover.clone();
        let Some(expected) = expected_length(fault, &failover) else { return false };
        let Some((bay, epoch)) = self.bay_of(home, &failover) else { return false };
        let Some(until) = room.note_failure(&bay, epoch, fault, expected, self.tried_at) else { return false };
        let Some(place) = self.take_place(&bay, &failover) else { return false };
        (place.turn, place.has_waited) = (None, true);
        let until = until.min(place.since + failover.hold_requests);
        let pause = place.pause;
        place.pause = LONGEST_PAUSE.min(2 * pause);

        let mended = bay.mended.notified();
        let is_time = async {
            sleep(pause).await;
            tokio::select! {
                () = mended => {}
                turn = bay.turn.clone().lock_owned() => {
                    place.turn = Some(turn);
                    sleep(FIRST_PAUSE).await;
                }
            }
        };
        let is_worth_trying = async {
            tokio::select! {
                biased;
                () = disconnect::noted() => false,
                () = room.routing.until(has_moved(home, only_after.unwrap_or(epoch))) => true,
                () = is_time, if only_after.is_none() => true,
            }
        };
        if Instant::now() >= until {
            return false;
        }
        let goes_on = timeout_at(until, is_worth_trying).await.unwrap_or(false);
        self.tried_at = Instant::now();
        goes_on
    }

    /// For a call that has got no answer so far: ends when its home has another server, or there is no room to
    /// wait for that. A region that hangs would otherwise cost each request the whole timeout.
    pub(crate) async fn outlast(&mut self, home: &Region, epoch: Epoch) {
        let room = self.room;
        let failover = self.room.services.config().failover.clone();
        match self.bay_of(home, &failover) {
            Some((bay, _)) if self.take_place(&bay, &failover).is_none() => {}
            Some(_) => room.routing.until(has_moved(home, epoch)).await,
            None => std::future::pending().await,
        }
    }

    /// The home's bay and epoch, if any region would take it over, or has while this request was held.
    fn bay_of(&self, home: &Region, failover: &Failover) -> Option<(Arc<Bay>, Epoch)> {
        let row = self.room.routing.table().rows.get(home).cloned()?;
        let is_on = self.is_allowed && failover.automatic && !failover.hold_requests.is_zero();
        (is_on && (row.successor.is_some() || self.place.is_some()))
            .then(|| (self.room.bays.write().entry(home.clone()).or_default().clone(), row.epoch))
    }

    fn take_place(&mut self, bay: &Arc<Bay>, failover: &Failover) -> Option<&mut Place> {
        if self.place.is_none() {
            if bay.held.fetch_add(1, Relaxed) >= failover.max_held_requests {
                bay.held.fetch_sub(1, Relaxed);
                self.room.services.metrics.held("no_room");
                self.is_allowed = false;
                return None;
            }
            self.room.held.fetch_add(1, Relaxed);
            let bay = bay.clone();
            let since = self.tried_at;
            self.place = Some(Box::new(Place { bay, since, pause: FIRST_PAUSE, turn: None, has_waited: false }));
        }
        self.place.as_deref_mut()
    }

    pub(crate) fn is_allowed(&self) -> bool {
        self.is_allowed
    }

    /// For how long the request was held, if it was.
    pub(crate) fn end(self, is_served: bool) -> Option<Duration> {
        let place = self.place.as_ref().filter(|place| place.has_waited)?;
        self.room.services.metrics.held(if is_served { "served" } else { "failed" });
        Some(place.since.elapsed())
    }
}

impl Drop for Stay<'_> {
    fn drop(&mut self) {
        if let Some(place) = &self.place {
            place.bay.held.fetch_sub(1, Relaxed);
            self.room.held.fetch_sub(1, Relaxed);
        }
    }
}

fn has_moved(home: &Region, epoch: Epoch) -> impl Fn(&Table) -> bool {
    move |table| table.rows.get(home).is_some_and(|row| row.epoch > epoch)
}
