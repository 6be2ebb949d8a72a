//! The child processes of `homeward dev`: a Redis and a node for each region, and the global store.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs::File,
    net::{SocketAddr, TcpStream},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, bail, ensure};
use tokio::{
    process::{Child, Command},
    sync::Mutex,
};

use crate::{
    api::http,
    config::{Config, RedisUrl},
    model::names::Region,
};

pub const CONFIG_FILE: &str = "regions.toml";

pub struct Processes {
    redis: PathBuf,
    folder: PathBuf,
    /// By the name of each one's log.
    children: Mutex<BTreeMap<String, Child>>,
}

/// Replaces this process by `command`. On Linux the kernel then kills it when its parent dies, so that
/// not even `kill -9` of the parent leaves it behind.
pub fn become_tethered(command: &[OsString]) -> anyhow::Error {
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL)) {
        return error.into();
    }
    let Some((program, arguments)) = command.split_first() else { return anyhow::anyhow!("no command was given") };
    anyhow::Error::from(std::process::Command::new(program).args(arguments).exec())
        .context(format!("cannot run {}", program.display()))
}

fn find_redis() -> anyhow::Result<PathBuf> {
    let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
    let mut candidates = ["redis-server", "valkey-server"]
        .into_iter()
        .flat_map(|name| folders.iter().map(move |folder| folder.join(name)));
    let found = candidates.find(|path| path.is_file()).context(
        "neither redis-server nor valkey-server is on PATH. Install one, version 7 or later: \
         `sudo apt-get install redis-server`, `sudo dnf install valkey` or `brew install redis`",
    )?;
    let said = std::process::Command::new(&found)
        .arg("--version")
        .output()
        .with_context(|| format!("cannot run {}", found.display()))?;
    let major = String::from_utf8_lossy(&said.stdout)
        .split("v=")
        .nth(1)
        .and_then(|version| version.split('.').next()?.parse::<u32>().ok());
    ensure!(
        major.is_none_or(|major| major >= 7),
        "{} is older than version 7: install a newer Redis, or Valkey",
        found.display()
    );
    Ok(found)
}

fn address(url: &RedisUrl) -> Option<SocketAddr> {
    url.to_string().parse().ok()
}

impl Processes {
    /// Fails, before anything is started or written, if Redis is missing or a port is taken.
    pub fn prepare(config: &Config, folder: &Path, console: SocketAddr) -> anyhow::Result<Self> {
        let regions = config
            .regions
            .values()
            .flat_map(|region| [region.listen, region.internal_listen, region.redis_url.as_ref().and_then(address)]);
        for address in regions.chain([config.global.redis_url.as_ref().and_then(address), Some(console)]).flatten() {
            let advice = "Stop what uses it (another `homeward dev`?), or move all ports with --port-offset 100";
            ensure!(http::bind(address).is_ok(), "port {} of {} is in use. {advice}", address.port(), address.ip());
        }
        Ok(Self { redis: find_redis()?, folder: folder.into(), children: Mutex::default() })
    }

    pub async fn start_all(&self, config: &Config) -> anyhow::Result<()> {
        self.start_redis("global", config.global.redis_url.as_ref()).await?;
        for region in config.regions.keys() {
            self.start_region(config, region).await?;
        }
        Ok(())
    }

    pub async fn start_region(&self, config: &Config, region: &Region) -> anyhow::Result<()> {
        self.start_redis(region.as_str(), config.region(region)?.redis_url.as_ref()).await?;
        self.spawn(
            region.to_string(),
            &std::env::current_exe()?,
            &["serve", "--config", CONFIG_FILE, "--region", region.as_str()],
        )
        .await
    }

    /// As abrupt as a power cut.
    pub async fn kill_region(&self, region: &Region) {
        self.kill(|name| name == region.as_str() || name == format!("redis-{region}")).await;
    }

    pub async fn stop_all(&self) {
        self.kill(|_| true).await;
    }

    pub async fn is_running(&self, region: &Region) -> bool {
        self.children.lock().await.get_mut(region.as_str()).is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// Fails with the last words of a child that has stopped.
    pub async fn check(&self) -> anyhow::Result<()> {
        for (name, child) in self.children.lock().await.iter_mut() {
            if let Some(status) = child.try_wait()? {
                let log = std::fs::read_to_string(self.folder.join(format!("{name}.log"))).unwrap_or_default();
                bail!("{name} stopped ({status}): {}", log.lines().last().unwrap_or("its log is empty"));
            }
        }
        Ok(())
    }

    async fn kill(&self, chosen: impl Fn(&str) -> bool) {
        let doomed: Vec<_> = self.children.lock().await.extract_if(.., |name, _| chosen(name)).collect();
        for (_, mut child) in doomed {
            let _already_gone = child.kill().await;
        }
    }

    async fn start_redis(&self, name: &str, url: Option<&RedisUrl>) -> anyhow::Result<()> {
        let address = url.and_then(address).with_context(|| format!("the Redis of {name} has no address"))?;
        let (host, port) = (address.ip().to_string(), address.port().to_string());
        let arguments = [
            "--bind",
            &host,
            "--port",
            &port,
            "--save",
            "",
            "--maxmemory-policy",
            "noeviction",
            "--protected-mode",
            "no",
        ];
        self.spawn(format!("redis-{name}"), &self.redis, &arguments).await?;
        let began = std::time::Instant::now();
        while TcpStream::connect(address).is_err() {
            anyhow::ensure!(began.elapsed().as_secs() < 30, "the Redis of {name} does not listen on {address}");
            self.check().await?;
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        Ok(())
    }

    async fn spawn(&self, name: String, program: &Path, arguments: &[&str]) -> anyhow::Result<()> {
        let mut children = self.children.lock().await;
        if children.get_mut(&name).is_some_and(|child| matches!(child.try_wait(), Ok(None))) {
            return Ok(());
        }
        let log = File::create(self.folder.join(format!("{name}.log")))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("tethered").arg(program).args(arguments).current_dir(&self.folder);
        // In a group of its own, a child does not get the terminal's Ctrl-C before this process does.
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0).kill_on_drop(true);
        children.insert(name, command.spawn().with_context(|| format!("cannot run {}", program.display()))?);
        Ok(())
    }
}
