//! Breaks one rule at a time, to show that the simulator notices. `FLAW` names the one for a run.
//!
//! A flaw is an edit to the scripts as a simulated Redis loads them, so the shipped code knows nothing of it.

pub struct Flaw {
    pub name: &'static str,
    sound: &'static str,
    broken: &'static str,
}

const fn flaw(name: &'static str, sound: &'static str, broken: &'static str) -> Flaw {
    Flaw { name, sound, broken }
}

pub const FLAWS: [Flaw; 12] = [
    flaw("a-deadline-outlasts-its-grant", "    gate.deadline = deadline\n", "    gate.deadline = deadline + 1e6\n"),
    flaw("a-promise-is-not-waited-out", "math.max(longest_since(record, after), earlier)", "0"),
    flaw("a-closed-record-promises", "record.term == term and record.taking >= 0\n", "false\n"),
    flaw("an-overdue-server-is-waited-for", "is_overdue and 'count' or 'wanted'", "'wanted'"),
    flaw(
        "a-renewal-leaves-no-trace",
        "if (redis.call('GET', key) or '') ~= expected then\n    return 0\n  end\n  redis.call('SET'",
        "if key:find('lease') and expected ~= '' then return 1 end if (redis.call('GET', key) or '') ~= expected then return 0 end redis.call('SET'",
    ),
    flaw("a-new-server-does-not-load", "epoch, 0, mirrored == 1", "epoch, 0, false"),
    flaw("a-snapshot-outranks-an-ending", "sessions.end_slot(pool, here, first)", ""),
    flaw(
        "a-replaced-redis-stays-open",
        "gate.deadline = math.min(gate.deadline, 1)\n  redis",
        "if new_era == 0 then return 1 end redis",
    ),
    flaw("a-restarted-redis-is-trusted", "elseif restarted and mirrored == 1 then", "elseif false then"),
    flaw("an-outage-runs-out-a-ttl", "math.max(session.seen, pool.gate.floor)", "session.seen"),
    flaw("a-late-write-replaces-an-ending", "if not stored or string.sub(stored, 1, RANK) <=", "if true or '' <="),
    flaw("a-start-acts-twice", "local earlier = endings.of(pool, handle)", "local earlier"),
];

impl Flaw {
    pub fn of_this_run() -> Option<&'static Self> {
        let name = std::env::var("FLAW").ok()?;
        Some(FLAWS.iter().find(|flaw| flaw.name == name).unwrap_or_else(|| panic!("there is no flaw {name}")))
    }

    pub fn apply(&self, script: &str) -> String {
        script.replace(self.sound, self.broken)
    }
}

#[test]
fn each_flaw_still_fits_a_script() {
    let folders = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/lua")).unwrap().flatten();
    let files = folders.filter_map(|folder| folder.path().read_dir().ok()).flatten().flatten();
    let all: String = files.map(|file| std::fs::read_to_string(file.path()).unwrap()).collect();
    FLAWS.iter().for_each(|flaw| assert_eq!(all.matches(flaw.sound).count(), 1, "{}", flaw.name));
}
