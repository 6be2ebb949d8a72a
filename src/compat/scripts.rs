//! The released forms of calls that have gained a parameter.

use crate::{
    config::Policy,
    external::registry::{Allowance, Halt, Heartbeats, Limit, Registry, Reply, Retention},
    model::{
        mirror::Item,
        names::Pool,
        operation::{Answer, Fault, Join, Operation, Revoke, Start},
        session_id::SessionId,
        time::Micros,
    },
    sessions::Enforcer,
};

type Replied = Result<Reply, Halt>;

#[doc(hidden)]
impl Registry {
    pub async fn hold_lock(&self, name: &str, hold: std::time::Duration) -> bool {
        self.take_lock(name, hold).await
    }

    pub async fn start(&self, start: &Start, policy: &Policy, limit: Limit, via: u8) -> Replied {
        self.admit(start, policy, Allowance { limit, overage: 0, is_blind: false }, via).await
    }

    pub async fn join(&self, join: &Join, rules: Retention, group_size: u8, via: u8) -> Replied {
        self.add_guest(join, rules, group_size, via, None).await
    }

    pub async fn revoke(&self, revoke: &Revoke, rules: Retention, started_after: Micros, even_fenced: bool) -> Replied {
        self.end_sessions(revoke, None, rules, started_after, even_fenced).await
    }

    pub async fn write_data(&self, id: &SessionId, rules: Retention, revision: u32, data: &str) -> Replied {
        self.store_data(id, rules, revision, data, (None, u64::MAX)).await
    }

    pub async fn load(
        &self,
        pool: &Pool,
        rules: Retention,
        era: u32,
        capacity: u32,
        items: &[Item],
        last: bool,
    ) -> Replied {
        self.load_part(pool, rules, era, (capacity, None), items, last).await
    }
}

#[doc(hidden)]
impl Heartbeats {
    pub async fn record(&self, id: &SessionId, rules: Retention, via: u8) -> Result<bool, Fault> {
        self.hear(id, rules, via, None).await
    }
}

#[doc(hidden)]
impl Enforcer {
    pub async fn heartbeat(&self, id: &SessionId, via: u8) -> Result<Answer, Fault> {
        self.hear(id, via, None).await
    }

    pub async fn enforce(&self, operation: &Operation, via: u8) -> Result<Answer, Fault> {
        self.answer(operation, None, via).await
    }

    pub async fn revoke_pending(&self, revoke: &Revoke) -> Result<(), Fault> {
        self.revoke_all(&revoke.pool, &[revoke.clone().into()]).await
    }
}
