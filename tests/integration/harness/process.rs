//! A child process that ends with its test.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::LazyLock,
};

pub use rustix::process::Signal;
use rustix::process::{Pid, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use super::until;

pub const BINARY: &str = env!("CARGO_BIN_EXE_homeward");

/// What nodes run. `HOMEWARD_UNDER_TEST` names another binary, such as a release build or an earlier release.
pub static UNDER_TEST: LazyLock<String> =
    LazyLock::new(|| std::env::var("HOMEWARD_UNDER_TEST").unwrap_or_else(|_| BINARY.into()));

/// An address that no other test has, so that no port is ever raced for.
pub fn fresh_address() -> SocketAddr {
    let octet = || rand::random_range(1..255);
    ([127, octet(), octet(), octet()], 7000).into()
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The one path that a shell pattern matches. A missing tool fails the test.
pub fn installed(pattern: &str) -> String {
    let found = output(Command::new("sh").args(["-c", &format!("ls -d {pattern}")]).current_dir(in_repository("")));
    in_repository(found.lines().last().expect("`./run test` installs it")).display().to_string()
}

/// Runs a command that must succeed.
pub fn output(command: &mut Command) -> String {
    let done = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; `./run test` installs the tools"));
    let [out, err] = [done.stdout, done.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(done.status.success(), "{command:?} failed: {out}{err}");
    out
}

/// Compiles one of the harness's C files into the folder, for `LD_PRELOAD`.
pub fn library(name: &str, folder: &Path) -> PathBuf {
    let (made, source) = (folder.join(format!("{name}.so")), format!("tests/integration/harness/{name}.c"));
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"];
    output(Command::new("cc").args(flags).args([&made, &in_repository(&source)]));
    made
}

pub struct Process {
    command: Command,
    child: Child,
    pub folder: TempDir,
    /// How long the log was at the last restart.
    logged_before: usize,
}

fn in_folder(mut command: Command, folder: &Path) -> Command {
    let log = File::options().create(true).append(true).open(folder.join("log")).unwrap();
    command.current_dir(folder).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
    command
}

impl Process {
    /// It runs in a folder of its own, and dies with the test's thread even if that is killed.
    pub fn start(program: &str, prepare: impl FnOnce(&mut Command, &Path)) -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = in_folder(Command::new(BINARY), folder.path());
        prepare(command.args(["tethered", program]), folder.path());
        Self { child: command.spawn().unwrap(), command, folder, logged_before: 0 }
    }

    pub async fn listening(mut self, address: SocketAddr) -> Self {
        until(&format!("{address} listens"), async || {
            assert!(self.child.try_wait().unwrap().is_none(), "{:?} has exited", self.command);
            std::net::TcpStream::connect(address).is_ok()
        })
        .await;
        self
    }

    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).unwrap();
        // On a busy machine, some threads would go on answering for a while.
        if signal == Signal::STOP {
            waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED).unwrap();
        }
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.logged_before = self.log().len();
        self.child = self.command.spawn().unwrap();
    }

    /// From its next restart on.
    pub fn preload(&mut self, library: &Path) {
        self.command.env("LD_PRELOAD", library);
    }

    /// Restarts it as another binary, with the same arguments and variables.
    pub fn restart_as(&mut self, program: &str) {
        let mut command = Command::new(BINARY);
        command.args(["tethered", program]).args(self.command.get_args().skip(2));
        command.envs(self.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        self.command = in_folder(command, self.folder.path());
        self.restart();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        until("the process exits", async || !self.is_running()).await;
        self.child.wait().unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("log")).unwrap()).into()
    }

    pub fn log_of_this_run(&self) -> String {
        self.log().split_off(self.logged_before)
    }

    pub async fn logs(&self, text: &str) {
        until(&format!("the log says {text:?}"), async || self.log().contains(text)).await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() && !self.log().is_empty() {
            let log = self.log();
            let most = std::env::var("HOMEWARD_LOG_LINES").map_or(12, |lines| lines.parse().unwrap());
            let lines: Vec<_> = log.lines().collect();
            let arguments: Vec<_> = self.command.get_args().skip(1).collect();
            eprintln!("--- {arguments:?}\n{}", lines[lines.len().saturating_sub(most)..].join("\n"));
        }
    }
}
