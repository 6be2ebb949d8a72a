//! An etcd cluster whose members are a distance apart.

use std::{collections::BTreeMap, net::SocketAddr, process::Command, time::Duration};

use super::{Link, Process, Value, fresh_address, output, until};

/// As docs/operations/deployment.md advises, but for the disk, which the tests share.
const FLAGS: [&str; 6] = [
    "--pre-vote",
    "--heartbeat-interval=100",
    "--election-timeout=1000",
    "--unsafe-no-fsync",
    "--logger=zap",
    "--log-level=error",
];

pub struct Member {
    pub process: Process,
    /// For clients.
    pub address: SocketAddr,
    /// The other members' way to it.
    pub link: Link,
}

pub struct Etcd {
    pub members: BTreeMap<&'static str, Member>,
}

impl Etcd {
    pub async fn start(names: &[&'static str], round_trip: u64, flags: &[&str]) -> Self {
        let this = Self::spawn(names, round_trip, |_, address| {
            let urls = ["listen", "advertise"].map(|kind| format!("--{kind}-client-urls=http://{address}"));
            urls.into_iter().chain(flags.iter().map(ToString::to_string)).collect()
        });
        this.answers().await;
        this
    }

    /// `prepare` gets a member's folder and its address for clients, and returns further flags.
    pub fn spawn(
        names: &[&'static str],
        round_trip: u64,
        prepare: impl Fn(&std::path::Path, SocketAddr) -> Vec<String>,
    ) -> Self {
        let peers: Vec<_> = names.iter().map(|_| fresh_address()).collect();
        let links: Vec<_> = peers.iter().map(|peer| Link::to(&[*peer], Duration::from_millis(round_trip))).collect();
        let all: Vec<_> =
            names.iter().zip(&links).map(|(name, link)| format!("{name}=http://{}", link.address)).collect();
        let members = names.iter().zip(peers).zip(links).map(|((&name, peer), link)| {
            let address = fresh_address();
            let process = Process::start("etcd", |command, folder| {
                command.args(FLAGS).args(["--name", name, "--data-dir=data", "--initial-cluster", &all.join(",")]);
                command.arg(format!("--listen-peer-urls=http://{peer}"));
                command.arg(format!("--initial-advertise-peer-urls=http://{}", link.address));
                command.args(prepare(folder, address));
            });
            (name, Member { process, address, link })
        });
        Self { members: members.collect() }
    }

    pub fn save(&self, snapshot: &std::path::Path) {
        output(Command::new("etcdctl").args(["--endpoints", &self.urls()[0], "snapshot", "save"]).arg(snapshot));
    }

    /// One member that starts from a snapshot.
    pub async fn restore(snapshot: &std::path::Path) -> Self {
        let this = Self::spawn(&["elsewhere"], 0, |folder, address| {
            output(
                Command::new("etcdctl")
                    .args(["snapshot", "restore", "--data-dir=data"])
                    .arg(snapshot)
                    .current_dir(folder),
            );
            ["listen", "advertise"].map(|kind| format!("--{kind}-client-urls=http://{address}")).into()
        });
        this.answers().await;
        this
    }

    async fn answers(&self) {
        for member in self.members.values() {
            let request = || super::http().get(format!("http://{}/health", member.address));
            until("etcd answers", async || super::send(request()).await.body["health"] == "true").await;
        }
    }

    pub fn urls(&self) -> Vec<String> {
        self.members.values().map(|member| format!("http://{}", member.address)).collect()
    }

    /// Runs `etcdctl` against all members.
    pub fn ask(&self, line: &str) -> String {
        output(&mut self.etcdctl(line))
    }

    pub fn refuses(&self, line: &str) -> bool {
        !self.etcdctl(line).output().unwrap().status.success()
    }

    fn etcdctl(&self, line: &str) -> Command {
        let mut command = Command::new("etcdctl");
        command.args(["--endpoints", &self.urls().join(",")]).args(line.split(' '));
        command
    }

    /// Of a member's file, with no history and no free space in it.
    pub fn compacted_size(&self) -> usize {
        let status = || serde_json::from_str::<Value>(&self.ask("endpoint status --write-out=json")).unwrap();
        self.ask(&format!("compact --physical --command-timeout=1m {}", status()[0]["Status"]["header"]["revision"]));
        self.ask("defrag --command-timeout=1m");
        status()[0]["Status"]["dbSize"].as_u64().unwrap() as usize
    }

    pub fn make_leader(&self, name: &str) {
        let members = self.ask("member list");
        let line = members.lines().find(|line| line.contains(&format!(" {name},"))).unwrap();
        self.ask(&format!("move-leader {}", line.split(',').next().unwrap()));
    }
}
