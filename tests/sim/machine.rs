//! The machine under a simulated Redis: its clock, its snapshot, and whether it runs.

use std::time::Duration;

use super::{
    faults::Comeback,
    redis::{Keyspace, Server},
};
use crate::model::time::Micros;

/// In November 2026.
pub const BEGINNING: Micros = Micros(1_795_000_000_000_000);
/// What a call takes by its Redis's clock.
const CALL: Duration = Duration::from_micros(30);

#[derive(Clone, Default)]
pub struct Machine {
    pub server: Server,
    pub snapshot: Keyspace,
    /// Set while it is down.
    pub comeback: Option<Comeback>,
    /// By its own clock, without jumps.
    elapsed: Duration,
    jump: f64,
    calls_in_step: u32,
    /// When its clock was last set back, by the world's time.
    pub set_back_at: Option<Duration>,
}

pub fn wall_clock(elapsed: Duration, jump: f64) -> Micros {
    Micros(BEGINNING.plus(elapsed).0.saturating_add_signed((jump * 1e6) as i64))
}

impl Machine {
    pub fn step(&mut self, now: Duration, time: Duration, jump: f64) {
        if jump < self.jump {
            self.set_back_at = Some(now);
        }
        (self.elapsed, self.jump, self.calls_in_step) = (self.elapsed + time, jump, 0);
    }

    pub fn clock(&self) -> Micros {
        wall_clock(self.elapsed + CALL * self.calls_in_step, self.jump)
    }

    pub fn time_of_next_call(&mut self) -> Micros {
        self.calls_in_step += 1;
        self.clock()
    }

    pub fn restart(&mut self, process: u64) {
        let data = match self.comeback.take() {
            Some(Comeback::Whole) => self.server.data.clone(),
            Some(Comeback::Snapshot) => self.snapshot.clone(),
            _ => Keyspace::default(),
        };
        self.server = Server::new(process, data);
    }
}
