//! What `sessions` had when one type took all requests.

use std::sync::Arc;

use super::forward;
#[doc(hidden)]
pub use crate::sessions::{Maintainer as Tender, RequestContext as Trip};
use crate::{
    config::{Config, Policy},
    model::{
        error::Error,
        names::{Handle, Owner, Region},
        operation::{Fault, Found, Operation, Selection},
        session::Ending,
        session_id::{Invitation, SessionId},
        time::Micros,
    },
    sessions::{Application, Caller, Client, Job, Overview, Page, Sessions, Started},
};

#[doc(hidden)]
#[derive(Default)]
pub struct StartRequest {
    pub device_id: String,
    pub device_type: String,
    pub device_name: String,
    pub data: Option<String>,
    pub end: Vec<Handle>,
    pub resume: Option<SessionId>,
}

impl From<StartRequest> for Application {
    fn from(StartRequest { device_id, device_type, device_name, data, end, resume }: StartRequest) -> Self {
        Self { device_id, device_type, device_name, data, end, resume, ..Self::default() }
    }
}

forward! {
    Sessions;
    beats.heartbeat(id: SessionId, policy: &Policy, trip: &mut Trip) -> Result<(), Error>;
    by_id.read(id: &SessionId, trip: &mut Trip) -> Result<Box<Found>, Error>;
    by_id.inspect(id: &SessionId, trip: &mut Trip) -> Result<Box<Found>, Error>;
    by_id.patch(id: &SessionId, patch: String, trip: &mut Trip) -> Result<Box<Found>, Error>;
    by_id.watch(id: &SessionId, trip: &mut Trip) -> Result<(), Error>;
    by_id.logout(id: &SessionId, trip: &mut Trip) -> Result<(), Error>;
    by_id.invite(id: &SessionId, trip: &mut Trip) -> Result<Invitation, Error>;
    homes.home_of(config: &Config, owner: &Owner) -> Result<Option<Region>, Fault>;
    overrides.move_home(config: &Config, owner: &Owner, to: &Region, trip: &mut Trip) -> Result<(), Error>;
    overrides.recent_endings(config: &Config, policy: &Policy, owner: Owner)
        -> Result<Vec<(Handle, Micros, Ending)>, Fault>;
    overrides.set_limit(config: &Config, policy: &Policy, owner: Owner, limit: Option<u32>, trip: &mut Trip)
        -> Result<(), Error>;
    owners.list(config: &Config, policy: &Policy, caller: &Caller, page: Page, trip: &mut Trip)
        -> Result<Overview, Error>;
    owners.revoke(config: &Config, policy: &Policy, caller: &Caller, selection: Selection, trip: &mut Trip)
        -> Result<Option<Vec<Region>>, Error>;
    replay.flush() -> ();
}

#[doc(hidden)]
impl Sessions {
    pub async fn start(
        &self,
        config: &Config,
        policy: &Policy,
        caller: Caller,
        client: &Client<'_>,
        request: StartRequest,
        trip: &mut Trip,
    ) -> Result<Started, Error> {
        self.starts.start(config, policy, caller, client, request.into(), trip).await
    }

    pub async fn join(
        &self,
        policy: &Policy,
        invitation: Invitation,
        guest: Owner,
        client: &Client<'_>,
        request: StartRequest,
        trip: &mut Trip,
    ) -> Result<Started, Error> {
        self.starts.join(policy, invitation, guest, client, request.into(), trip).await
    }

    pub async fn rotate(&self, id: &SessionId, trip: &mut Trip) -> Result<SessionId, Error> {
        self.by_id.rotate(id, None, trip).await
    }

    pub fn check_owner(&self, id: &SessionId, owner: &Owner) -> Result<(), Error> {
        self.by_id.check_owner(id, owner)
    }

    pub fn heard_of_ending(&self, handle: Handle, ending: Ending) {
        self.enforcer.known_endings.note(handle, u16::MAX, ending);
    }

    pub fn buffered_heartbeats(&self) -> usize {
        self.replay.unrecorded.count_heartbeats()
    }

    pub async fn run_replay(self: Arc<Self>) {
        self.replay.clone().run().await;
    }

    pub async fn repeat(&self, operation: &Operation) -> Result<(), Fault> {
        self.dispatcher.send(&mut Job::new(operation.clone()).unheld(), &mut Trip::default()).await.map(drop)
    }
}
